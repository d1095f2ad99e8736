"""Records as JSON lines, CSV or a workbook. A spreadsheet is laid out as a form's truth is."""

from collections.abc import Iterable, Iterator
from dataclasses import asdict
from typing import Any, BinaryIO

from hwrjax.core.text import xml_safe
from hwrjax.io.forms.form import Form
from hwrjax.output.formats import csv_line, json_line
from hwrjax.page.forms.records import Cell, Record

SURE = 0.8
"""Where no error rate was asked for, a cell with less confidence is doubtful."""
_MARKED, _FAILED = "FFE08A", "F4B6B0"
_WIDTH, _NAME_WIDTH = 16, 28


class Sheet:
    """Each record is a line. `sure` is the confidence below which a cell is marked as doubtful."""

    def __init__(self, form: Form, sure: float) -> None:
        tables = {table.name for table in form.tables}
        self._place = ["file_name", *["table"] * (len(tables) > 1), *["row"] * bool(tables)]
        self._names, self._sure = list(dict.fromkeys(one.name for one in form.all_fields)), sure
        self._columns = [*self._place, *self._names, "doubtful", "error"]

    def opening(self, kind: str) -> str:
        """What comes before the first record of "csv" or "json"."""
        return "\ufeff" + csv_line(self._columns) if kind == "csv" else ""

    def line(self, record: Record, kind: str) -> str:
        """One record as "csv" or "json"."""
        if kind == "csv":
            return csv_line(self._values(record))
        if record.error is not None:
            return json_line({"input": record.input, "error": record.error})
        return json_line({key: value for key, value in asdict(record).items() if key != "error"})

    def write(self, file: BinaryIO, records: Iterable[Record], kind: str) -> None:
        """A whole file of "csv", "json" or "xlsx"."""
        if kind == "xlsx":
            self._write_workbook(file, records)
            return
        file.write(self.opening(kind).encode())
        for record in records:
            file.write(self.line(record, kind).encode(errors="backslashreplace"))

    def is_doubtful(self, cell: Cell) -> bool:
        """Whether a person should look at it."""
        return cell.rejected or cell.confidence < self._sure

    def _values(self, record: Record) -> list[str | float]:
        place = {"file_name": record.input, "table": record.table, "row": record.row}
        doubtful = [name for name, cell in record.cells.items() if self.is_doubtful(cell)]
        return [
            *(place[key] or "" for key in self._place),  # type: ignore[misc]
            *(record.cells[name].text if name in record.cells else "" for name in self._names),
            ", ".join(doubtful),
            record.error or "",
        ]

    def _write_workbook(self, file: BinaryIO, records: Iterable[Record]) -> None:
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
                sheet, xml_safe(value) or None if isinstance(value, str) else value
            )
            if isinstance(value, str):
                # As text it is no formula, and what is typed over it keeps its zeros too.
                cell.data_type, cell.number_format = "s" if value else "n", "@"
            for name, setting in style.items():
                setattr(cell, name, setting)
            return cell

        def cells_of(record: Record) -> Iterator[Any]:
            for name, value in zip(self._columns, self._values(record), strict=True):
                if name in record.cells and self.is_doubtful(record.cells[name]):
                    yield cell_of(value, fill=marked)
                else:
                    yield cell_of(value, fill=failed) if record.error else cell_of(value)

        sheet.append([cell_of(name, font=Font(bold=True)) for name in self._columns])
        for record in records:
            sheet.append(list(cells_of(record)))
        book.save(file)
