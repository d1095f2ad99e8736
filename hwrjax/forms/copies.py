"""Join the pages of each copy of a form. Only their order says which belong together."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import PurePath

from hwrjax.formats.images import file_and_page
from hwrjax.forms.form import Cell, FilledPage, Form, Record

Run = list[FilledPage]
"""Sheets that follow each other as the form's pages do, or a scan that failed."""
_OUT_OF_ORDER = (
    "the form, but the pages around it are out of order, so it was joined to none. Scan each "
    "copy's pages in their order."
)


def records_of(scans: Iterable[FilledPage], form: Form) -> Iterator[Record]:
    """Each copy under the name of its first page, with an error if any page is missing."""
    count = len(form.pages)
    if count == 1:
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
            if held and not run[0].error and (len(held) == 1 or _page(run[0]) == 0):
                yield from _apart((sheet for one in held for sheet in one), _OUT_OF_ORDER)
                held = []
            held.append(run)
        yield from (record for one in held for record in _joined(one, count))
        held, is_after_gap = [], len(run) < count and not run[0].error
        is_backward = is_after_gap and not number and _page(run[0]) > 0
    yield from (record for one in held for record in _joined(one, count))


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


def _joined(run: Run, count: int) -> Iterator[Record]:
    """A run that lacks a page may hold those of two copies, so its pages stay apart."""
    if run[0].error:
        yield from run[0].records()
        return
    if missing := sorted(set(range(count)) - set(map(_page, run))):
        yield from _apart(
            run,
            f"a copy whose page {missing[0] + 1} is missing, or it was scanned twice. Check the "
            "pile there.",
        )
        return
    singles, rows, before = dict[str, Cell](), [], Counter[str]()
    for sheet in run:
        for one in _records(sheet):
            if one.table and one.row:
                rows.append(replace(one, input=run[0].name, row=one.row + before[one.table]))
            else:
                singles |= one.cells
        before.update({x.place.table: x.place.row for x in sheet.cells if x.place.table})  # type: ignore[misc]
    yield from [Record(input=run[0].name, cells=singles)] * bool(singles) + rows
