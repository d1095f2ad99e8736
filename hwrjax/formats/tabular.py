"""CSV, xlsx, JSON Lines and Parquet files as rows. No text is ever taken for a number."""

import csv
import io
import json
import re
from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from hwrjax.errors import HwrjaxError, warn
from hwrjax.formats.text_files import read_pasted
from hwrjax.formats.workbooks import NumberedCells, read_workbook
from hwrjax.text import tidy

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


class Worksheet(NamedTuple):
    """One table of a workbook."""

    name: str
    visible: bool
    rows: list[Row]


def read_table(path: Path, encoding: str | None = None) -> list[Row]:
    """The main sheet of a workbook, or delimited text."""
    if path.suffix.lower() in WORKBOOKS:
        return main_sheet(read_sheets(path), path, "move that sheet to a workbook of its own")
    return parse_table(read_pasted(path, encoding), str(path))


def read_sheets(path: Path) -> list[Worksheet]:
    """A workbook's sheets that hold anything."""
    sheets = [
        Worksheet(name, visible, _rows(cells)) for name, visible, cells in read_workbook(path)
    ]
    return [sheet for sheet in sheets if sheet.rows]


def main_sheet(sheets: list[Worksheet], path: Path, remedy: str) -> list[Row]:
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


# Tell the quotes that enclose a cell of delimited text from those that are part of it.


_MOST_BREAKS = 2


def escape_stray_quotes(text: str, delimiter: str, name: str) -> str:
    """Text from which the csv module loses no quote and no row.

    Many programs write tab-separated text with no quoting at all, so there a quote that encloses
    no cell is text. With any other delimiter, one that is left open is an error.
    """
    if '"' not in text:
        return text
    mark = re.escape(delimiter)
    enclosing = rf'(?:[^"\n]++|"")*+"[^\S\n{mark}]*+(?:{mark}|$)'
    doubtful = re.compile(rf'(?:^|(?<={mark})) *+"(?:(?P<plain>{enclosing})|[^\n{mark}]*)', re.M)
    spanning = re.compile(rf' *"((?:[^"]++|"")*+)"[^\S\n{mark}]*(?={mark}|$)', re.M)
    parts, strays, joined, copied, at = [], [], [], 0, 0

    def place(start: int) -> str:
        line = text.count("\n", 0, start) + 1
        return f"{name}, line {line}"

    while cell := doubtful.search(text, at):
        at = cell.end()
        if cell["plain"] is not None:
            continue
        lines = spanning.match(text, cell.start())
        if lines and not _swallows_rows(lines, delimiter):
            joined.append(cell.start())
            at = lines.end()
        elif delimiter == "\t" or (not lines and cell[0].count('"') > 1):
            strays.append(cell.start())
            parts += [text[copied : cell.start()], '"', cell[0].replace('"', '""'), '"']
            copied = at
        else:
            breaks = lines[1].count("\n") if lines else 0
            harm = f"swallows the next {breaks} lines" if breaks else "is never closed"
            raise HwrjaxError(f"{place(cell.start())}: a stray quote {harm}. Close or remove it.")
    if strays:
        warn(f"{place(strays[0])}: took a quote that encloses no cell for part of the text.")
    if joined:
        warn(f"{place(joined[0])}: a cell in quotes goes on in the next line. If not, close it.")
    return "".join([*parts, text[copied:]])


def _swallows_rows(cell: re.Match[str], delimiter: str) -> bool:
    """Whether a cell of several lines is too long, or has lines that start like its own row."""
    text, (_, *others) = cell.string, cell[1].split("\n")
    own = text[text.rfind("\n", 0, cell.start()) + 1 : cell.end()]
    return len(others) > _MOST_BREAKS or any(
        delimiter in line
        and (delimiter == "\t" or _start(line, delimiter) == _start(own, delimiter))
        for line in others
    )


def _start(line: str, delimiter: str) -> str:
    """The kind of a line's first cell: a number, a file's name, or words."""
    first = line.partition(delimiter)[0].strip(' "')
    return "number" if first.isdecimal() else "".join(re.findall(r"\.\w{3,4}$", first)) or "words"


# JSON Lines, also as editors leave it: indented, in one array or in a code fence.


_BETWEEN_ROWS = re.compile(r"[\s,\[\]\ufeff\u200b]*")


def read_json_rows(path: Path, encoding: str | None = None) -> Iterator[tuple[int, dict[str, Any]]]:
    """Each object with the line on which it starts. Numbers stay text, so `1.50` keeps its zero."""
    text = read_pasted(path, encoding)
    decoder = json.JSONDecoder(parse_int=str, parse_float=str, strict=False)
    start, end, number = 0, 0, 1
    while (gap := _BETWEEN_ROWS.match(text, end)) and gap.end() < len(text):
        number += text.count("\n", start, gap.end())
        start = gap.end()
        try:
            row, end = decoder.raw_decode(text, start)
        except (ValueError, RecursionError) as error:
            cause = getattr(error, "msg", "nested too deeply").removesuffix(" starting at")
            raise HwrjaxError(
                f"{path}, line {number}: is not a JSON object ({cause}). "
                "Correct it, or export it again."
            ) from error
        if not isinstance(row, dict):
            raise HwrjaxError(f"{path}, line {number}: is not a JSON object. Correct it.")
        yield number, row


# Parquet tables, in which Hugging Face ships data sets.


def read_parquet(path: Path) -> Iterator[dict[str, Any]]:
    """Each row, by its columns' names."""
    try:
        from pyarrow import ArrowException, parquet
    except ImportError as error:
        raise HwrjaxError(
            f"{path}: reading Parquet needs pyarrow. Install it with: pip install pyarrow"
        ) from error
    try:
        with path.open("rb") as file:
            for batch in parquet.ParquetFile(file).iter_batches(256):
                yield from batch.to_pylist()
    except (ArrowException, OSError) as error:
        raise HwrjaxError(f"{path}: is not readable Parquet ({error}). Fetch it again.") from error
