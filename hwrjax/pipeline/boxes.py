"""From characters' spans to their boxes in the user's pixels."""

from itertools import pairwise

import numpy as np
from jaxtyping import Int

from hwrjax.results import Box

Spans = list[tuple[int, int]]
Boxes = Int[np.ndarray, "pieces 4"]

_CHOICES = 32
"""Places tried for each cut."""
_WIDTHS = {" ": 0.0} | dict.fromkeys("iljI1.,:;'", 0.55) | dict.fromkeys("mwMW", 1.4)
_CAPITAL_WIDTH = 1.25


def share_columns(marks: Spans, spelling: str, boxes: Boxes) -> Spans:
    """CTC only marks a spot in each character. Give each character all of its columns.

    The cuts fall between the marks, cross little ink, and leave each character its usual width.
    """
    heights = np.maximum(boxes[:, 3] - boxes[:, 1], 0)
    inked_before = np.concatenate([[0], np.cumsum(heights > 0)])
    if len(spelling) < 2 or not inked_before[-1]:
        return [(0, len(boxes))] * len(spelling)
    sides = np.concatenate([[0], heights, [0]]) / np.median(heights[heights > 0])
    crossed = np.minimum(sides[:-1], sides[1:])
    widths = np.array([_WIDTHS.get(c, _CAPITAL_WIDTH if c.isupper() else 1) for c in spelling])

    centres = np.sum(marks, axis=1) // 2
    firsts, lasts = [0, *(centres[:-1] + 1), len(boxes)], [0, *centres[1:], len(boxes)]
    choices = np.linspace(firsts, lasts, _CHOICES, axis=1).round().astype(int)
    position = inked_before[choices] * widths.sum() / inked_before[-1]
    misfit = position[1:, None] - position[:-1, :, None] - widths[:, None, None]
    costs = misfit**2 + crossed[choices[1:, None]]

    for character in range(1, len(costs)):
        costs[character] += costs[character - 1].min(0)[:, None]
    chosen, cuts = 0, [len(boxes)]
    for character in reversed(range(len(costs))):
        chosen = int(costs[character, :, chosen].argmin())
        cuts.insert(0, int(choices[character, chosen]))
    return list(pairwise(cuts))


def union(boxes: list) -> Box | None:
    """The box around those that hold ink."""
    inked = [box for box in boxes if box[0] < box[2]]
    if not inked:
        return None
    lefts, tops, rights, bottoms = zip(*inked, strict=True)
    return min(lefts), min(tops), max(rights), max(bottoms)


def _union_of_many(boxes: Boxes) -> Box | None:
    inked = boxes[boxes[:, 0] < boxes[:, 2]]
    return union([inked.min(0).tolist(), inked.max(0).tolist()]) if len(inked) else None


def gap(boxes: Boxes, begin: int, end: int) -> Box | None:
    """The paper between the ink on both sides, for a character that takes room but has no ink."""
    before, after = _union_of_many(boxes[:begin]), _union_of_many(boxes[end:])
    if begin == end or not (before and after):
        return _union_of_many(boxes[begin:end])
    left = min(before[2], after[0] - 1)
    return max(left, 0), min(before[1], after[1]), max(after[0], 1), max(before[3], after[3])
