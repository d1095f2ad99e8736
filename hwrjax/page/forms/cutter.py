"""From a page to the cells of its form."""

from collections import Counter
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import scipy

from hwrjax.errors import HwrjaxError
from hwrjax.io.forms.form import Field, Form, Place, Table
from hwrjax.io.images.pixels import Pixels
from hwrjax.page.forms.cells import CutCell, rough_crops, written_in
from hwrjax.page.forms.found_rows import found_rows
from hwrjax.page.forms.marks import LEVEL, Marks, grey_of, window_of
from hwrjax.page.forms.ownership import TALLEST_LINE, Boxes, following_writing, owners_of
from hwrjax.page.forms.registration import register
from hwrjax.page.forms.template import Template
from hwrjax.page.forms.ticks import TickBox
from hwrjax.page.forms.warps import Warp, corners_of
from hwrjax.page.forms.writing import Eraser, Writing
from hwrjax.page.line_finders import LineFinder, line_finder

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
