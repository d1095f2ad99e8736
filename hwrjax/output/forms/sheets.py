"""Records as JSON lines, CSV or a workbook. A spreadsheet is laid out as a form's truth is."""

import io
import os
import re
import tempfile
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import asdict
from typing import Any, BinaryIO
from zipfile import ZipFile

from lxml import etree

from hwrjax.core.limits import MAX_SHEET_ROWS
from hwrjax.core.text import xml_safe
from hwrjax.errors import HwrjaxError
from hwrjax.io.forms.form import Form, Place
from hwrjax.output.formats import csv_line, json_line
from hwrjax.page.forms.records import Cell, Record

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
        tables = {table.name for table in form.tables} | {x.table for x in others if x.table}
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
