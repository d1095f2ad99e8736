"""Synthetic pages of notes in handwriting fonts, with their baselines."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from hwrjax.pages.scoring import TrueLine

_SIDE, _MARGIN = 1100, 50


def write_line(
    page: Image.Image,
    font: ImageFont.FreeTypeFont,
    text: str,
    origin: tuple[float, float],
    random: np.random.Generator,
    *,
    ink: tuple[int, ...] = (25, 35, 100),
    spacing: float = 1.0,
) -> TrueLine:
    """Write word by word from the baseline's left end, with a little unrest."""
    draw, (left, base) = ImageDraw.Draw(page), origin
    x, slope, feet = left, random.normal(0, 0.008), [(left, base)]
    for word in text.split():
        y = base + slope * (x - left) + random.normal(0, 0.025 * font.size)
        draw.text((x, y), word, ink, font, anchor="ls")
        x += font.getlength(word)
        feet.append((x, base + slope * (x - left)))
        x += font.size * 0.35 * spacing * random.uniform(0.8, 1.4)
    _, top, _, bottom = font.getbbox("Hdlgp", anchor="ls")
    baseline, room = np.array(feet), 0.08 * (bottom - top)
    edges = [np.add(baseline, (0, top - room)), np.add(baseline[::-1], (0, bottom + room))]
    return TrueLine(np.concatenate(edges), baseline, text)


def random_page(
    fonts: Sequence[Path], words: Sequence[str], random: np.random.Generator
) -> tuple[np.ndarray, list[TrueLine]]:
    """One to three columns on plain, ruled or squared paper."""
    page = Image.new("RGB", (_SIDE, _SIDE), tuple(random.integers(215, 256, 3).tolist()))
    font = ImageFont.truetype(fonts[int(random.integers(len(fonts)))], 36)
    _, top, _, bottom = font.getbbox("Hdlgp", anchor="ls")
    pitch, spacing = (bottom - top) * random.uniform(0.85, 1.8), random.uniform(0.7, 2.4)
    bases, paper = np.arange(2 * _MARGIN, _SIDE - _MARGIN, pitch), random.integers(3)
    draw, shade = ImageDraw.Draw(page), tuple(random.integers(130, 210, 3).tolist())
    for place in np.arange(bases[0] % pitch, _SIDE, pitch / paper) if paper else ():
        draw.line((0, place, _SIDE, place), shade)
        if paper == 2:
            draw.line((place, 0, place, _SIDE), shade)

    columns, ink = random.choice([1, 1, 2, 2, 3]), tuple(random.integers(0, 110, 3).tolist())
    width, gutter = (_SIDE - _MARGIN) / columns, random.uniform(30, 70) * max(spacing, 1)
    case, lines = random.choice([0, 0, 0, 1, 2]), []
    for column in range(columns):
        for base in bases[random.random(len(bases)) < 0.88]:
            indent = random.choice([0, 0, 0, 50]) + random.normal(0, 3)
            room, text = (width - gutter - indent) * min(1, random.uniform(0.1, 2.5)), []
            while True:
                word = words[int(len(words) * random.random() ** 3)]
                word = str(random.integers(2000)) if random.random() < 0.07 else word
                word = (word, word.title(), word.upper())[case]
                room -= font.getlength(word) + font.size * 0.39 * spacing
                if room < 0:
                    break
                text.append(word)
            if text:
                origin = (_MARGIN + column * width + indent, base)
                lines.append(
                    write_line(page, font, " ".join(text), origin, random, ink=ink, spacing=spacing)
                )
    return np.asarray(page), lines
