"""CSV and xlsx files as rows of text. No cell is ever taken for a number or for missing."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from hwrjax.core.text import tidy
from hwrjax.errors import HwrjaxError, warn
from hwrjax.io.tabular.quotes import escape_stray_quotes
from hwrjax.io.tabular.workbooks import NumberedCells, read_workbook
from hwrjax.io.text_files import read_pasted

WORKBOOKS = (".xlsx", ".xlsm")
_DELIMITERS = "\t;,|"
_HEADER_WITHIN = _LONGEST_NOTE = 20


class Row(NamedTuple):
    """A row that is not blank, with its line number and no empty cells at its end."""

    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        """A cell, which is empty if the row ends before it."""
        return self.cells[column] if column < len(self.cells) else ""


class Sheet(NamedTuple):
    """One table of a workbook."""

    name: str
    visible: bool
    rows: list[Row]


def read_table(path: Path, encoding: str | None = None) -> list[Row]:
    """The main sheet of a workbook, or delimited text."""
    if path.suffix.lower() in WORKBOOKS:
        return main_sheet(read_sheets(path), path, "move that sheet to a workbook of its own")
    return parse_table(read_pasted(path, encoding), str(path))


def read_sheets(path: Path) -> list[Sheet]:
    """A workbook's sheets that hold anything."""
    sheets = [Sheet(name, visible, _rows(cells)) for name, visible, cells in read_workbook(path)]
    return [sheet for sheet in sheets if sheet.rows]


def main_sheet(sheets: list[Sheet], path: Path, remedy: str) -> list[Row]:
    """The first sheet that is neither hidden nor a short note before a longer one."""
    shown = [sheet for sheet in sheets if sheet.visible] or sheets
    if not shown:
        return []
    longest = max(len(sheet.rows) for sheet in shown)
    main = next(sheet for sheet in shown if len(sheet.rows) > min(longest / 2, _LONGEST_NOTE))
    if others := [repr(sheet.name) for sheet in sheets if sheet is not main]:
        warn(
            f"{path}: read the sheet {main.name!r}, not {', '.join(others)}. For another, {remedy}."
        )
    return main.rows


def parse_table(text: str, name: str, delimiter: str | None = None) -> list[Row]:
    """Split, by default on whichever delimiter most rows hold. With none, a line is one cell."""
    delimiter = delimiter or _sniff(text)
    if declared := re.match(r'"?sep=(.)"?\n', text):
        delimiter, text = declared[1], text[declared.end() - 1 :]
    text = escape_stray_quotes(text, delimiter, name)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        numbered = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise HwrjaxError(
            f"{name}, line {reader.line_num}: is not valid CSV ({error}). Look for a stray quote."
        ) from error
    if delimiter == "|":
        # Markdown rules off a table's header.
        numbered = [row for row in numbered if not re.fullmatch(r"[ :]*--[-: ]*", "".join(row[1]))]
    return _rows(numbered)


def heading(cell: str) -> str:
    """A column's name, in the form in which names are compared."""
    return re.sub(r"[\s_-]+", "", tidy(cell).casefold())


def find_header(rows: list[Row], *wanted: Collection[str]) -> tuple[int, list[int]] | None:
    """The first row that has one name from each collection, and those names' columns."""
    for index, row in enumerate(rows[:_HEADER_WITHIN]):
        names = [heading(cell) for cell in row.cells]
        found = [
            [names.index(heading(n)) for n in options if heading(n) in names] for options in wanted
        ]
        if all(found):
            return index, [columns[0] for columns in found]
    return None


def first_full_row(rows: list[Row]) -> int:
    """Where the table starts, below any title that takes one cell."""
    filled = [sum(map(bool, row.cells)) for row in rows[:200]]
    return next((index for index, count in enumerate(filled[:5]) if count > 1), 0)


def body(rows: list[Row], header: int, path: Path) -> list[Row]:
    """The rows under a header, none of which may have spilled over into more columns."""
    names = rows[header].cells
    for row in rows[header + 1 :]:
        if len(row.cells) > len(names):
            raise HwrjaxError(
                f"{path}, line {row.line}: has {len(row.cells)} cells under {len(names)} "
                "headings. Put quotes around text that holds the delimiter."
            )
    return [row for row in rows[header + 1 :] if row.cells != names]


def _sniff(text: str) -> str:
    sample = [line for line in text[:65536].split("\n")[:200] if line.strip()]
    shares = {}
    for delimiter in _DELIMITERS:
        # Each line alone, or a stray quote would hide the others.
        split = (next(csv.reader([x], delimiter=delimiter, skipinitialspace=True)) for x in sample)
        widths = Counter(len(cells) for cells in split if len(cells) > 1)
        if 2 * widths.total() > len(sample) or (widths.total() > 1 and delimiter == "\t"):
            shares[delimiter] = widths.most_common(1)[0][1]
    return max(shares, key=shares.__getitem__, default="\x1f")


def _rows(numbered: NumberedCells) -> list[Row]:
    rows = []
    for line, cells in numbered:
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(Row(line, cells))
    margin = min((next(i for i, cell in enumerate(row.cells) if cell) for row in rows), default=0)
    return [Row(line, cells[margin:]) for line, cells in rows] if margin else rows
