"""The rows of a table that has none printed: find its lines, and gather them into records."""

from collections.abc import Iterator
from itertools import pairwise

import cv2
import numpy as np

from hwrjax.formats.images import Pixels
from hwrjax.forms.cells import (
    CutCell,
    emptiness,
)
from hwrjax.forms.form import Place, Table
from hwrjax.forms.owners import Boxes
from hwrjax.forms.template import Mask, Warp, corners_of, window_of
from hwrjax.line_finder.finder import find_lines
from hwrjax.line_finder.lines import Line, covered_by, cut_strip
from hwrjax.line_finder.maps import LineFinder

_MARGIN, _MOST_ZOOM = 40, 2
_SAME_LEVEL, _BETWEEN = 0.4, 0.12
"""In heights of a line. What stands so close to the edge between two records is doubtful."""


def found_rows(
    table: Table,
    scale: float,
    strokes: Mask,
    pixels: Pixels,
    warp: Warp,
    finder: LineFinder,
    name: str,
) -> list[list[CutCell]]:
    """Each record's cells, on the canvas and with no table and no row yet.

    Args:
        scale: The canvas's pixels to one of the form's image's.
        strokes: The page's writing on the canvas.
    """
    zoom = float(np.clip(warp.zoom, 1, _MOST_ZOOM))
    laid, boxes = warp.laid(pixels, zoom), np.array([one.box for one in table.columns]) * scale
    rows, columns = window_of(np.multiply(table.box, scale * zoom), _MARGIN * zoom)
    to_canvas = np.array([[1, 0, columns.start], [0, 1, rows.start]]) / zoom
    found = find_lines(np.ascontiguousarray(laid[rows, columns]), finder, name)
    lines = in_columns([line.moved(to_canvas) for line in found], boxes, strokes)
    lines = [[] if column.tick else own for column, own in zip(table.columns, lines, strict=True)]
    if not any(lines):
        return []
    height = float(np.median([line.height for own in lines for line in own]))
    levels = _levels(lines, height)
    leading = [own for column, own in zip(table.columns, levels, strict=True) if column.starts_row]
    edges = _row_edges(np.concatenate(leading or levels), np.concatenate(levels), height)
    records, taken = [], covered_by([line for own in lines for line in own], strokes.shape)
    numbers, doubted = zip(*(_records_of(own, edges, height) for own in levels), strict=True)
    for record in range(len(edges) - 1):
        own = [
            [line for line, number in zip(*column, strict=True) if number == record]
            for column in zip(lines, numbers, strict=True)
        ]
        outlines = np.vstack([line.outline for cell in own for line in cell])
        cells = []
        for column, box, cell, unsure in zip(table.columns, boxes, own, doubted, strict=True):
            points = np.vstack([line.outline for line in cell]) if cell else outlines
            xs = np.r_[box[::2], points[:, 0] if cell else []]
            around = xs.min(), points[:, 1].min(), xs.max(), points[:, 1].max()
            strips = tuple(cut_strip(laid, one.moved(np.eye(2, 3) * zoom)).pixels for one in cell)
            place, view = Place(None, None, column.name), window_of(around)
            row = np.array([box[0], around[1], box[2], max(around[3], around[1] + 4)])
            empty = 1.0 if cell else emptiness(255 * strokes[view].view(np.uint8), taken[view])
            doubt = "It may belong to the record above or below" * (record in unsure)
            cells.append(
                CutCell(place, column, corners_of(around), row, strips, empty=empty, doubt=doubt)
            )
        records.append(cells)
    return records


def _levels(lines: list[list[Line]], height: float) -> list[np.ndarray]:
    """How far down each line stands, once the slope that the long ones share is taken out."""
    runs = [one.baseline[-1] - one.baseline[0] for own in lines for one in own]
    slopes = [down / across for across, down in runs if across > 6 * height]
    slope = np.median(slopes) if len(slopes) > 2 else 0
    middles = [np.reshape([one.baseline.mean(0) for one in own], (-1, 2)) for own in lines]
    return [own @ [-slope, 1] for own in middles]


def _row_edges(starts: np.ndarray, levels: np.ndarray, height: float) -> list[float]:
    """What stands above the first start goes on from the page before, and is a row too."""
    starts = np.sort(starts)
    starts = starts[np.diff(starts, prepend=-np.inf) > _SAME_LEVEL * height]
    edges = [*(starts - _SAME_LEVEL * height), np.inf]
    return [-np.inf] * bool(levels.min() < edges[0]) + edges


def _records_of(
    levels: np.ndarray, edges: list[float], height: float
) -> tuple[np.ndarray, set[int]]:
    """The record of each of a column's lines, and the records in which that is doubtful."""
    numbers, sides = np.searchsorted(edges, levels, "right") - 1, np.array(edges)
    near = np.flatnonzero((abs(levels[:, None] - sides) < _BETWEEN * height).any(0))
    doubted = {*near.tolist(), *(near - 1).tolist()}
    is_on_top = levels - sides[numbers] < 2 * _SAME_LEVEL * height
    # A fee stands on its record's last line, so one more on the next line has only sunk.
    if 2 * is_on_top.sum() < len(set(numbers)):
        for at in np.flatnonzero(is_on_top & (numbers > 0)):
            if (numbers == numbers[at]).sum() > 1 and numbers[at] - 1 not in numbers:
                doubted |= {int(numbers[at]), int(numbers[at]) - 1}
                numbers[at] -= 1
    return numbers, doubted


# Give the finder's lines to a table's columns, and add the short ones that it missed.


_SPILL, _LEAST_PIECE, _SEARCH = 3.0, 0.5, 0.6
"""In heights of a line: how far writing runs over into the next column and is still one line,
the shortest part of it that may be cut off, and how far from the column's edge that may be."""
_SAME_BASELINE, _LEAST_MARK = 0.35, 0.25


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
        is_level = (abs(ends[:, 1] - base) < _SAME_BASELINE * height).any()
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
        if min(steps, default=np.inf) > _SAME_BASELINE * height:
            joined.append(line)
            continue
        before = joined[at := int(np.argmin(steps))]
        points = np.vstack([before.baseline, line.baseline])
        points = points[points[:, 0].argsort()]
        whole = max(before, line, key=lambda one: one.length)._replace(baseline=points)
        joined[at] = _between(whole, points[0, 0], points[-1, 0])
    return sorted(joined, key=lambda line: line.baseline[:, 1].mean())
