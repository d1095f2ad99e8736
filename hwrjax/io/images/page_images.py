"""The image that a PAGE or ALTO page describes: where it is, and how the coordinates lie on it."""

import os
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from urllib.parse import unquote

import cv2
import numpy as np
from jaxtyping import Float
from PIL import Image

from hwrjax.errors import HwrjaxError, warn
from hwrjax.io.images.pixels import SUFFIXES, Pixels, read_with_header
from hwrjax.io.images.sources import Picture

Points = Float[np.ndarray, "points 2"]
Scale = Float[np.ndarray, " 2"]

_FOLDERS = (".", "..", "images", "../images", "../img", "../imgs", "../jpg", "../scans")
_UNITS_AN_INCH = {"mm10": 254, "inch1200": 1200}
_UNDO_EXIF = {
    3: Image.Transpose.ROTATE_180,
    6: Image.Transpose.ROTATE_90,
    8: Image.Transpose.ROTATE_270,
}
_THUMBNAIL = 400


@dataclass(frozen=True, eq=False)
class PageImage:
    """A page of an image file, with what a document states about it, in the document's unit."""

    document: Path
    file: Path
    number: int
    stated_size: tuple[float, float] | None
    unit: str
    outlines: list[Points] = field(default_factory=list)

    def load(self) -> tuple[Pixels, Scale]:
        """The pixels that the coordinates refer to, and how many of them make a unit."""
        return _fit(self)

    def cut_out(self, name: str, outline: Points, clockwise: float) -> Picture:
        """What lies within an outline, turned by so many degrees."""
        pixels, scale = self.load()
        corners = np.clip((outline * scale).round(), 0, pixels.shape[1::-1]).astype(np.int32)
        if len(corners) < 3 or (np.ptp(corners, axis=0) == 0).any():
            raise HwrjaxError(f"{name}: has no outline inside {self.file}. Check its coordinates.")
        (left, top), (right, bottom) = corners.min(0), corners.max(0)
        region, corners = pixels[top:bottom, left:right].copy(), corners - corners.min(0)
        inside = np.zeros(region.shape[:2], np.uint8)
        cv2.fillPoly(inside, [corners], (1,))
        # Paper replaces what lies outside, which may be the descenders of the line above.
        paper = np.median(region[inside > 0], axis=0)
        region[inside == 0] = paper
        picture = Picture(region, int(left), int(top))
        return _turned(picture, corners, clockwise, paper) if clockwise % 360 else picture


def find_image(document: Path, named: str) -> Path:
    """Where the document says, or else in the folders near it that exports use."""
    relative = Path(unquote(named.removeprefix("file://")).replace("\\", "/"))
    suffixes = (*SUFFIXES, *map(str.upper, SUFFIXES))
    names = [str(relative), relative.name, named, *(document.stem + suffix for suffix in suffixes)]
    places = (document.parent / folder / name for name in names for folder in _FOLDERS)
    # Path.is_file raises on a folder that may not be entered.
    return next(filter(os.path.isfile, places), document.parent / (named or document.stem))


@lru_cache(maxsize=1)
def _fit(page: PageImage) -> tuple[Pixels, Scale]:
    shown, header = read_with_header(page.file, page.number)
    views = [shown]
    if header.orientation in _UNDO_EXIF:
        views.append(np.asarray(Image.fromarray(shown).transpose(_UNDO_EXIF[header.orientation])))
    ways = [(view, scale) for view in views for scale in _scales(page, view, header.dpi)]
    ways = [way for way in ways if _is_even(way[1])] or ways
    if len(ways) > 1:
        ways.sort(key=lambda way: -_ink_agreement(way[0], way[1], page.outlines))
    pixels, scale = ways[0]
    if pixels is not shown:
        warn(f"{page.document}: fits {page.file.name} as stored, so its EXIF rotation is ignored.")
    size = pixels.shape[1::-1]
    differs = page.stated_size and not np.allclose(page.stated_size, size, rtol=0.01)
    if page.stated_size and differs and (page.unit == "pixel" or not _is_even(scale)):
        width, height = page.stated_size
        done = "taken as they stand, as they fit its ink" if (scale == 1).all() else "scaled to it"
        warn(
            f"{page.document}: states a page of {width:g} by {height:g}, and {page.file.name} has "
            f"{size[0]} by {size[1]} pixels. The coordinates were {done}. If that is wrong, "
            "correct the stated size."
        )
    return pixels, scale


def _scales(page: PageImage, pixels: Pixels, resolution: tuple[float, float] | None) -> list[Scale]:
    """What a unit may be, the likeliest first. Some exports state the size of a larger scan."""
    size = np.array(pixels.shape[1::-1])
    if page.stated_size:
        scale = size / page.stated_size
        inside = all((outline <= 1.01 * size).all() for outline in page.outlines)
        doubtful = page.unit == "pixel" and inside and not np.allclose(scale, 1, rtol=0.01)
        return [scale, np.ones(2)] if doubtful else [scale]
    if page.unit not in _UNITS_AN_INCH:
        return [np.ones(2)]
    # Writers put 1, 72 or 96 where they do not know.
    if not resolution or not min(resolution) > 97:
        raise HwrjaxError(
            f"{page.document}: its MeasurementUnit is {page.unit}, and {page.file.name} states no "
            "scanning resolution. Give the Page its WIDTH and HEIGHT."
        )
    return [np.array(resolution, float) / _UNITS_AN_INCH[page.unit]]


def _is_even(scale: Scale) -> bool:
    return bool(np.isclose(scale[0], scale[1], rtol=0.05))


def _ink_agreement(pixels: Pixels, scale: Scale, outlines: list[Points]) -> float:
    """The correlation between lying in an outline and lying near a stroke."""
    shrink = min(1, _THUMBNAIL / max(pixels.shape))
    size = np.maximum(np.multiply(pixels.shape[1::-1], shrink), 1).astype(int).tolist()
    small = np.atleast_3d(cv2.resize(pixels, size, interpolation=cv2.INTER_AREA)).min(2)
    strokes = cv2.morphologyEx(small, cv2.MORPH_GRADIENT, np.ones((5, 5), np.uint8))
    inside = np.zeros_like(small)
    for outline in outlines:
        if len(outline) > 2:
            cv2.fillPoly(inside, [(outline * scale * shrink).round().astype(np.int32)], (1,))
    if not (np.ptp(inside) and np.ptp(strokes)):
        return 0.0
    return float(np.corrcoef(inside.ravel(), strokes.ravel())[0, 1])


def _turned(picture: Picture, corners: np.ndarray, clockwise: float, paper: np.ndarray) -> Picture:
    turn = cv2.getRotationMatrix2D((0, 0), -clockwise, 1)
    turned = corners @ turn[:, :2].T
    turn[:, 2] = -turned.min(0)
    size = np.maximum(np.ptp(turned, axis=0).round(), 1).astype(int).tolist()
    back = cv2.invertAffineTransform(turn)
    # OpenCV counts from the middle of a pixel, and boxes from its corner.
    turn[:, 2] += turn[:, :2].sum(1) / 2 - 0.5
    pixels = cv2.warpAffine(picture.pixels, turn, size, borderValue=np.resize(paper, 3).tolist())
    return picture._replace(pixels=pixels, turn_back=back)
