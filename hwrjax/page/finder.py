"""Find the lines of a page: look once, then again with the page upright and at the right size."""

import cv2
import numpy as np
from jaxtyping import Float

from hwrjax.errors import HwrjaxError
from hwrjax.io.images import Pixels
from hwrjax.limits import MAX_LINES
from hwrjax.page.head import STRIDE
from hwrjax.page.lines import Line
from hwrjax.page.maps import LINE_HEIGHT, OVERLAP, TILE, Maps, page_maps, tiles_across
from hwrjax.page.order import in_reading_order
from hwrjax.page.tracing import directions, trace_lines

_FIRST_SIDE, _LONGEST_SIDE, _MOST_LOOKS = 960, 2752, 4
_MOST_TILT = 8
"""Degrees. The head copes with so much."""
_GOOD_SIZES = (0.82, 1.35)
"""No second look is taken if it would change the scale by a factor in this range."""
_SURELY_UPSIDE_DOWN = 0.5


def find_lines(pixels: Pixels, name: str = "page") -> list[Line]:
    """The lines in reading order, in the page's own pixels."""
    side = max(pixels.shape[:2])
    scale, angle, flipped = min(_FIRST_SIDE / side, 1.5), 0.0, False
    for look in range(_MOST_LOOKS):
        view, move = _view(pixels, scale, angle)
        maps = page_maps(view)
        if look == 0 and abs(tilt := _tilt(maps)) > _MOST_TILT:
            angle = tilt
        elif not flipped and _is_upside_down(maps):
            angle, flipped = angle + 180, True
        else:
            growth = LINE_HEIGHT / _line_height(maps)
            # The head takes very large writing for smaller than it is.
            growth = min(growth, growth**1.5, _LONGEST_SIDE / max(view.shape))
            if _GOOD_SIZES[0] < growth < _GOOD_SIZES[1]:
                break
            scale *= _filling_tiles(growth, view.shape[:2])
    lines = trace_lines(maps)
    if len(lines) > MAX_LINES:
        raise HwrjaxError(f"{name}: has more than the limit of {MAX_LINES:,} lines. Cut it up.")
    from_cells = np.array([[STRIDE, 0, STRIDE / 2], [0, STRIDE, STRIDE / 2], [0, 0, 1]])
    back = cv2.invertAffineTransform(move) @ from_cells
    return [line.moved(back) for line in in_reading_order(lines)]


def _view(pixels: Pixels, scale: float, angle: float) -> tuple[Pixels, Float[np.ndarray, "2 3"]]:
    """The page in RGB, resized and turned, and the map from its pixels to the view's."""
    size = np.array(pixels.shape[1::-1])
    resized = np.maximum(np.rint(size * scale), 1).astype(int)
    method = cv2.INTER_AREA if scale < 1 else cv2.INTER_CUBIC
    view = cv2.resize(pixels, resized.tolist(), interpolation=method)
    view = cv2.cvtColor(view, cv2.COLOR_GRAY2RGB) if view.ndim == 2 else view
    move = cv2.getRotationMatrix2D((0, 0), angle, 1)
    if angle:
        turned = np.rint(abs(move[:, :2]) @ resized).astype(int)
        move[:, 2] = (turned - 1) / 2 - move[:, :2] @ (resized - 1) / 2
        paper = np.median(view[::8, ::8], axis=(0, 1)).tolist()
        view = cv2.warpAffine(view, move, turned.tolist(), borderValue=paper)
    move[:, :2] *= resized / size
    return view, move


def _tilt(maps: Maps) -> float:
    """The lines' direction in degrees, or 0 if they have none in common."""
    tensor = directions(maps)
    doubled = tensor.sum()
    if abs(doubled) <= 0.3 * abs(tensor).sum():
        return 0.0
    tilt = float(np.angle(doubled, deg=True)) / 2
    return 90.0 if abs(tilt) > 90 - _MOST_TILT / 2 else tilt


def _is_upside_down(maps: Maps) -> bool:
    """A few cells of text are too little evidence."""
    evidence = (maps.upside_down * maps.text).sum() / (maps.text.sum() + 200)
    return bool(evidence > _SURELY_UPSIDE_DOWN)


def _line_height(maps: Maps) -> float:
    heights = (maps.ascent + maps.descent)[(maps.baseline > 0.25) | (maps.text > 0.9)]
    return STRIDE * float(np.median(heights)) if heights.size else LINE_HEIGHT


def _filling_tiles(growth: float, sides: tuple[int, ...]) -> float:
    """A little less growth, where that saves a row or a column of tiles."""
    fewer = [
        ((tiles_across(side * growth) - 1) * (TILE - OVERLAP) + OVERLAP - 2) / side
        for side in sides
    ]
    return min([growth, *(one for one in fewer if one > 0.88 * growth)])
