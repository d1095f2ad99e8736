"""Tell a whole page from a word or a line, of which a reader would make nonsense."""

import cv2
import numpy as np

from hwrjax.errors import HwrjaxError
from hwrjax.io.images.pixels import Pixels
from hwrjax.io.images.sources import Picture
from hwrjax.page.finder import find_lines
from hwrjax.page.line_finders import finder_at_hand

_SMALLEST_PAGE, _FEWEST_LINES = 200, 3
_THUMBNAIL = 300
"""Pixels on the short side."""


def refuse_page(picture: Picture) -> None:
    """Raise an error that lacks the picture's name, if it shows several lines of writing."""
    pixels = picture.pixels
    if picture.outline is not None or min(pixels.shape[:2]) < _SMALLEST_PAGE:
        return
    if not _is_busy(pixels):
        return
    # A crop may well show parts of the lines above and below its own.
    side = min(pixels.shape[:2])
    found = find_lines(pixels, finder_at_hand())
    lines = [one for one in found if one.height < min(one.length / 2, side / 4)]
    if len(lines) >= _FEWEST_LINES:
        raise HwrjaxError(
            "holds several lines, like a page. Add --page to find and read them, or crop one line."
        )


def _is_busy(pixels: Pixels) -> bool:
    """Whether rows and columns both cross many strokes. This spares most crops the detector."""
    scale = _THUMBNAIL / min(pixels.shape[:2])
    size = np.ceil(np.multiply(pixels.shape[1::-1], scale)).astype(int).tolist()
    grey = np.atleast_3d(cv2.resize(pixels, size, interpolation=cv2.INTER_AREA)).min(2)
    contrast = cv2.absdiff(grey, cv2.medianBlur(grey, _THUMBNAIL // 8 | 1))
    # A page's edge or a shadow would set a threshold above faint ink.
    level, _ = cv2.threshold(contrast, 0, 1, cv2.THRESH_OTSU)
    ink = (contrast > np.clip(level, 15, 45)).astype(np.int8)
    crossings = ((np.diff(ink, axis=axis) > 0).sum(axis) for axis in (0, 1))
    return all(np.percentile(counts, 90) >= 2 * _FEWEST_LINES for counts in crossings)
