"""Single characters in a table's cells, which are too short to give a baseline."""

import cv2
import numpy as np

from hwrjax.page.head import STRIDE
from hwrjax.page.lines import Line, covered_by
from hwrjax.page.maps import Maps
from hwrjax.page.rules import Rules, crossing

_LEAST, _TALLEST, _WIDEST = 0.25, 1.3, 2.5
"""In line heights."""
_MARGIN, _IN_LINE = 0.25, 0.4
"""In line heights too: the paper around a mark, and how far it may stray from a row or a column."""
_NOTICED = 0.2
"""What the text map or the baseline map must have at a mark. Holes and stains have less."""


def lone_marks(lines: list[Line], maps: Maps, rules: Rules) -> list[Line]:
    """Ink of a character's size that no line holds, in a ruled table or in a row and a column."""
    if not lines:
        return []
    ascent, descent = np.median([(line.ascent, line.descent) for line in lines], axis=0)
    height = ascent + descent
    # The strokes of one character, or the digits of one number, count as one mark.
    near = np.ones((3, round(0.3 * height * STRIDE) | 1), np.uint8)
    ink = cv2.morphologyEx(rules.ink.astype(np.uint8), cv2.MORPH_CLOSE, near)
    boxes = cv2.connectedComponentsWithStats(ink)[2][1:, :4] / STRIDE
    boxes = boxes[(boxes[:, 3] > _LEAST * height) & (boxes[:, 3] < _TALLEST * height)]
    claimed, noticed = covered_by(lines, maps.text.shape), np.maximum(maps.text, maps.baseline)
    marks, every_rule = [], np.vstack([rules.parting, rules.guides])
    for left, top, wide, tall in boxes[boxes[:, 2] < _WIDEST * height]:
        cells = np.s_[int(top) : int(top + tall) + 1, int(left) : int(left + wide) + 1]
        on_rule = len(crossing(every_rule, top + tall / 2, left - 2, left + wide + 1)) > 0
        if not on_rule and claimed[cells].mean() < 0.45 and noticed[cells].max() > _NOTICED:
            ends = left - 0.5 + np.array([-_MARGIN * height, wide + _MARGIN * height])
            baseline = np.column_stack([ends, np.full(2, top + tall - 0.5)])
            marks.append(Line(baseline, max(ascent, tall + 0.1 * height), descent))
    everything = lines + marks
    middles = np.array([line.baseline.mean(0) for line in everything])
    is_short = np.array([line.length < _WIDEST * height for line in everything])

    def is_in_table(mark: Line) -> bool:
        x, y = middle = mark.baseline.mean(0)
        in_column, in_row = (abs(middles - middle) < (2 * _IN_LINE * height, _IN_LINE * height)).T
        is_listed = (in_column & is_short)[: len(lines)].sum() >= 2 and in_row.sum() > 1
        is_in_grid = min((in_column & is_short).sum(), (in_row & is_short).sum()) > 2
        return is_listed or is_in_grid or rules.in_table(y - 1, x)

    return list(filter(is_in_table, marks))
