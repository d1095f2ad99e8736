"""Glyphs reduced to their pen paths, so that any pen can retrace them."""

from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
from fontTools.ttLib import TTFont
from jaxtyping import Float, UInt8
from PIL import Image, ImageDraw, ImageFont
from skimage.morphology import skeletonize

_SIZE = 90
_SUBSETS = ("latin-ext", "cyrillic", "greek")
_ZONES = {
    **dict.fromkeys("acemnorsuvwxz", (-1.0, 0.0)),
    **dict.fromkeys("gpqy", (-1.0, 0.7)),
    **{"i": (-1.4, 0.0), "j": (-1.3, 0.7), "t": (-1.5, 0.0), "f": (-1.7, 0.2)},
}
"""The top and bottom of each letter that does not stand as tall as a capital."""


class Glyph(NamedTuple):
    """Points on the pen's path and the advance, in x-heights from the baseline's left end."""

    points: Float[np.ndarray, "points 2"]
    advance: float


class Font:
    """A font, whose glyphs are traced when first used."""

    def __init__(self, path: Path) -> None:
        self.face = ImageFont.truetype(path, _SIZE)
        self._faces: dict[str, ImageFont.FreeTypeFont] = {}
        others = (path.with_name(path.name.replace("-latin-", f"-{name}-")) for name in _SUBSETS)
        for file in filter(Path.exists, dict.fromkeys([*others, path])):
            face = ImageFont.truetype(file, _SIZE)
            self._faces |= dict.fromkeys(map(chr, TTFont(file).getBestCmap()), face)
        self.chars = set(self._faces)
        self._x_height = -np.median([self.face.getbbox(c, anchor="ls")[1] for c in "acemnorsuvx"])
        self._glyphs: dict[str, Glyph] = {}

    def __getitem__(self, char: str) -> Glyph:
        if char not in self._glyphs:
            face, origin = self._faces[char], (_SIZE, 2 * _SIZE)
            image = Image.new("L", (4 * _SIZE, 3 * _SIZE))
            ImageDraw.Draw(image).text(origin, char, 255, face, anchor="ls")
            points = (_pen_path(np.asarray(image)) - origin) / self._x_height
            self._glyphs[char] = Glyph(points, face.getlength(char) / self._x_height)
        return self._glyphs[char]


class RealGlyphs:
    """Letters and digits that people wrote, from .npz files of `images` and `chars`."""

    def __init__(self, folder: Path) -> None:
        self._images: dict[str, list[list[np.ndarray]]] = defaultdict(list)
        for path in sorted(folder.glob("*.npz")):
            images, chars = (np.load(path)[name] for name in ("images", "chars"))
            images = 255 - images if images.mean() > 127 else images
            for char in set(chars.tolist()):
                self._images[char].append(list(images[chars == char]))
        self.chars = set(self._images)

    def draw(self, char: str, random: np.random.Generator) -> Glyph:
        """One of a character's images, at the height that the character has in a line."""
        sizes = np.sqrt([len(images) for images in self._images[char]])
        images = self._images[char][random.choice(len(sizes), p=sizes / sizes.sum())]
        image = images[random.integers(len(images))]
        points = _pen_path(cv2.resize(image, (72, 72)))
        if not len(points):
            return self.draw(char, random)
        top, bottom = _ZONES.get(char, (-1.65, 0.0))
        width, height = np.ptp(points, axis=0) + 1
        scale = (bottom - top) / max(height, 0.7 * width)
        points = (points - (points[:, 0].min(), points[:, 1].max())) * scale + (0.12, bottom)
        return Glyph(points, width * scale + 0.24)


def find_fonts(folder: Path) -> list[Path]:
    """The regular Latin face of each font below `folder`."""
    patterns = ("*-latin-400-normal.woff", "*400Regular.ttf", "*.otf", "extra/*.ttf")
    return sorted(
        {path.name: path for pattern in patterns for path in folder.rglob(pattern)}.values()
    )


def _pen_path(image: UInt8[np.ndarray, "height width"]) -> Float[np.ndarray, "points 2"]:
    left, top, width, height = cv2.boundingRect((image > 90).astype(np.uint8))
    strokes = np.pad(image[top : top + height, left : left + width] > 90, 1)
    return np.argwhere(skeletonize(strokes))[:, ::-1] + (left - 1.0, top - 1.0)
