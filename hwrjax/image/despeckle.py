"""Tell writing from specks and from scraps of a form's rules."""

import cv2
import numpy as np
from jaxtyping import Bool, Float

INK_THRESHOLD = 0.25


def despeckle(pixels: Float[np.ndarray, "height width"]) -> Bool[np.ndarray, "height width"]:
    """A mask of the pixels to keep. The image's border plays no part, so margins do not matter."""
    strokes = (pixels > INK_THRESHOLD).astype(np.uint8)
    _, labels, stats, _ = cv2.connectedComponentsWithStats(strokes)
    left, top, width, height, area = stats[1:].T
    right, bottom, middle = left + width, top + height, top + height / 2
    pen = stroke_width(strokes)
    # A joined word is wide too, but it is several strokes deep.
    flat = (width > 4 * height) & ((height <= 2 * pen + 1) | (area < 1.2 * pen * width))
    upright = (height > 8 * width) & (area > 0.6 * width * height)
    frame = _frame(labels, stats[1:], pen)
    letters = ~flat & ~upright & ~frame
    if not letters.any():
        return np.ones_like(strokes, bool)

    size = _weighted_median(height[letters], area[letters])
    body = letters & (height >= 0.45 * size)
    centre = _weighted_median(middle[body], area[body])
    near_line = body & (top < centre + 1.5 * size) & (bottom > centre - 1.5 * size)
    body = near_line if area[near_line].sum() > 0.8 * area[body].sum() else body
    body_top, body_bottom = top[body].min(), bottom[body].max()
    body_height = body_bottom - body_top

    outside = (right <= left[body].min()) | (left >= right[body].max())
    side_rule = upright & outside & (height > 1.25 * body_height)
    off_centre = np.abs(middle - centre) > 0.4 * body_height
    rule = flat & (width > 1.3 * body_height) & off_centre
    too_far = (bottom < body_top - 0.45 * body_height) | (top > body_bottom + 0.1 * body_height)
    keep = body | ~(side_rule | rule | too_far | frame)

    # Small marks count only near a letter: dots and hyphens are, and stray specks are not.
    solid = keep & (height >= 0.45 * size)
    reach = 0.8 * body_height
    keep &= (right > left[solid].min() - reach) & (left < right[solid].max() + reach)

    kept = np.concatenate([[False], keep])[np.asarray(labels, int)].astype(np.uint8)
    kept &= ~_underlines(kept, body_height) & 1
    return cv2.dilate(kept, np.ones((3, 3), np.uint8)).astype(bool)


def stroke_width(strokes: np.ndarray) -> float:
    """The mean width of the strokes in a binary image: twice their area over their outline."""
    padded = np.pad(strokes.astype(bool), 1)
    outline = np.count_nonzero(np.diff(padded, axis=0)) + np.count_nonzero(np.diff(padded, axis=1))
    return 2.4 * int(np.count_nonzero(strokes)) / max(int(outline), 1)


def _frame(labels: np.ndarray, stats: np.ndarray, pen: float) -> Bool[np.ndarray, " components"]:
    """A form's box, or a corner of one: long straight lines around most of the other ink."""
    left, top, width, height, area = stats.T
    frame = np.zeros(len(stats), bool)
    for at in np.argsort(width * height)[-1:]:
        right, bottom = left + width, top + height
        inside = (left > left[at]) & (top > top[at]) & (right < right[at]) & (bottom < bottom[at])
        if width[at] > height[at] and area[inside].sum() > 0.7 * (area.sum() - area[at]):
            own = labels == at + 1
            curved = own[own.sum(1) < 8 * pen][:, own.sum(0) < 6 * pen]
            frame[at] = curved.sum() < 0.05 * area[at]
    return frame


def _underlines(strokes: np.ndarray, body_height: int) -> np.ndarray:
    """Long straight rules that touch the writing, less the strokes that cross them."""
    along = np.ones((1, max(25, 3 * body_height) | 1), np.uint8)
    lines = cv2.morphologyEx(strokes, cv2.MORPH_OPEN, along, borderValue=0)
    if not lines.any():
        return lines
    thickness = int(np.median(lines.sum(0)[lines.any(0)]))
    across = np.ones((thickness + 3 | 1, 1), np.uint8)
    crossing = cv2.morphologyEx(strokes, cv2.MORPH_OPEN, across, borderValue=0)
    return cv2.subtract(cv2.dilate(lines, np.ones((3, 1), np.uint8)), crossing)


def _weighted_median(values: np.ndarray, weights: np.ndarray) -> float:
    # By hand, as np.quantile takes longer to check its arguments than this file takes to run.
    order = values.argsort()
    return float(values[order[weights[order].cumsum().searchsorted(weights.sum() / 2)]])
