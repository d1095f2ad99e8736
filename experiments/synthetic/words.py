"""Text written out in a random synthetic hand."""

from pathlib import Path

import cv2
import numpy as np
from jaxtyping import Float
from PIL import Image, ImageDraw

from experiments.synthetic.glyphs import Font, RealGlyphs, find_fonts

Strokes = Float[np.ndarray, "height width"]
"""Ink between 0 and 1."""


class Writer:
    """Writes with the glyphs of handwriting fonts, and with real ones if it is given some."""

    def __init__(self, fonts: Path, glyphs: Path | None = None) -> None:
        self._fonts = [Font(path) for path in find_fonts(fonts)]
        self._printed = [Font(path) for path in sorted(fonts.glob("print/*.ttf"))]
        self._real = RealGlyphs(glyphs) if glyphs else None

    def write(self, text: str, random: np.random.Generator) -> Strokes:
        """`text` in a joined or a printing hand, now and then in a form's boxes."""
        able = [font for font in self._fonts + self._printed if font.chars >= set(text)]
        font, other = (able[index] for index in random.integers(len(able), size=2))
        real_share = random.choice([0, 0, 0.9]) if any(map(str.isalpha, text)) else 0.9
        real_share = real_share if self._real else 0
        # Printing hands space their letters and mix styles; joined ones must keep their joins.
        loose = real_share > 0 or random.random() < 0.4
        unrest = random.uniform(0.5, 1.4) * (1.0 if loose else 0.45)
        tracking = random.uniform(-0.12, 0.3) if loose else random.uniform(-0.08, 0.04)
        borrowing = random.choice([0, 0.35]) if loose else 0
        boxed = self._real is not None and text == text.upper() and random.random() < 0.15
        pitch = random.uniform(2, 3) * boxed
        paths, position = [], 0.0
        for char in text:
            glyph = (other if random.random() < borrowing else font)[char]
            if self._real and char in self._real.chars and random.random() < real_share:
                glyph = self._real.draw(char, random)
            shape = np.eye(2) + random.normal(0, 0.08 * unrest, (2, 2))
            left = position + boxed * (pitch - glyph.advance) / 2
            paths.append(glyph.points @ shape + (left, random.normal(0, 0.06 * unrest)))
            advance = glyph.advance * shape[0, 0] + tracking + random.normal(0, 0.07 * unrest)
            position += pitch or advance + random.uniform(0.3, 1.2) * (char == " ")
        points = np.concatenate([*paths, *(_boxes(len(text), pitch, random) if boxed else [])])
        ascent = 1 if boxed else random.uniform(0.65, 1.3)
        points[:, 1] = np.where(points[:, 1] < -1, (points[:, 1] + 1) * ascent - 1, points[:, 1])
        return _retrace(points * 18, random.uniform(0.65, 1.1 if boxed else 1.9))

    def typeset(self, text: str, random: np.random.Generator) -> Strokes:
        """`text` in one of the printed fonts, as on a stamp or a typed form."""
        able = [font for font in self._printed if font.chars >= set(text)]
        face = able[random.integers(len(able))].face
        image = Image.new("L", (int(face.getlength(text)) + 60, 160))
        ImageDraw.Draw(image).text((30, 20), text, 255, face)
        return np.asarray(image.reduce(2), np.float32) / 255


def _boxes(count: int, pitch: float, random: np.random.Generator) -> list[np.ndarray]:
    """A box for each character, and perhaps some left empty."""
    top, bottom = -random.uniform(2, 2.9), random.uniform(0.3, 1.1)
    gap, along = random.choice([0, 0.2]), np.linspace(0, 1, 90)[:, None]
    corners = np.array([(gap, top), (pitch - gap, top), (pitch - gap, bottom), (gap, bottom)])
    box = np.concatenate(
        [a + along * (b - a) for a, b in zip(corners, np.roll(corners, 1, 0), strict=True)]
    )
    return [box + np.array([pitch * at, 0]) for at in range(count + random.integers(5))]


def _retrace(points: Float[np.ndarray, "points 2"], pen: float) -> Strokes:
    if not len(points):
        return np.zeros((8, 8), np.float32)
    columns, rows = (points - points.min(0) + 7).round().astype(int).T
    path = np.zeros((rows.max() + 8, columns.max() + 8), np.float32)
    path[rows, columns] = 1
    # A dot is one point, which the blur would fade to nothing.
    path *= np.maximum(1, 4 / np.maximum(cv2.boxFilter(path, -1, (5, 5), normalize=False), 1))
    return np.clip(cv2.GaussianBlur(path, (0, 0), pen) * pen * 4.5 - 0.45, 0, 1)
