"""A spreadsheet that grows as pages are read, and the journal from which a batch can go on."""

import io
import json
import os
import re
import tempfile
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple
from zipfile import ZipFile

from lxml import etree

from hwrjax.errors import HwrjaxError, warn
from hwrjax.formats.exports import Edit
from hwrjax.formats.images import file_and_page
from hwrjax.formats.printing import csv_line, json_line
from hwrjax.formats.tabular import read_json_rows, read_table
from hwrjax.forms.copies import records_of
from hwrjax.forms.form import Cell, FilledPage, Form, Place, Record
from hwrjax.limits import MAX_SHEET_ROWS
from hwrjax.review.edits import EditedLine, Work, unplaced
from hwrjax.storage.outputs import Output, digest_of, path_from, real_path, sole_writer
from hwrjax.text import xml_safe

_KINDS = {".xlsx": "xlsx", ".csv": "csv", ".json": "json", ".jsonl": "json"}
_GROWTH = 1.1
"""The file is written anew whenever it has grown by so much, which takes linear time."""


class _Listed(NamedTuple):
    """A page that has rows in the file.

    Attributes:
        file: The way to its scan from the spreadsheet's folder, or None for an image in memory.
        offset: Of its reading in the journal.
        sure: The confidence below which its cells are marked as doubtful.
    """

    name: str
    file: str | None
    ink: str
    offset: int | None
    sure: float
    error: str | None = None

    @property
    def place(self) -> tuple[str, int]:
        return self.file or self.ink, file_and_page(self.name)[1]


class OutFile(ExitStack):
    """Use it in a `with` block, whose end writes the file for the last time.

    A hidden journal beside the file has a line for each reading of a page, for each correction, and
    for each version of the file with the pages in it. A run replaces the rows of the pages that it
    reads, and keeps all others. `settings` stands for all that a reading depends on besides the
    pixels.
    """

    def __init__(self, path: Path, form: Form, sure: float, settings: str) -> None:
        super().__init__()
        if path.suffix.lower() not in _KINDS:
            raise HwrjaxError(f"{path}: is of no known kind. End its name in .xlsx, .csv or .json.")
        self._path, self._form, self._sure, self._settings = path, form, sure, settings
        self._folder, self._kind = real_path(path).parent, _KINDS[path.suffix.lower()]
        self._journal = self._folder / f".{real_path(path).name}.hwrjax"
        self._offsets, self._work = dict[str, int](), dict[str, Work]()
        self._versions = versions = set[str]()
        self._output = Output("a file that extract wrote", lambda _: self._digest() in versions)
        self._read, self._written, self._has_news = list[_Listed](), 0, False
        with ExitStack() as stack:
            stack.enter_context(sole_writer(path, Path(f"{self._journal}.lock"), wait=True))
            self._earlier = self._read_journal()
            self._output.check(path)
            self.push(stack.pop_all())
        self.push(self._finish)

    @property
    def has_pages(self) -> bool:
        """Whether there is anything to recall."""
        return bool(self._offsets)

    def recall(self, name: str, ink: str) -> FilledPage | None:
        """The page as it was read before, if that was with the same pixels and settings."""
        return self._page_at(self._offsets[ink], name) if ink in self._offsets else None

    def work_on(self, ink: str) -> Work:
        """The corrections that it remembers of a page, under any version of the form."""
        return self._work.get(ink, Work())

    def add(self, page: FilledPage, work: Work) -> None:
        """Keep a page as it was read, and put its corrected records into the file."""
        is_new = page.error is None and page.ink not in self._offsets
        self._has_news |= is_new
        if is_new:
            self._offsets[page.ink] = self._append(page._asdict() | {"settings": self._settings})
        earlier = self.work_on(page.ink)
        if (fields := (work := unplaced(earlier, work)).as_json()) != earlier.as_json():
            self._append({"work": {page.ink: fields}})
            self._work[page.ink] = work
        offset, file = self._offsets.get(page.ink), self._file_of(page.name)
        self._read.append(_Listed(page.name, file, page.ink, offset, self._sure, page.error))
        if is_new and len(self._earlier) + len(self._read) >= _GROWTH * self._written:
            self._write()

    def _finish(self, error: type[BaseException] | None, *_: Any) -> None:
        is_fruitless = self._path.exists() and all(one.error for one in self._read)
        if self._read and not is_fruitless and (error is None or self._has_news):
            self._write()
        inks = {one.place: one.ink for one in self._earlier if not one.error}
        if other := [x for x in self._read if x.ink and inks.get(x.place, x.ink) != x.ink]:
            warn(
                f"{self._path}: {len(other):,} scans, such as {other[0].name}, have changed since "
                "they were read, so their new rows have taken the place of the old."
            )

    def _write(self) -> None:
        listed = self._merged()
        self._written = len(self._earlier) + len(self._read)
        # The form may have lost a field since an earlier page was read.
        kept = set(listed).difference(self._read)
        others = (
            cell.place for one in listed if one in kept for cell in self._corrected(one).cells
        )
        sheet = Sheet(self._form, {place._replace(row=None): None for place in others})
        joined = records_of(map(self._corrected, listed), self._form)
        sure = {one.name: one.sure for one in listed}
        records = ((one, sure.get(one.input, self._sure)) for one in joined)
        with self._output.write(self._path) as file:
            sheet.write(file, records, self._kind)
            self._append({"version": (version := digest_of(file)), "pages": listed})
            self._versions.add(version)

    def _merged(self) -> list[_Listed]:
        """Pages that are read again take their old places in turn, and new ones go with them."""
        places = {one.place: at for at, one in enumerate(self._earlier)}
        inks: dict[str, list[int]] = {}
        for at, one in enumerate(self._earlier):
            inks.setdefault(one.ink, []).append(at)
        replaced, runs = set[int](), [list[_Listed]()]
        for one in self._read:
            olds = {places[one.place]} if one.place in places else set()
            if one.error and any(not self._earlier[at].error for at in olds):
                continue
            # The same pixels have been moved, to another name or within their document.
            for at in inks.get(one.ink, ()) if one.ink else ():
                if self._earlier[at].file == one.file or self._is_gone(self._earlier[at]):
                    olds.add(at)
            runs[-1].append(one)
            runs += [[] for _ in olds - replaced]
            replaced |= olds
        merged, turns = list[_Listed](), iter(runs)
        for at, one in enumerate(self._earlier):
            if at in replaced:
                merged += next(turns)
            elif not (one.error and self._is_gone(one)):
                merged.append(one)
        return merged + next(turns)

    def _corrected(self, one: _Listed) -> FilledPage:
        if one.offset is None:
            return FilledPage(one.name, "", [], [], error=one.error)
        return self._page_at(one.offset, one.name).corrected(self.work_on(one.ink))

    def _page_at(self, offset: int, name: str) -> FilledPage:
        with self._journal.open("rb") as journal:
            journal.seek(offset)
            return FilledPage.from_json(json.loads(journal.readline()), name)

    def _file_of(self, name: str) -> str | None:
        file = file_and_page(name)[0]
        return path_from(self._folder, file) if os.path.lexists(file) else None

    def _is_gone(self, one: _Listed) -> bool:
        return one.file is None or not os.path.lexists(self._folder / one.file)

    def _digest(self) -> str | None:
        with suppress(OSError):
            if self._path.is_file():
                with self._path.open("rb") as file:
                    return digest_of(file)
        return None

    def _read_journal(self) -> list[_Listed]:
        """Returns the pages of the version that is on the disk."""
        digest, listed, readings = self._digest(), list[_Listed](), dict[int, _Listed]()
        by_cell: dict[str, Edit] = {}
        for offset, entry in self._entries():
            with suppress(ValueError, LookupError, TypeError, AttributeError):
                by_cell |= {ink: Edit(*one) for ink, one in entry.get("edits", {}).items()}
                self._work |= {ink: Work.from_json(x) for ink, x in entry.get("work", {}).items()}
                if "cells" in entry:
                    page = FilledPage.from_json(entry, entry["name"])
                    is_alike = entry["settings"] == self._settings
                    sure = self._sure if is_alike else SURE
                    readings[offset] = _Listed(page.name, None, page.ink, offset, sure)
                    self._offsets |= {page.ink: offset} if is_alike else {}
                if digest and entry.get("version") == digest:
                    if "pages" in entry:
                        listed = [_Listed(*one) for one in entry["pages"]]
                    else:
                        listed = self._listed_by_name(list(readings.values()))
                    # Rows that cannot be made again are a person's own.
                    if all(one.offset is None or one.offset in readings for one in listed):
                        self._versions.add(digest)
        # Release 0.3 kept a correction under the name of its cell.
        for page in (self._page_at(offset, "") for offset in readings if by_cell):
            edits = [EditedLine(x.line, by_cell.get(x.ink(page.ink))) for x in page.cells]
            self._work[page.ink] = unplaced(Work(edits), self.work_on(page.ink))
        return listed

    def _listed_by_name(self, readings: list[_Listed]) -> list[_Listed]:
        """Release 0.3 listed no pages. Where a scan had been renamed, all are taken to be there."""
        if self._kind == "json":
            names = {row["input"] for _, row in read_json_rows(self._path) if "cells" in row}
        else:
            header, *rows = read_table(self._path)
            names = {row.cell(0) for row in rows if len(row.cells) < len(header.cells)}
        latest = {one.name: one._replace(file=self._file_of(one.name)) for one in readings}
        return [x for x in latest.values() if x.name in names or not names <= latest.keys()]

    def _entries(self) -> Iterator[tuple[int, Any]]:
        with suppress(OSError), self._journal.open("rb") as journal:
            offset = 0
            for line in journal:
                # A stop may have cut a line short.
                with suppress(ValueError):
                    yield offset, json.loads(line)
                offset += len(line)

    def _append(self, entry: dict[str, Any]) -> int:
        """Returns where the entry starts."""
        try:
            with self._journal.open("ab") as journal:
                # It holds all that the spreadsheet does, so it is no more widely readable.
                with suppress(OSError):
                    self._journal.chmod(self._path.stat().st_mode & 0o666 | 0o600)
                offset = journal.tell() + 1
                journal.write(b"\n" + json.dumps(entry, separators=(",", ":")).encode())
                journal.flush()
                os.fsync(journal.fileno())
        except OSError as error:
            raise HwrjaxError(
                f"{self._journal}: cannot be written ({error.strerror}). Free some space, and run "
                "the same command again."
            ) from error
        return offset


# Records as JSON lines, CSV or a workbook. A spreadsheet is laid out as a form's truth is.


SURE = 0.8
"""Where no error rate was asked for, a cell with less confidence is doubtful."""
_MARKED, _FAILED = "FFE08A", "F4B6B0"
_WIDTH, _NAME_WIDTH = 16, 28
_END_OF_SHEET = b"</worksheet>"


def sure_above(max_error: float | None) -> float:
    """With an error rate, the doubtful cells are those that it rejects."""
    return SURE if max_error is None else 0


def is_doubtful(cell: Cell, sure: float) -> bool:
    """Whether a person should look at it."""
    return cell.rejected or cell.confidence < sure


class Sheet:
    """Each record is a line. `others` are the places of any cells that the form no longer has."""

    def __init__(self, form: Form, others: Collection[Place] = ()) -> None:
        tables = {table.name for table in form.all_tables} | {x.table for x in others if x.table}
        self._place = ["file_name", *["table"] * (len(tables) > 1), *["row"] * bool(tables)]
        names = [one.name for one in form.all_fields] + [one.name for one in others]
        self._names = list(dict.fromkeys(names))
        self._columns = [*self._place, *self._names, "doubtful", "error"]

    def opening(self, kind: str) -> str:
        """What comes before the first record of "csv" or "json"."""
        return "\ufeff" + csv_line(self._columns) if kind == "csv" else ""

    def line(self, record: Record, sure: float, kind: str) -> str:
        """One record as "csv" or "json"."""
        if kind == "csv":
            return csv_line(self._values(record, sure))
        if record.error is not None:
            return json_line({"input": record.input, "error": record.error})
        return json_line({key: value for key, value in asdict(record).items() if key != "error"})

    def write(self, file: BinaryIO, records: Iterable[tuple[Record, float]], kind: str) -> None:
        """A whole file of "csv", "json" or "xlsx". Each record comes with its `sure_above`."""
        if kind == "xlsx":
            self._write_workbook(file, records)
            return
        file.write(self.opening(kind).encode())
        for record, sure in records:
            file.write(self.line(record, sure, kind).encode(errors="backslashreplace"))

    def _values(self, record: Record, sure: float) -> list[str | float]:
        place = {"file_name": record.input, "table": record.table, "row": record.row}
        doubtful = [name for name, cell in record.cells.items() if is_doubtful(cell, sure)]
        return [
            *(place[key] or "" for key in self._place),  # type: ignore[misc]
            *(record.cells[name].text if name in record.cells else "" for name in self._names),
            ", ".join(doubtful),
            record.error or "",
        ]

    def _write_workbook(self, file: BinaryIO, records: Iterable[tuple[Record, float]]) -> None:
        from openpyxl import Workbook
        from openpyxl.cell import WriteOnlyCell
        from openpyxl.styles import Font, PatternFill
        from openpyxl.utils import get_column_letter

        book = Workbook(write_only=True)
        sheet = book.create_sheet("records")
        sheet.freeze_panes = "B2"
        widths = dict.fromkeys(("file_name", "error"), _NAME_WIDTH) | {"row": 6}
        for number, name in enumerate(self._columns, 1):
            column = sheet.column_dimensions[get_column_letter(number)]
            column.width = widths.get(name, max(_WIDTH, len(name) + 2))
        marked, failed = (PatternFill("solid", fgColor=colour) for colour in (_MARKED, _FAILED))

        def cell_of(value: str | float, **style: Any) -> Any:
            cell = WriteOnlyCell(
                sheet, _escaped(value) or None if isinstance(value, str) else value
            )
            if isinstance(value, str):
                # As text it is no formula, and what is typed over it keeps its zeros too.
                cell.data_type, cell.number_format = "s" if value else "n", "@"
            for name, setting in style.items():
                setattr(cell, name, setting)
            return cell

        def cells_of(record: Record, sure: float) -> Iterator[Any]:
            for name, value in zip(self._columns, self._values(record, sure), strict=True):
                if name in record.cells and is_doubtful(record.cells[name], sure):
                    yield cell_of(value, fill=marked)
                else:
                    yield cell_of(value, fill=failed) if record.error else cell_of(value)

        # openpyxl keeps a sheet in a temporary file, and may not notice that its disk is full.
        content, is_whole = io.BytesIO(), False
        with suppress(OSError, etree.SerialisationError):
            sheet.append([cell_of(name, font=Font(bold=True)) for name in self._columns])
            for number, (record, sure) in enumerate(records, 2):
                if number > MAX_SHEET_ROWS:
                    raise HwrjaxError(f"a workbook holds {MAX_SHEET_ROWS:,} rows. Write a .csv.")
                sheet.append(list(cells_of(record, sure)))
            book.save(content)
            with ZipFile(content) as archive, archive.open(sheet.path[1:]) as part:
                part.seek(-len(_END_OF_SHEET), os.SEEK_END)
                is_whole = part.read() == _END_OF_SHEET
        if not is_whole:
            with suppress(Exception):
                sheet.close()
            raise HwrjaxError(f"{tempfile.gettempdir()}: No space left on device. Free some.")
        file.write(content.getbuffer())


def _escaped(text: str) -> str:
    """A workbook would show the text _x0041_ as the letter A."""
    return re.sub(r"_(?=x[0-9A-Fa-f]{4}_)", "_x005F_", xml_safe(text))
