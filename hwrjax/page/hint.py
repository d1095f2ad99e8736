"""Tell a whole page from a word or a line, of which a reader would make nonsense."""

import cv2
import numpy as np

from hwrjax.errors import HwrjaxError
from hwrjax.io.images import Pixels
from hwrjax.io.sources import Picture
from hwrjax.page.finder import find_lines

_SMALLEST_PAGE, _FEWEST_MARKS, _FEWEST_LINES = 200, 20, 3
_THUMBNAIL = 800


def refuse_page(picture: Picture) -> None:
    """Raise an error that lacks the picture's name, if it shows several lines of writing."""
    pixels = picture.pixels
    if picture.outline is not None or min(pixels.shape[:2]) < _SMALLEST_PAGE:
        return
    if not _is_busy(pixels):
        return
    # A crop may well show parts of the lines above and below its own.
    side = min(pixels.shape[:2])
    lines = [one for one in find_lines(pixels) if one.height < min(one.length / 2, side / 4)]
    if len(lines) >= _FEWEST_LINES:
        raise HwrjaxError(
            "holds several lines, like a page. Add --page to find and read them, or crop one line."
        )


def _is_busy(pixels: Pixels) -> bool:
    """Whether many marks spread both ways. This spares most crops the detector."""
    scale = min(1, _THUMBNAIL / max(pixels.shape))
    size = np.ceil(np.multiply(pixels.shape[1::-1], scale)).astype(int).tolist()
    grey = np.atleast_3d(cv2.resize(pixels, size, interpolation=cv2.INTER_AREA)).min(2)
    contrast = cv2.absdiff(grey, cv2.medianBlur(grey, 21))
    _, marks = cv2.threshold(contrast, 0, 1, cv2.THRESH_OTSU)
    _, _, boxes, centres = cv2.connectedComponentsWithStats(marks)
    large = np.flatnonzero(boxes[1:, cv2.CC_STAT_AREA] >= 8) + 1
    if len(large) < _FEWEST_MARKS:
        return False
    narrowest_spread = np.sqrt(max(np.linalg.eigvalsh(np.cov(centres[large].T))[0], 0))
    return bool(narrowest_spread > 0.8 * np.median(boxes[large, 2:4].min(1)))
