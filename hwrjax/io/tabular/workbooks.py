"""The cells of an xlsx file that hold anything."""

import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hwrjax.core.limits import MAX_SHEET_CELLS, MAX_SHEET_ROWS, MAX_WORKBOOK_BYTES
from hwrjax.errors import HwrjaxError
from hwrjax.io.tabular.cell_formats import shown
from hwrjax.io.text_files import unreadable

NumberedCells = list[tuple[int, list[str]]]
_BOOK = "xl/workbook.xml"
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, SyntaxError, RuntimeError, OSError)
_NONSENSE = (LookupError, ValueError, TypeError, OverflowError)


def read_workbook(path: Path) -> list[tuple[str, bool, NumberedCells]]:
    """Each sheet's name, whether it is visible, and its rows with their numbers."""
    from openpyxl import load_workbook

    try:
        file = path.open("rb")
    except OSError as error:
        raise unreadable(path, error) from error
    try:
        with file:
            archive = zipfile.ZipFile(file)
            if sum(part.file_size for part in archive.filelist) > MAX_WORKBOOK_BYTES:
                raise _beyond(path, f"{MAX_WORKBOOK_BYTES:,} bytes when it is unpacked")
            if _BOOK in archive.namelist() and b"purl.oclc.org/ooxml" in archive.read(_BOOK):
                raise HwrjaxError(
                    f"{path}: is a Strict Open XML spreadsheet. Save it as an ordinary workbook."
                )
            book = load_workbook(file, read_only=True, data_only=True, keep_links=False)
            return [
                (sheet.title, sheet.sheet_state == "visible", list(_rows(sheet, path)))
                for sheet in book.worksheets
            ]
    except (*_DAMAGE, *_NONSENSE) as error:
        raise HwrjaxError(f"{path}: is not a readable workbook. Save it as xlsx again.") from error


def _rows(sheet: Any, path: Path) -> Iterator[tuple[int, list[str]]]:
    """`iter_rows` would make up every empty row and cell before the last that has a format."""
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._reader import WorkSheetParser

    book, total = sheet.parent, 0
    with sheet._get_source() as source:
        dates = book.epoch, book._date_formats, book._timedelta_formats
        for number, cells in WorkSheetParser(source, sheet._shared_strings, True, *dates).parse():
            if number > MAX_SHEET_ROWS:
                raise _beyond(path, f"{MAX_SHEET_ROWS:,} rows in a sheet")
            texts = {
                cell["column"]: text
                for cell in cells
                if (text := shown(cell["value"], ReadOnlyCell(sheet, **cell).number_format or ""))
            }
            row = [""] * max(texts, default=0)
            if (total := total + len(row)) > MAX_SHEET_CELLS:
                raise _beyond(path, f"{MAX_SHEET_CELLS:,} cells, with the empty ones in between")
            for column, text in texts.items():
                row[column - 1] = text
            if row:
                yield number, row


def _beyond(path: Path, limit: str) -> HwrjaxError:
    return HwrjaxError(
        f"{path}: is beyond the limit of {limit}. Save the columns that you need as CSV."
    )
