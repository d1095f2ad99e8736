"""Cut a line out of its page as a straight strip, and take the strip's boxes back to the page."""

import cv2
import numpy as np
from jaxtyping import Float

from hwrjax.io.images.page_images import Points
from hwrjax.io.images.pixels import Pixels
from hwrjax.io.images.sources import Picture
from hwrjax.page.lines import Line
from hwrjax.results import Box

_TALLEST = 96
"""Pixels. No model reads a line at a greater height."""
_WIDEST = 30_000
"""OpenCV remaps nothing wider."""


def cut_strip(page: Pixels, line: Line) -> Picture:
    """The band along a baseline, straightened."""
    outline = line.outline
    scale = min(1, _TALLEST / line.height, _WIDEST / line.length)
    width, height = (max(1, round(scale * side)) for side in (line.length, line.height))
    limits = np.array(page.shape[1::-1])
    corner = np.clip(np.floor(outline.min(0)) - 2, 0, limits - 1).astype(int)
    right, bottom = np.maximum(np.ceil(outline.max(0)).astype(int) + 2, corner + 1)
    patch = page[corner[1] : bottom, corner[0] : right]
    small = np.maximum(np.rint(np.multiply(patch.shape[1::-1], scale)), 1).astype(int)
    inside = (outline - corner) * small / patch.shape[1::-1] - 0.5
    patch = cv2.resize(patch, small.tolist(), interpolation=cv2.INTER_AREA)
    across, down = ((np.arange(side) + 0.5) / side for side in (width, height))
    grid = _points_at(inside, across, down).astype(np.float32)
    paper = np.median(np.atleast_3d(patch[::3, ::3]), axis=(0, 1)).tolist()
    strip = cv2.remap(patch, grid[..., 0], grid[..., 1], cv2.INTER_CUBIC, borderValue=paper)
    return Picture(strip, outline=outline)


def in_file(strip: Picture, scale: tuple[float, float]) -> Picture:
    """A strip whose outline lies on the file's own pixels, where the page was stretched."""
    return strip if strip.outline is None else strip._replace(outline=strip.outline * scale)


def box_on_page(box: Box, picture: Picture) -> Box:
    """The page's box around a box of a strip. Other pictures' boxes are there already."""
    if picture.outline is None:
        return box
    corners = corners_on_page(box, picture)
    (left, top), (right, bottom) = np.rint([corners.min(0), corners.max(0)]).clip(0).astype(int)
    return int(left), int(top), int(max(right, left + 1)), int(max(bottom, top + 1))


def corners_on_page(box: Box, strip: Picture) -> Points:
    """Clockwise from the top left, as the writing sees it."""
    assert strip.outline is not None
    across, down = np.reshape(box, (2, 2)).T / np.array(strip.pixels.shape[1::-1])[:, None]
    return _points_at(strip.outline, across, down)[[0, 0, 1, 1], [0, 1, 1, 0]]


def _points_at(
    outline: Points, across: Float[np.ndarray, " columns"], down: Float[np.ndarray, " rows"]
) -> Float[np.ndarray, "rows columns 2"]:
    """The points at these fractions of a band's length and height."""
    count = len(outline) // 2
    knots = np.linspace(0, 1, count)
    upper, lower = (
        np.column_stack([np.interp(across, knots, axis) for axis in edge.T])
        for edge in (outline[:count], outline[: count - 1 : -1])
    )
    return upper + down[:, None, None] * (lower - upper)
