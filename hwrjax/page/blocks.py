"""Split a clean, level block of handwriting, such as an address, into lines and words."""

from itertools import pairwise
from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Int, UInt8

from hwrjax.image.ink import darkness, ink_on_light_paper
from hwrjax.results import Box

_FAINT, _GAP_IN_HEIGHTS, _GAP_IN_GAPS = 0.12, 0.38, 1.3


class Line(NamedTuple):
    """A line's box, and its words' boxes from left to right."""

    box: Box
    words: list[Box]


def split_block(image: UInt8[np.ndarray, "height width *colours"]) -> list[Line]:
    """The lines from top to bottom. A blank image has none."""
    contrast = darkness(ink_on_light_paper(image))
    strokes = (contrast > _FAINT * contrast.max()).astype(np.uint8)
    _, _, stats, centres = cv2.connectedComponentsWithStats(strokes)
    if len(stats) < 2:
        return []
    left, top, width, height, area = stats[1:].T
    size = float(np.quantile(height, 0.5, weights=area, method="inverted_cdf"))
    is_rule = (width > 2 * size) & (height < 0.3 * size) | (height > 2 * size) & (
        width < 0.2 * size
    )
    boxes = np.stack([left, top, left + width, top + height], axis=1)[~is_rule]
    line_of = np.searchsorted(
        _line_edges(boxes, area[~is_rule], len(strokes), size), centres[1:, 1][~is_rule]
    )
    lines = (_words(boxes[line_of == line]) for line in np.unique(line_of))
    return [Line(_union(np.array(words)), words) for words in lines if words]


def _line_edges(boxes: np.ndarray, areas: np.ndarray, rows: int, size: float) -> list[int]:
    """The valleys between peaks of ink, which each component spreads over its own rows."""
    from scipy.signal import find_peaks

    changes = np.zeros(rows + 1)
    density = areas / (boxes[:, 3] - boxes[:, 1])
    np.add.at(changes, boxes[:, 1], density)
    np.add.at(changes, boxes[:, 3], -density)
    profile = cv2.GaussianBlur(np.pad(changes.cumsum(), 1)[None], (0, 0), 0.2 * size, borderType=0)[
        0
    ]
    peaks, found = find_peaks(np.pad(profile, 1)[1:], height=0.03 * profile.max(), prominence=0)
    peaks = peaks[found["prominences"] > 0.6 * found["peak_heights"]]
    return [
        int(a + np.median(np.flatnonzero(profile[a:b] <= profile[a:b].min() + 1e-6)))
        for a, b in pairwise(peaks)
    ]


def _words(boxes: Int[np.ndarray, "components 4"]) -> list[Box]:
    """Break a line where a gap is wide, both for its letters' height and for its other gaps."""
    boxes = boxes[boxes[:, 0].argsort()]
    heights = boxes[:, 3] - boxes[:, 1]
    size = np.quantile(
        heights, 0.5, weights=heights * (boxes[:, 2] - boxes[:, 0]), method="inverted_cdf"
    )
    gaps = boxes[1:, 0] - np.maximum.accumulate(boxes[:-1, 2])
    usual = min(np.median(gaps[gaps > 0]), 0.5 * size) if (gaps > 0).any() else 0
    breaks = np.flatnonzero(gaps > _GAP_IN_HEIGHTS * size + _GAP_IN_GAPS * usual) + 1
    words = [_union(group) for group in np.split(boxes, breaks)]
    return [word for word in words if word[3] - word[1] >= max(4, 0.35 * size)]


def _union(boxes: Int[np.ndarray, "boxes 4"]) -> Box:
    (left, top), (right, bottom) = boxes[:, :2].min(0).tolist(), boxes[:, 2:].max(0).tolist()
    return left, top, right, bottom
