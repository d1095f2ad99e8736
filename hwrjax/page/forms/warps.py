"""The map from a form's canvas to a page: a homography after a smooth bend."""

from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Float

from hwrjax.io.images.page_images import Points
from hwrjax.io.images.pixels import Pixels

_STRETCH, _SAG, _CURL, _RESET = 0.02, 0.012, 0.006, 0.004
"""The usual sizes of a bend's linear, quadratic and local parts, as shares of the sheet's side.
The last is for a printer who has set the columns or the rows a little differently."""
_CURL_KNOTS, RESET_KNOTS = 8, 24
_GRID = 16
Weights = Float[np.ndarray, "2 terms"]


def basis(points: Points, size: np.ndarray, axis: int) -> Float[np.ndarray, "points terms"]:
    """The terms of a bend along x or y, scaled so that their weights are standard normal."""
    shares = points / size
    x, y = (2 * shares - 1).T

    def bumps(values: np.ndarray, count: int, width: float) -> np.ndarray:
        return np.exp(-0.5 * ((values[:, None] * (count - 1) - np.arange(count)) / width) ** 2)

    across, down = (bumps(values, _CURL_KNOTS, 0.8) for values in shares.T)
    terms = [
        _STRETCH * np.column_stack([np.ones_like(x), x, y]),
        _SAG * np.column_stack([x * x, x * y, y * y]),
        _CURL * (across[:, :, None] * down[:, None]).reshape(len(x), _CURL_KNOTS**2),
        _RESET * bumps(shares[:, axis], RESET_KNOTS, 0.6),
    ]
    return np.hstack(terms) * size.max()


def projected(homography: Float[np.ndarray, "3 3"], points: Points) -> Points:
    """Points after a homography."""
    moved = points @ homography[:, :2].T + homography[:, 2]
    return moved[:, :2] / moved[:, 2:]


class Warp(NamedTuple):
    """`size` is the canvas's width and height.

    Attributes:
        seen: For x and for y, the box within which the bend was seen. Beyond it, it grows no more.
    """

    homography: Float[np.ndarray, "3 3"]
    size: Float[np.ndarray, " 2"]
    weights: Weights | None = None
    seen: Float[np.ndarray, "2 2 2"] | None = None

    def __call__(self, points: Points) -> Points:
        """Where points of the canvas lie on the page."""
        return projected(self.homography, points + self.bend(points))

    def bend(self, points: Points) -> Points:
        """How far each point is moved before the homography."""
        if self.weights is None or self.seen is None:
            return np.zeros_like(points)
        terms = [basis(points.clip(*self.seen[axis]), self.size, axis) for axis in (0, 1)]
        return np.column_stack([terms[axis] @ self.weights[axis] for axis in (0, 1)])

    @property
    def zoom(self) -> float:
        """The page's pixels to one of the canvas's."""
        corners = projected(self.homography, corners_of((0, 0, *self.size)))
        return float((cv2.contourArea(corners.astype(np.float32)) / self.size.prod()) ** 0.5)

    def laid(self, pixels: Pixels, scale: float = 1, margin: int = 0) -> Pixels:
        """The page on the canvas, enlarged by `scale`. Its edges run on where it ends."""
        width, height = np.rint(self.size * scale).astype(int) + 2 * margin
        step = round(_GRID * scale)
        xs, ys = ((np.arange(-1, side // step + 2) + 0.5) * step - 0.5 for side in (width, height))
        knots = (np.stack(np.meshgrid(xs, ys), axis=-1).reshape(-1, 2) - margin) / scale
        grid: np.ndarray = self(knots).reshape(len(ys), len(xs), 2).astype(np.float32)
        # Average first where the page shrinks: interpolation alone would drop thin strokes.
        if (shrink := scale / self.zoom) < 0.75:
            pixels = cv2.resize(pixels, None, fx=shrink, fy=shrink, interpolation=cv2.INTER_AREA)
            grid = (grid + 0.5) * np.float32(shrink) - 0.5
        grid = cv2.resize(grid, None, fx=step, fy=step)[step : step + height, step : step + width]
        return cv2.remap(pixels, grid, None, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REPLICATE)  # type: ignore[call-overload]


def corners_of(box: np.ndarray | tuple) -> Points:
    """Clockwise from the top left."""
    return np.asarray(box, float)[[[0, 1], [2, 1], [2, 3], [0, 3]]]
