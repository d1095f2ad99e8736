"""The cells of an xlsx file, as a spreadsheet shows them."""

import re
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from datetime import date, datetime, time, timedelta
from decimal import ROUND_HALF_UP, Context, Decimal
from pathlib import Path
from typing import Any, Self

from hwrjax.errors import HwrjaxError, warn
from hwrjax.formats.text_files import unreadable
from hwrjax.limits import MAX_SHEET_CELLS, MAX_SHEET_ROWS, MAX_WORKBOOK_BYTES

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


# A workbook's numbers and dates as their formats show them (ECMA-376, part 1, 18.8.31).


_TOKEN = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]|general|am/pm|y+|m+|d+|h+|s+|.', re.IGNORECASE)
_ESCAPE = re.compile(r"_x([0-9A-Fa-f]{4})_")
_PADS = {"0": "0", "#": "", "?": ""}
_MONTHS = "January February March April May June July August September October November December"
_DAYS = "Monday Tuesday Wednesday Thursday Friday Saturday Sunday"
_SYSTEM_DATES = {"mm-dd-yy": "yyyy-mm-dd", "m/d/yy h:mm": "yyyy-mm-dd h:mm"}
"""The file does not say how these look: each computer shows them in its own way."""


class Formatted(str):
    """The text of a cell that holds a number or a date.

    Attributes:
        value: The same without its format.
        certain: Whether every spreadsheet shows it so, whatever its language.
    """

    value: str
    certain: bool

    def __new__(cls, text: str, value: str, certain: bool) -> Self:
        self = super().__new__(cls, text.strip())
        self.value, self.certain = value, certain
        return self


def shown(value: Any, code: str) -> str:
    """A cell's text under the format with this code."""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        return _number(value, code)
    if isinstance(value, date | time | timedelta):
        return _moment(value, code)
    # A workbook stores a carriage return as _x000D_.
    return _ESCAPE.sub(lambda code: chr(int(code[1], 16)), str(value or "")).strip()


def unformatted(cell: str) -> str:
    """What a cell holds, for use as a number: 1200 where it shows 1,200.00."""
    return cell.value if isinstance(cell, Formatted) else cell


def warn_of_formats(cells: Iterable[str], path: Path) -> None:
    """Say if some of these texts are only one of the ways in which their cells may be shown."""
    if unsure := [cell for cell in cells if isinstance(cell, Formatted) and not cell.certain]:
        warn(
            f"{path}: has dates or numbers, which were read like {unsure[0]!r}. If your "
            "spreadsheet shows them otherwise, save them as text or the sheet as CSV."
        )


def _sections(code: str) -> list[list[str]]:
    sections: list[list[str]] = [[]]
    for token in _TOKEN.findall(code):
        if token == ";":
            sections.append([])
        else:
            sections[-1].append(token)
    return sections


def _literal(token: str) -> str:
    """Padding and colours are no text, and [$€-407] is a currency."""
    if token.startswith("[$"):
        return token[2:-1].partition("-")[0]
    return {'"': token[1:-1], "\\": token[1:], "_": "", "*": "", "[": ""}.get(token[0], token)


def _number(value: int | float, code: str) -> Formatted:
    plain = str(value) if isinstance(value, int) else f"{value:.15g}"
    if code in ("General", "@"):
        return Formatted(plain, plain, "." not in plain)
    sections = _sections(code)
    own = 1 if value < 0 else 2 if value == 0 else 0
    own = own if own < len(sections) and "@" not in sections[own] else 0
    tokens, sign = sections[own], "-" * (value < 0 and own == 0)
    bare = "".join(token if len(token) == 1 or token[0] == "[" else " " for token in tokens)
    # Conditions, exponents, fractions and thousands that are left out.
    if re.search(r"\[[<>=]|[eE][-+]|\?/|,(?![0#?])", bare) or not Decimal(plain).is_finite():
        return Formatted(plain, plain, False)
    point = tokens.index(".") if "." in tokens else len(tokens)
    places = sum(token in _PADS for token in tokens[point:])
    size = abs(Decimal(plain)) * 100 ** tokens.count("%")
    rounded = size.quantize(Decimal(10) ** -places, ROUND_HALF_UP, Context(prec=400 + places))
    whole, _, fraction = f"{rounded:f}".partition(".")
    whole = whole.lstrip("0")
    if "," in tokens and whole:
        whole = f"{int(whole):,}"
    tokens = [f'"{plain.lstrip("-")}"' if one.lower() == "general" else one for one in tokens]
    before = _filled([one for one in reversed(tokens[:point]) if one != ","], whole[::-1])
    text = sign + "".join([*reversed(before), *_filled(tokens[point:], fraction.rstrip("0"))])
    # The point and the comma stand for those of the computer's language.
    return Formatted(text, plain, "." not in tokens and "," not in whole)


def _filled(tokens: list[str], digits: str) -> list[str]:
    """Away from the point, each place takes a digit, and the last takes all that are left."""
    parts: list[str] = []
    waiting, places = list(digits), sum(token in _PADS for token in tokens)
    for token in tokens:
        if token in _PADS:
            places -= 1
            taken = 1 if places else len(waiting)
            parts, waiting = parts + (waiting[:taken] or [_PADS[token]]), waiting[taken:]
        else:
            parts.append(_literal(token))
    return parts


def _moment(value: date | time | timedelta, code: str) -> Formatted:
    if isinstance(value, timedelta):
        hours, seconds = divmod(round(value.total_seconds()), 3600)
        text = f"{hours}:{seconds // 60:02}" + f":{seconds % 60:02}" * ("s" in code.lower())
        return Formatted(text, str(value), False)
    moment = datetime.combine(date(1900, 1, 1), value) if isinstance(value, time) else value
    if not isinstance(moment, datetime):
        moment = datetime.combine(moment, time())
    tokens = _sections(_SYSTEM_DATES.get(code, code))[0]
    keys = [token.lower() for token in tokens]
    hour = (moment.hour - 1) % 12 + 1 if "am/pm" in keys else moment.hour
    month, day = _MONTHS.split()[moment.month - 1], _DAYS.split()[moment.weekday()]
    numbers = {"m": moment.month, "d": moment.day, "h": hour, "n": moment.minute}
    numbers["s"] = moment.second
    texts = {key * size: f"{n:0{size}}" for key, n in numbers.items() for size in (1, 2)}
    texts |= dict.fromkeys(("y", "yy"), f"{moment.year % 100:02}")
    texts |= dict.fromkeys(("yyy", "yyyy"), str(moment.year))
    names = {"mmm": month[:3], "mmmm": month, "mmmmm": month[0], "ddd": day[:3], "dddd": day}
    names["am/pm"] = "AM" if moment.hour < 12 else "PM"
    fields = [place for place, key in enumerate(keys) if key in texts]
    kinds = " " + "".join(keys[place][0] for place in fields) + " "
    for number, place in enumerate(fields):
        # After hours or before seconds, m is the minute.
        if keys[place][0] == "m" and (kinds[number] == "h" or kinds[number + 2] == "s"):
            keys[place] = "n" * len(keys[place])
    text = "".join(
        texts.get(key) or names.get(key) or _literal(token)
        for key, token in zip(keys, tokens, strict=True)
    )
    unknown = any(key.isalnum() and key not in texts for key in keys)
    by_system = code in _SYSTEM_DATES or re.search(r"\[\$-(F[48]00|x-sys)", code, re.IGNORECASE)
    return Formatted(text, str(value), not (unknown or by_system))
