"""Find the dotted and dashed lines of a form."""

import cv2
import numpy as np
from jaxtyping import Bool, Int

_FEWEST_DOTS = 9
_PITCH_SLACK = 0.25


def dotted_rules(
    ink: Bool[np.ndarray, "height width"], thickest: int
) -> Bool[np.ndarray, "height width"] | None:
    """The small solid marks that stand in a level row at even steps. None if there are none."""
    count, labels, stats, centres = cv2.connectedComponentsWithStats(ink.view(np.uint8))
    left, _, width, height, area = stats.T
    dots = (height <= thickest) & (width <= 4 * thickest) & (height <= width + 2)
    dots &= (area >= 0.55 * width * height) & (np.arange(count) > 0)
    if dots.sum() < _FEWEST_DOTS:
        return None
    if _most_in_a_run(left[dots], width[dots], 4 * thickest) < _FEWEST_DOTS:
        return None
    reach = np.ones((3, 4 * thickest + 1), np.uint8)
    _, rows = cv2.connectedComponents(cv2.dilate(dots.take(labels).view(np.uint8), reach))
    x, y = centres[dots].T
    row_of, ruled = rows[y.astype(int), x.astype(int)], np.zeros(len(x), bool)
    for row in np.flatnonzero(np.bincount(row_of) >= _FEWEST_DOTS):
        own = np.flatnonzero(row_of == row)
        own = own[np.argsort(x[own])]
        steps, rises = np.diff(x[own]), np.abs(np.diff(y[own]))
        pitch = np.median(steps)
        even = (np.abs(steps - pitch) <= _PITCH_SLACK * pitch) & (rises <= 0.6 + 0.08 * pitch)
        if even.sum() >= max(_FEWEST_DOTS - 1, 0.6 * len(steps)):
            # Writing hides some dots, so the rest of the row is known by its height alone.
            on_line = np.interp(x, x[own[1:][even]], y[own[1:][even]])
            ruled |= np.abs(y - on_line) <= 1 + thickest / 4
    dots[dots] = ruled
    return dots.take(labels) if ruled.any() else None


def _most_in_a_run(
    left: Int[np.ndarray, " dots"], width: Int[np.ndarray, " dots"], gap: int
) -> int:
    """At any height, and at most `gap` columns apart. Specks seldom pass this quick test."""
    order = np.argsort(left)
    breaks = left[order][1:] > np.maximum.accumulate((left + width)[order])[:-1] + gap
    return int(np.diff([-1, *np.flatnonzero(breaks), len(left) - 1]).max())
