"""Give the finder's lines to a table's columns, and add the short ones that it missed."""

from collections.abc import Iterator
from itertools import pairwise

import cv2
import numpy as np

from hwrjax.page.forms.marks import Mask, window_of
from hwrjax.page.forms.ownership import Boxes
from hwrjax.page.lines import Line, covered_by

_SPILL, _LEAST_PIECE, _SEARCH = 3.0, 0.5, 0.6
"""In heights of a line: how far writing runs over into the next column and is still one line,
the shortest part of it that may be cut off, and how far from the column's edge that may be."""
_SAME_LEVEL, _LEAST_MARK = 0.35, 0.25


def in_columns(lines: list[Line], boxes: Boxes, strokes: Mask) -> list[list[Line]]:
    """Each column's lines from the top, with one line to a level."""
    # A page is upright by now, whatever the finder took it for.
    lines = [_forward(line) for line in lines if abs(line.direction[0]) > 0.9]
    columns: list[list[Line]] = [[] for _ in boxes]
    for line in lines:
        for piece in _cut_at_edges(line, boxes, strokes):
            (left, _), (right, _) = piece.baseline[[0, -1]]
            shared = np.minimum(boxes[:, 2], right) - np.maximum(boxes[:, 0], left)
            middle = piece.baseline[:, 1].mean() - 0.3 * piece.ascent
            if shared.max() > 0.3 * (right - left) and boxes[0, 1] < middle < boxes[0, 3]:
                columns[int(shared.argmax())].append(piece)
    if kept := [line for own in columns for line in own]:
        taken = covered_by(lines, strokes.shape)
        for own, box in zip(columns, boxes, strict=True):
            own += _missed(strokes, taken, box, kept)
    return [_one_a_level(own) for own in columns]


def _forward(line: Line) -> Line:
    if line.direction[0] > 0:
        return line
    return Line(line.baseline[::-1] + np.array([0, line.ascent - line.descent]), *line[1:])


def _between(line: Line, left: float, right: float) -> Line:
    xs = np.linspace(left, right, 2 + int((right - left) / (1.5 * line.height)))
    return line._replace(baseline=np.column_stack([xs, np.interp(xs, *line.baseline.T)]))


def _cut_at_edges(line: Line, boxes: Boxes, strokes: Mask) -> list[Line]:
    (left, _), (right, _), height = *line.baseline[[0, -1]], line.height
    cuts = [left]
    for edge in np.unique(boxes[:, ::2]):
        shorter = min(edge - cuts[-1], right - edge) / height
        if shorter < _LEAST_PIECE:
            continue
        base, reach = np.interp(edge, *line.baseline.T), min(_SEARCH, shorter / 2) * height
        rows, columns = window_of((edge - reach, base - 0.6 * line.ascent, edge + reach, base))
        if not (band := strokes[rows, columns]).size:
            continue
        inked = cv2.blur(band.sum(0, keepdims=True).astype(np.float32), (int(height / 4) | 1, 1))[0]
        xs = np.arange(len(inked)) + columns.start
        best = (inked + abs(xs - edge) / height).argmin()
        if shorter > _SPILL or inked[best] < 0.05:
            cuts.append(xs[best])
    return [_between(line, *ends) for ends in pairwise([*cuts, right])] if cuts[1:] else [line]


def _missed(strokes: Mask, taken: Mask, box: np.ndarray, lines: list[Line]) -> Iterator[Line]:
    """Ink of a character's size that no line holds, and that is level with some line."""
    ascent, descent = np.median([line[1:3] for line in lines], axis=0)
    height, (rows, columns) = ascent + descent, window_of(box)
    near = np.ones((3, round(0.5 * height) | 1), np.uint8)
    ink = cv2.morphologyEx(strokes[rows, columns].astype(np.uint8), cv2.MORPH_CLOSE, near)
    ends = np.vstack([line.baseline[[0, -1]] for line in lines])
    for left, top, wide, tall, _ in cv2.connectedComponentsWithStats(ink)[2][1:]:
        # What comes up to an edge is the end of a neighbour's word.
        is_inside = left > 0.15 * height and left + wide < ink.shape[1] - 0.15 * height
        left, base = left + columns.start, top + tall + rows.start
        is_level = (abs(ends[:, 1] - base) < _SAME_LEVEL * height).any()
        is_apart = taken[window_of((left, base - tall, left + wide, base))].mean() < 0.3
        if is_inside and is_level and is_apart and _LEAST_MARK * height < tall < 1.2 * height:
            xs = np.clip([left - 0.25 * height, left + wide + 0.25 * height], *box[::2])
            yield Line(np.column_stack([xs, [base, base]]), max(ascent, tall + 2), descent)


def _one_a_level(lines: list[Line]) -> list[Line]:
    """Join the pieces of a line."""
    joined: list[Line] = []
    for line in sorted(lines, key=lambda line: line.baseline[0, 0]):
        (x, y), height = line.baseline[0], line.height
        steps = [
            abs(one.baseline[-1, 1] - y) if one.baseline[-1, 0] < x + height else np.inf
            for one in joined
        ]
        if min(steps, default=np.inf) > _SAME_LEVEL * height:
            joined.append(line)
            continue
        before = joined[at := int(np.argmin(steps))]
        points = np.vstack([before.baseline, line.baseline])
        points = points[points[:, 0].argsort()]
        whole = max(before, line, key=lambda one: one.length)._replace(baseline=points)
        joined[at] = _between(whole, points[0, 0], points[-1, 0])
    return sorted(joined, key=lambda line: line.baseline[:, 1].mean())
