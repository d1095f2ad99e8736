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
    CutCell,
    combed,
    emptiness,
    rough_crops,
    with_dittos,
    written_in,
)
from hwrjax.forms.form import Field, Form, Place, Table
from hwrjax.forms.leaves import Spread
from hwrjax.forms.marks import patch_of
from hwrjax.forms.owners import TALLEST_LINE, Boxes, following_writing, owners_of
from hwrjax.forms.rows import found_rows
from hwrjax.forms.scans import sheets_on, without_streaks
from hwrjax.forms.surroundings import Surroundings
from hwrjax.forms.template import (
    LEVEL,
    Marks,
    Template,
    Warp,
    corners_of,
    grey_of,
    grown,
    runs_of,
    window_of,
)
from hwrjax.forms.writing import Eraser, Writing
from hwrjax.line_finder.maps import LineFinder, line_finder

_OWN_IMAGE = "is the form's own image, so its smallest writing may have been taken for print"
_OTHER_PRINT = "The print around it is not that of the form"
_MOST_UNSEEN, _MOST_OTHER_PRINT, _FILLED = 0.25, 0.4, 0.004
_SEEN = 0.6
"""The share of a box that must be in the picture."""


def finder_for(form: Form) -> LineFinder | None:
    """Only a table whose rows are to be found needs one."""
    return line_finder() if any(table.rows is None for table in form.all_tables) else None


class Cutter:
    """Holds what the form's images show, for any number of scans."""

    def __init__(self, form: Form, finder: LineFinder | None = None) -> None:
        finder = finder or finder_for(form)
        self._templates = [Template(page) for page in form.pages]
        self._spreads = [Spread(page) for page in form.pages]
        self._pages = {
            number: _PageCutter(page, self._templates[number], finder)
            for number, page in enumerate(form.pages)
            if page.all_fields
        }

    def __call__(self, pixels: Pixels, name: str) -> tuple[list[CutCell], list[str]]:
        """Each sheet's single fields and then its tables, and remarks on what was guessed."""
        grey, cells = grey_of(pixels), list[CutCell]()
        try:
            sheets = sheets_on(self._templates, self._spreads, grey)
        except HwrjaxError as error:
            raise HwrjaxError(f"{name}: {error}") from error
        remarks, clean = ["is blank, and was passed over"] * (not sheets), without_streaks(grey)
        for copy, (page, warp, _) in enumerate(sheets):
            if not (cutter := self._pages.get(page)):
                continue
            laid = warp.laid(grey)
            if clean is not grey:
                laid = _with_rules(warp.laid(clean), laid, self._templates[page])
            own, guesses = cutter(pixels, laid, warp, name)
            cells += [cell._replace(copy=copy, page=page) for cell in own]
            remarks += guesses
        return cells, remarks


class _PageCutter:
    def __init__(self, form: Form, template: Template, finder: LineFinder | None) -> None:
        self._form, self._template, self._finder = form, template, finder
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
        inner = ~grown(~template.answers, 12) & ~grown(template.rules[0] | template.rules[1], 4)
        is_filled = (template.marks[inner] > 60).sum() > _FILLED * inner.sum()
        self._surroundings = Surroundings(template, is_filled and bool(form.tables))

    def __call__(
        self, pixels: Pixels, laid: Marks, warp: Warp, name: str
    ) -> tuple[list[CutCell], list[str]]:
        writing, differs = self._eraser(laid), self._surroundings.differing(laid)
        remarks, cells = [_OWN_IMAGE] * bool(writing.is_guessed), []
        for cell in with_dittos(self._cells(pixels, writing, self._fixed(writing), warp, name)):
            box, scale = cell.box, self._template.scale
            own_box = None if self._form.is_found(cell.field) else box
            if self._surroundings.is_near(differs, own_box, np.multiply(cell.field.box, scale)):
                cell = cell._replace(doubt=_OTHER_PRINT)
            boxes = [np.multiply(own, scale) for _, own in cell.field.options]
            boxes += [box] * cell.field.tick
            patches = tuple(patch_of(self._template.grey, laid, own) for own in boxes)
            cells.append(cell._replace(patches=patches))
        corners = warp(np.reshape([cell.corners for cell in cells], (-1, 2))).reshape(-1, 4, 2)
        size = np.array(pixels.shape[1::-1])
        cells = [
            cell._replace(corners=own, is_seen=_is_seen(own, size))
            for cell, own in zip(cells, corners, strict=True)
        ]
        if others := [cell.place for cell in cells if cell.doubt == _OTHER_PRINT and cell.is_seen]:
            remarks.append(
                f"has other print than the form around {len(others)} of its boxes, such as "
                f"{others[0]}, so those are rejected. Check that it is the same revision"
            )
        elif self._surroundings.share(differs) > _MOST_OTHER_PRINT:
            remarks.append("has the form's rules but another print. Check that it is the same form")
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

    def _fixed(self, writing: Writing) -> Iterator[list[CutCell]]:
        """The cells of each of `_columns`, on the canvas, and with no table and no row yet."""
        moved = np.vstack([following_writing(writing.strokes, own) for _, own in self._columns])
        owners = owners_of(writing.strokes, moved, self._eraser.printed)
        windows = enumerate(scipy.ndimage.find_objects(owners.clip(0), len(moved)), 1)
        for field, boxes in self._columns:
            cells = []
            for box, (number, window) in zip(boxes, windows, strict=False):
                cell = CutCell(Place(None, None, field.name), field, corners_of(box), box)
                if field.tick or field.options:
                    cells.append(cell)
                    continue
                around, lines = written_in(writing, owners, number, window, moved[number - 1])
                if not lines:
                    view = window_of(moved[number - 1])
                    taken = (owners[view] != 0) & (owners[view] != number)
                    marks = writing.marks[view] * ~grown(self._eraser.printed[view], 3)
                    cell = cell._replace(empty=emptiness(marks, taken))
                elif field.comb:
                    cell = combed(cell._replace(lines=lines), owners[window_of(box)] == number)
                else:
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
        return cells or [self._no_row()]

    def _no_row(self) -> CutCell:
        """An empty cell before the first row, or a page with no writing would count as missing."""
        table = self._form.tables[0]
        column = table.columns[0]._replace(tick=False)
        box = np.multiply(column.box, self._template.scale)
        return CutCell(Place(table.name, 0, column.name), column, corners_of(box), box)


def _is_seen(corners: np.ndarray, size: np.ndarray) -> bool:
    across, down = np.meshgrid(*[np.linspace(0.05, 0.95, 6)] * 2)
    first, second, _, last = corners
    points = first + across[..., None] * (second - first) + down[..., None] * (last - first)
    return ((points >= 0) & (points < size)).all(-1).mean() >= _SEEN


def _with_rules(clean: Marks, laid: Marks, template: Template) -> Marks:
    """A rule that runs through a whole picture has been taken for a streak, and comes back."""
    for direction, rules in enumerate(template.rules):
        erased = (cv2.subtract(clean, laid) > 4) & grown(rules, 14)
        along = runs_of(erased.view(np.uint8), direction, 61) > 0
        clean = np.where(grown(along, 6), laid, clean)
    return clean
