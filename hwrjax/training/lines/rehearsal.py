"""Synthetic lines that keep a model in practice on the characters which a small set lacks."""

import string
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from fontTools.ttLib import TTFont
from PIL import Image, ImageDraw, ImageFont

from hwrjax.image.framing import Framing
from hwrjax.image.lines import find_line
from hwrjax.lexicon.places import place_names
from hwrjax.training.augmentation.distort import distort
from hwrjax.training.lines.strips import DrawLine, Line

_FACES = ("DejaVuSans", "DejaVuSans-Oblique", "DejaVuSerif-Italic", "STIXGeneralItalic")
"""Matplotlib brings them, so every installation has the same."""
COLUMNS = 235
"""The usual width of such a line."""
_SIZE, _SIGNS = 40, ".,;:'\"-()/?!&"


def rehearsal(alphabet: str, framing: Framing) -> DrawLine | None:
    """Draws names and numbers in bent type, if the alphabet is one that can spell them."""
    if not set(string.ascii_letters + string.digits + _SIGNS + " ") <= set(alphabet):
        return None
    known = set(alphabet).intersection(*(_face(name)[1] for name in _FACES))
    names = [name for name in place_names() if known.issuperset(name)]
    digits, signs, others = list(string.digits), list(_SIGNS), sorted(known - {" "})

    def word(random: np.random.Generator) -> str:
        kind = random.random()
        if kind < 0.2:
            return "".join(random.choice(digits if kind < 0.12 else others, random.integers(1, 5)))
        name = names[random.integers(len(names))]
        cased = name.upper() if kind < 0.3 else name if kind < 0.55 else name.lower()
        return (cased if known.issuperset(cased) else name) + random.choice(signs) * (kind > 0.85)

    def draw(random: np.random.Generator) -> Line:
        text = " ".join(word(random) for _ in range(random.integers(1, 3)))
        font = _face(_FACES[random.integers(len(_FACES))])[0]
        image = Image.new("L", (int(font.getlength(text)) + 2 * _SIZE, 2 * _SIZE))
        ImageDraw.Draw(image).text((_SIZE, _SIZE // 3), text, 255, font)
        ink = distort(np.asarray(image, np.float32) / 255, random, 1.2)
        found = find_line((255 - 230 * ink.clip(0, 1)).astype(np.uint8), framing=framing)
        return (found.pixels, text) if found else draw(random)

    return draw


@cache
def _face(name: str) -> tuple[ImageFont.FreeTypeFont, set[str]]:
    package = find_spec("matplotlib")
    assert package and package.origin
    path = Path(package.origin).with_name("mpl-data") / "fonts/ttf" / f"{name}.ttf"
    with TTFont(path, lazy=True) as font:
        return ImageFont.truetype(path, _SIZE), set(map(chr, font.getBestCmap()))
