"""Synthetic lines that keep a model in practice on the characters which a small set lacks."""

import string

import cv2
import numpy as np
from jaxtyping import UInt8
from PIL import Image, ImageDraw, ImageFont

from hwrjax.image.framing import Framing
from hwrjax.image.lines import find_line
from hwrjax.lexicon.places import place_names
from hwrjax.training.augmentation.distort import distort
from hwrjax.training.lines.strips import DrawLine, Line

COLUMNS = 225
"""The usual width of such a line."""
_SIZE, _SIGNS = 40, ".,;:'\"-()/?!&"
_FACES = (
    cv2.FONT_HERSHEY_SIMPLEX,
    cv2.FONT_HERSHEY_SCRIPT_SIMPLEX,
    cv2.FONT_HERSHEY_COMPLEX | cv2.FONT_ITALIC,
    None,
)
"""OpenCV's own, and Pillow's, which need no file."""


def rehearsal(alphabet: str, framing: Framing) -> DrawLine | None:
    """Draws names and numbers in bent type, if the alphabet is one that can spell them."""
    known = set(string.ascii_letters + string.digits + _SIGNS + " ")
    if not known <= set(alphabet):
        return None
    names = [name for name in place_names() if known.issuperset(name)]

    def word(random: np.random.Generator) -> str:
        if (kind := random.random()) < 0.15:
            return str(random.integers(10 ** random.integers(1, 5)))
        name = names[random.integers(len(names))]
        cased = name.upper() if kind < 0.27 else name if kind < 0.55 else name.lower()
        return cased + _SIGNS[random.integers(len(_SIGNS))] * (kind > 0.85)

    def draw(random: np.random.Generator) -> Line:
        text = " ".join(word(random) for _ in range(random.integers(1, 3)))
        typeset = _typeset(text.replace(" ", "  "), _FACES[random.integers(len(_FACES))])
        ink = distort(typeset / np.float32(255), random, 1.2)
        found = find_line((255 - 230 * ink.clip(0, 1)).astype(np.uint8), framing=framing)
        return (found.pixels, text) if found else draw(random)

    return draw


def _typeset(text: str, face: int | None) -> UInt8[np.ndarray, "height width"]:
    if face is None:
        font = ImageFont.load_default(_SIZE)
        image = Image.new("L", (int(font.getlength(text)) + 2 * _SIZE, 2 * _SIZE))
        ImageDraw.Draw(image).text((_SIZE, _SIZE // 3), text, 255, font)
        return np.asarray(image)
    scale = _SIZE / 30
    width = cv2.getTextSize(text, face, scale, 1)[0][0]
    ink = np.zeros((2 * _SIZE, width + 2 * _SIZE), np.uint8)
    cv2.putText(ink, text, (_SIZE, 4 * _SIZE // 3), face, scale, (255,), 1, cv2.LINE_AA)
    return ink
