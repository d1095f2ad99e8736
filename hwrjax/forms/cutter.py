"""From a page to the cells of its form."""

from collections import Counter
from collections.abc import Iterator
from itertools import pairwise

import cv2
import numpy as np
import scipy

from hwrjax.errors import HwrjaxError
from hwrjax.formats.images import Pixels
from hwrjax.forms.cells import (
    TALLEST_LINE,
    Boxes,
    CutCell,
    following_writing,
    owners_of,
    rough_crops,
    written_in,
)
from hwrjax.forms.form import Field, Form, Place, Table
from hwrjax.forms.registration import register
from hwrjax.forms.template import LEVEL, Marks, Mask, Template, Warp, corners_of, grey_of, window_of
from hwrjax.forms.writing import Eraser, TickBox, Writing
from hwrjax.line_finder.finder import find_lines
from hwrjax.line_finder.lines import Line, covered_by, cut_strip
from hwrjax.line_finder.maps import LineFinder, line_finder

_OWN_IMAGE = "is the form's own image, so its smallest writing may have been taken for print"
_MOST_UNSEEN = 0.25
_SEEN = 0.6
"""The share of a box that must be in the picture."""


def finder_for(form: Form) -> LineFinder | None:
    """Only a table whose rows are to be found needs one."""
    return line_finder() if any(table.rows is None for table in form.tables) else None


class Cutter:
    """Holds what the form's image shows, for any number of pages."""

    def __init__(self, form: Form, finder: LineFinder | None = None) -> None:
        self._finder = finder or finder_for(form)
        self._form, self._template = form, Template(form)
        scale = self._template.scale
        # Each field, and each column of fixed rows, with its boxes from the top.
        self._columns: list[tuple[Field, Boxes]] = [
            (field, np.multiply([field.box], scale)) for field in form.fields
        ]
        for table in form.tables:
            self._columns += [(one, self._rows(table, one)) for one in table.columns if table.rows]
        boxed, unruled = np.zeros((2, *self._template.grey.shape), bool)
        for _, boxes in self._columns:
            left, top, right, bottom = *boxes[0, :2], *boxes[-1, 2:]
            boxed[window_of((left, top, right + 3 * TALLEST_LINE, bottom), TALLEST_LINE)] = True
        for table in form.tables:
            unruled[window_of(np.multiply(table.box, scale), 8)] |= table.rows is None
        self._eraser = Eraser(self._template, boxed | unruled, boxed & ~unruled)
        self._ticks = {
            tuple(box): TickBox(self._template, box)
            for field, boxes in self._columns
            if field.tick
            for box in boxes
        }

    def __call__(self, pixels: Pixels, name: str) -> tuple[list[CutCell], list[str]]:
        """The single fields and then the tables row by row, and remarks on what was guessed."""
        grey = grey_of(pixels)
        try:
            warp, remarks = register(self._template, grey)
        except HwrjaxError as error:
            raise HwrjaxError(f"{name}: {error}") from error
        writing = self._eraser(laid := warp.laid(grey))
        remarks += [_OWN_IMAGE] * bool(writing.is_guessed)
        cells = self._cells(pixels, writing, self._fixed(laid, writing), warp, name)
        size = np.array(grey.shape[::-1])
        cells = [cell._replace(is_seen=_is_seen(cell.corners, size)) for cell in cells]
        unseen = [cell.place for cell in cells if not cell.is_seen]
        if len(unseen) > _MOST_UNSEEN * len(cells):
            raise HwrjaxError(f"{name}: shows only a part of the form. Scan the whole sheet.")
        if unseen:
            remarks.append(f"its picture cuts off {len(unseen)} of the boxes, such as {unseen[0]}")
        return cells, remarks

    def _rows(self, table: Table, column: Field) -> Boxes:
        """Of even height, unless the form has a rule close by."""
        assert table.rows
        left, top, right, bottom = np.multiply(column.box, self._template.scale)
        edges, reach = np.linspace(top, bottom, table.rows + 1), 0.3 * (bottom - top) / table.rows
        ruled = [self._template.nearest_rule(LEVEL, at, (left, right), reach) for at in edges]
        # Lines to write on need not be the rows' edges.
        edges = np.array(ruled) if np.mean(ruled != edges) > 0.7 else edges
        return np.array([(left, upper, right, lower) for upper, lower in pairwise(edges)])

    def _fixed(self, laid: Marks, writing: Writing) -> Iterator[list[CutCell]]:
        """The cells of each of `_columns`, on the canvas, and with no table and no row yet."""
        moved = np.vstack([following_writing(writing.strokes, own) for _, own in self._columns])
        owners = owners_of(writing.strokes, moved, self._eraser.printed)
        windows = enumerate(scipy.ndimage.find_objects(owners.clip(0), len(moved)), 1)
        for field, boxes in self._columns:
            cells = []
            for box, (number, window) in zip(boxes, windows, strict=False):
                cell = CutCell(Place(None, None, field.name), field, corners_of(box))
                if field.tick:
                    cells.append(cell._replace(ticked=self._ticks[tuple(box)](laid)))
                    continue
                around, lines = written_in(writing, owners, number, window, moved[number - 1])
                if lines:
                    rough = rough_crops(writing, owners, number, moved, around)
                    cell = cell._replace(corners=corners_of(around), lines=lines, other_crops=rough)
                cells.append(cell)
            yield cells

    def _cells(
        self,
        pixels: Pixels,
        writing: Writing,
        fixed: Iterator[list[CutCell]],
        warp: Warp,
        name: str,
    ) -> list[CutCell]:
        cells, counts = [next(fixed)[0] for _ in self._form.fields], Counter[str]()
        for table in self._form.tables:
            if table.rows:
                rows: list = list(zip(*[next(fixed) for _ in table.columns], strict=True))
            else:
                assert self._finder
                scale, strokes = self._template.scale, writing.strokes
                rows = found_rows(table, scale, strokes, pixels, warp, self._finder, name)
            for number, row in enumerate(rows, counts[table.name] + 1):
                cells += [
                    one._replace(place=Place(table.name, number, one.field.name)) for one in row
                ]
            counts[table.name] += len(rows)
        corners = warp(np.reshape([cell.corners for cell in cells], (-1, 2))).reshape(-1, 4, 2)
        return [cell._replace(corners=own) for cell, own in zip(cells, corners, strict=True)]


def _is_seen(corners: np.ndarray, size: np.ndarray) -> bool:
    across, down = np.meshgrid(*[np.linspace(0.05, 0.95, 6)] * 2)
    first, second, _, last = corners
    points = first + across[..., None] * (second - first) + down[..., None] * (last - first)
    return ((points >= 0) & (points < size)).all(-1).mean() >= _SEEN


# The rows of a table that has none printed: find its lines, and gather them into records.


_MARGIN, _MOST_ZOOM = 40, 2
_SAME_LEVEL = 0.4
"""In heights of a line."""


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
    records = []
    for top, bottom in pairwise(edges):
        own = [
            [line for line, level in zip(*column, strict=True) if top <= level < bottom]
            for column in zip(lines, levels, strict=True)
        ]
        outlines = np.vstack([line.outline for cell in own for line in cell])
        cells = []
        for column, box, cell in zip(table.columns, boxes, own, strict=True):
            points = np.vstack([line.outline for line in cell]) if cell else outlines
            xs = np.r_[box[::2], points[:, 0] if cell else []]
            around = xs.min(), points[:, 1].min(), xs.max(), points[:, 1].max()
            strips = tuple(cut_strip(laid, one.moved(np.eye(2, 3) * zoom)).pixels for one in cell)
            ticked = _ticked(strokes[window_of(around, -4)], height) if column.tick else None
            place = Place(None, None, column.name)
            cells.append(CutCell(place, column, corners_of(around), strips, ticked))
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


def _ticked(strokes: Mask, height: float) -> float:
    if not strokes.any():
        return 0.01
    sides = cv2.connectedComponentsWithStats(strokes.astype(np.uint8))[2][1:, 2:4]
    return float(np.clip(sides.min(1).max() / (0.5 * height), 0.01, 0.99))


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
