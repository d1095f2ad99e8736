"""Kinds of real paper, laid over a clean word in colour and before any front end."""

from collections.abc import Callable

import numpy as np
from PIL import Image, ImageChops, ImageDraw, ImageOps

Lay = Callable[[Image.Image, np.random.Generator], Image.Image]


def cropped(word: Image.Image) -> Image.Image:
    """The word at twice its size, with a margin of a quarter of its height."""
    word = ImageOps.scale(word.convert("RGB"), 2)
    inked = np.asarray(word).min(2) < 200
    # A scrap of a form's rule is as long as the image, and no part of the word.
    inked &= (inked.mean(1) < 0.6)[:, None] & (inked.mean(0) < 0.7)
    word = word.crop(Image.fromarray(inked).getbbox())
    return ImageOps.expand(word, word.height // 4, "white")


def _under(word: Image.Image, lines: list[tuple], colour: str, width: int = 2) -> Image.Image:
    paper = Image.new("RGB", word.size, "white")
    for line in lines:
        ImageDraw.Draw(paper).line(line, colour, width)
    return ImageChops.multiply(word, paper)


def _ruled(word: Image.Image, random: np.random.Generator) -> Image.Image:
    baseline = random.uniform(0.62, 0.72)
    rows = word.height * np.array([baseline, baseline - 0.6])
    return _under(word, [(0, y, word.width, y) for y in rows], "#6b8fd8")


def _squared(word: Image.Image, random: np.random.Generator) -> Image.Image:
    pitch = word.height * random.uniform(0.25, 0.45)
    steps = np.arange(random.uniform(0, pitch), max(word.size), pitch)
    lines = [(0, y, word.width, y) for y in steps] + [(x, 0, x, word.height) for x in steps]
    return _under(word, lines, "#8fa8d0")


def _underlined(word: Image.Image, random: np.random.Generator) -> Image.Image:
    left, right = word.height * random.uniform(0.68, 0.78, 2)
    return _under(word, [(8, left, word.width - 8, right)], "#202020", 3)


def _combed(word: Image.Image, random: np.random.Generator) -> Image.Image:
    top, bottom, pitch = 0.1 * word.height, 0.9 * word.height, 0.55 * word.height
    teeth = [(x, top, x, bottom) for x in np.arange(random.uniform(0, pitch), word.width, pitch)]
    return _under(word, teeth + [(0, y, word.width, y) for y in (top, bottom)], "#505050")


def _highlighted(word: Image.Image, random: np.random.Generator) -> Image.Image:
    colour = str(random.choice(["#fff200", "#7dff7d", "#ff8ad0"]))
    middle = word.height / 2
    return _under(word, [(8, middle, word.width - 8, middle)], colour, int(0.5 * word.height))


def _coloured(word: Image.Image, random: np.random.Generator) -> Image.Image:
    colour = str(random.choice(["#ffee40", "#f4a8c0", "#98c8f0", "#b08850"]))
    return ImageChops.multiply(word, Image.new("RGB", word.size, colour))


def _neighboured(word: Image.Image, random: np.random.Generator) -> Image.Image:
    for side in (-1, 1):
        other = Image.new("RGB", word.size, "white")
        shifted = ImageChops.offset(word, int(random.integers(word.width)), 0)
        other.paste(shifted, (0, int(side * word.height * random.uniform(0.6, 0.68))))
        word = ImageChops.multiply(word, other)
    return word


def _on_desk(word: Image.Image, random: np.random.Generator) -> Image.Image:
    slip = ImageChops.multiply(word, Image.new("RGB", word.size, "#e6e2d6"))
    desk = np.asarray(ImageOps.expand(slip, int(random.integers(20, 120)), "#5a3c24"))
    return Image.fromarray((desk + random.normal(0, 4, desk.shape)).clip(0, 255).astype(np.uint8))


def _off_centre(word: Image.Image, random: np.random.Generator) -> Image.Image:
    slip = ImageChops.multiply(word, Image.new("RGB", word.size, "#e6e2d6"))
    margins = random.integers(10, (400, 300, 400, 300)).tolist()
    shade = str(random.choice(["#5a3c24", "#282420", "#404850"]))
    desk = np.asarray(ImageOps.expand(slip, tuple(margins), shade))
    return Image.fromarray((desk + random.normal(0, 4, desk.shape)).clip(0, 255).astype(np.uint8))


def _turned(*degrees: int) -> Lay:
    return lambda word, random: word.rotate(
        random.choice(degrees), Image.Resampling.BICUBIC, expand=True, fillcolor="white"
    )


PAPERS: dict[str, Lay] = {
    "clean": lambda word, _: word,
    "ruled": _ruled,
    "squared": _squared,
    "underlined": _underlined,
    "comb boxes": _combed,
    "highlighter": _highlighted,
    "coloured": _coloured,
    "neighbouring lines": _neighboured,
    "wide margins": lambda word, _: ImageOps.expand(word, (500, 250, 200, 400), "white"),
    "on a desk": _on_desk,
    "off centre on a wide desk": _off_centre,
    "tilted by 20 degrees": _turned(-20, 20),
    "quarter turn": _turned(90, 270),
    "half turn": _turned(180),
}
