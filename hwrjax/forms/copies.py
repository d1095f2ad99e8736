"""Join the pages of each copy of a form. Only their order says which belong together."""

from collections import Counter
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from itertools import chain, dropwhile, groupby, islice
from pathlib import PurePath
from typing import TypeVar

import numpy as np

from hwrjax.formats.images import (
    Source,
    count_pages,
    file_and_page,
    files_below,
    is_image,
    sources_of,
)
from hwrjax.forms.cells import CutCell
from hwrjax.forms.form import (
    FilledPage,
    Form,
    Place,
    ReadCell,
    Record,
    name_of_copy,
    scan_and_copy,
)

AnyCell = TypeVar("AnyCell", CutCell, ReadCell)
Run = list[FilledPage]
"""Sheets that follow each other as the form's pages do, or a scan that failed."""
_OUT_OF_ORDER = (
    "the form, but the pages around it are out of order, so it was joined to none. Scan each "
    "copy's pages in their order."
)


def records_of(scans: Iterable[FilledPage], form: Form) -> Iterator[Record]:
    """Each copy under the name of its first page, with an error if any page is missing."""
    wanted = _with_boxes(form)
    if (count := len(wanted)) == 1:
        yield from (record for scan in scans for record in scan.records())
        return
    held = list[Run]()
    is_after_gap = is_backward = False
    for number, run in enumerate(_runs(scans)):
        if len(run) == count:
            held.append(run)
            if is_backward or (is_after_gap and len(held) == 1):
                continue
        else:
            # Between two gaps it may be the end of one copy and the start of another, as in a pile
            # with all the fronts first. So may each run of a pile that begins with a back.
            if held and not run[0].error and (len(held) == 1 or _page(run[0]) == wanted[0]):
                yield from _apart((sheet for one in held for sheet in one), _OUT_OF_ORDER)
                held = []
            held.append(run)
        yield from (record for one in held for record in _joined(one, wanted))
        held, is_after_gap = [], len(run) < count and not run[0].error
        is_backward = is_after_gap and not number and _page(run[0]) > wanted[0]
    yield from (record for one in held for record in _joined(one, wanted))


def _runs(scans: Iterable[FilledPage]) -> Iterator[Run]:
    run, source = list[FilledPage](), None
    for scan in scans:
        file = PurePath(file_and_page(scan.name)[0])
        # A file of several pages, or a folder of single ones, holds whole copies.
        earlier, source = source, file.parent if file == PurePath(scan.name) else file
        if run and (scan.error or source != earlier):
            yield run
            run = []
        if scan.error:
            yield [scan]
        for sheet in scan.copies():
            if run and _page(sheet) <= _page(run[-1]):
                yield run
                run = []
            run.append(sheet)
    yield from [run] if run else ()


def _page(sheet: FilledPage) -> int:
    return sheet.cells[0].page if sheet.cells else 0


def _records(sheet: FilledPage) -> list[Record]:
    return sheet._replace(cells=[cell._replace(copy=0) for cell in sheet.cells]).records()


def _apart(sheets: Iterable[FilledPage], whose: str) -> Iterator[Record]:
    """Each sheet by itself, with an error that says of what it is a page."""
    for sheet in sheets:
        yield from _records(sheet)
        yield Record(input=sheet.name, error=f"{sheet.name}: is page {_page(sheet) + 1} of {whose}")


def _joined(run: Run, wanted: list[int]) -> Iterator[Record]:
    """A run that lacks a page may hold those of two copies, so its pages stay apart."""
    if run[0].error:
        yield from run[0].records()
        return
    if missing := sorted(set(wanted) - set(map(_page, run))):
        yield from _apart(
            run,
            f"a copy whose page {missing[0] + 1} is missing, or it was scanned twice. Check the "
            "pile there.",
        )
        return
    before, cells = Counter[str](), []
    for sheet in run:
        for place, cell in _counted_on(sheet.cells, before).items():
            corners = np.multiply(cell.corners, sheet.file_scale).tolist()
            cells.append(cell._replace(place=place, corners=corners, copy=0))
    cells.sort(key=lambda cell: cell.place.table is not None)
    yield from FilledPage(run[0].name, "", cells, []).records()


def sheets_of_copy(
    first: Source,
    form: Form,
    cells_on: Callable[[Source], Sequence[AnyCell]],
    known: Container[str],
) -> Iterator[tuple[Source, dict[Place, AnyCell]]]:
    """The scans of the copy that a record's `input` names, with their cells by their places in it.

    It ends before any sheet that is `known` to begin another.
    """
    name, start = scan_and_copy(first.name)
    wanted, before, last = _with_boxes(form), Counter[str](), -1
    # Each of its sheets may have a blank back.
    for scan in islice(chain([first._replace(name=name)], _scans_after(name)), 2 * len(form.pages)):
        for copy, group in groupby(cells_on(scan), lambda cell: cell.copy):
            if last < 0 and copy < start:
                continue
            cells = list(group)
            if cells[0].page <= last or (last >= 0 and name_of_copy(scan.name, copy) in known):
                return
            yield scan, _counted_on(cells, before)
            if (last := cells[0].page) == wanted[-1]:
                return
        if last < 0:
            return


def _counted_on(cells: Sequence[AnyCell], before: Counter[str]) -> dict[Place, AnyCell]:
    """A sheet's cells, with their rows counted on from those `before`, to which they are added."""
    placed = {
        Place(table, row and row + before[table or ""], name): cell
        for cell in cells
        for table, row, name in [cell.place]
    }
    before |= Counter({table: row for table, row, _ in placed if table and row})  # type: ignore[arg-type]
    return placed


def _scans_after(name: str) -> Iterator[Source]:
    """The file's further pages, or if it has only one, the files that follow it in its folder."""
    file, page = file_and_page(name)
    if count_pages(file) > 1:
        return islice(sources_of(file), page + 1, None)
    beside = (one for one in files_below(file.parent) if one.parent == file.parent)
    later = islice(dropwhile(file.__ne__, beside), 1, None)
    return sources_of(one for one in later if is_image(one))


def _with_boxes(form: Form) -> list[int]:
    """A page of terms is passed over, and nothing is lost without it."""
    return [number for number, page in enumerate(form.pages) if page.all_fields]
