"""A line of writing as a band along its baseline, and as a straight strip cut from its page."""

from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Bool, Float

from hwrjax.formats.images import Picture, Pixels
from hwrjax.formats.layout import Points
from hwrjax.results import Box


class Line(NamedTuple):
    """A baseline in the direction of writing, and how far the writing reaches from it."""

    baseline: Points
    ascent: float
    descent: float
    region: int = 0

    @property
    def height(self) -> float:
        """From ascenders to descenders."""
        return self.ascent + self.descent

    @property
    def length(self) -> float:
        """From end to end."""
        return float(np.linalg.norm(self.baseline[-1] - self.baseline[0]))

    @property
    def direction(self) -> Float[np.ndarray, " 2"]:
        """A unit vector."""
        return (self.baseline[-1] - self.baseline[0]) / self.length

    @property
    def outline(self) -> Points:
        """The upper edge from start to end, then the lower edge back, with as many points."""
        up = self.direction[::-1] * (1, -1)
        edges = (self.baseline + self.ascent * up, self.baseline[::-1] - self.descent * up)
        return np.concatenate(edges)

    def moved(self, move: Float[np.ndarray, "2 3"]) -> "Line":
        """After a turn, a change of scale and a shift."""
        scale = float(np.linalg.det(move[:, :2])) ** 0.5
        baseline = self.baseline @ move[:, :2].T + move[:, 2]
        return Line(baseline, scale * self.ascent, scale * self.descent, self.region)


def covered_by(lines: list[Line], shape: tuple[int, ...]) -> Bool[np.ndarray, "rows columns"]:
    """What lies within their outlines."""
    covered = np.zeros(shape, np.uint8)
    for line in lines:
        cv2.fillPoly(covered, [line.outline.round().astype(np.int32)], (1,))
    return covered > 0


# Cut a line out of its page as a straight strip, and take the strip's boxes back to the page.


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
