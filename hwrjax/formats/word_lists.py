"""Word lists from text files, CSV files and workbooks."""

import gzip
import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from importlib.resources import files
from itertools import pairwise, starmap
from pathlib import Path
from typing import Any

from hwrjax.errors import HwrjaxError, warn
from hwrjax.formats import hunspell
from hwrjax.formats.large_lists import parsed_once
from hwrjax.formats.tabular import (
    WORKBOOKS,
    Row,
    body,
    find_header,
    first_full_row,
    heading,
    main_sheet,
    parse_table,
    read_sheets,
)
from hwrjax.formats.text_files import read_pasted
from hwrjax.formats.workbooks import unformatted, warn_of_formats
from hwrjax.lexicon.entries import Lexicon, make_lexicon, with_variants

_FIRST = (None, 1, "1")
_ENTRY_NAMES = ("text", "entry", "entries", "word", "words", "name", "names", "lexicon")
_COUNT_NAMES = ("count", "counts", "frequency", "freq", "weight", "prior")
_SPELLING_NAMES = ("spelling", "spellings")
_COUNT = re.compile(r"-?\d+(\.\d+)?([eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}\.\d{3}")
_TOTALS = ("total", "grandtotal", "sum", "summe")
Entries = Iterator[tuple[Any, ...]]
"""Each with its count or None, and then any other spellings."""


def load_lexicon(
    source: str | os.PathLike[str] | Iterable[str] | Mapping[str, float | Iterable[str]],
    *,
    column: str | int | None = None,
    encoding: str | None = None,
) -> Lexicon:
    """Load a word list.

    Args:
        source: A text, CSV or xlsx file; or the entries themselves; or a mapping from entries to
            their counts, which become priors, or to lists of their other spellings.
        column: In a table, the heading of the entries' column, or its number from 1. In a workbook,
            a sheet's name and "!" may come first.
        encoding: The code page of a text file that is not Unicode, such as "cp1251".
    """
    if isinstance(source, str | os.PathLike):
        path, name = Path(source), str(source)
        found = parsed_once(
            path, lambda file: _lexicon_of(_read(file, column, encoding), name), column, encoding
        )
        return replace(found, name=name)
    pairs = source.items() if isinstance(source, Mapping) else ((x, None) for x in source)
    return _lexicon_of(starmap(_entry, pairs), "the lexicon")


def _entry(text: str, value: Any) -> tuple[Any, ...]:
    if isinstance(value, str) or not isinstance(value, Iterable):
        return (text, None, value) if isinstance(value, str) else (text, value)
    spellings = list(value)
    if not all(isinstance(one, str) for one in spellings):
        raise HwrjaxError(f"{text!r:.40}: has a spelling that is not text. Give strings.")
    return text, None, *spellings


def _lexicon_of(entries: Entries, name: str) -> Lexicon:
    variants: list[tuple[str, str]] = []

    def counted() -> Iterator[tuple[str, float | None]]:
        for entry in entries:
            if len(entry) > 2:
                variants.extend((entry[0], spelling) for spelling in entry[2:])
            yield entry[0], entry[1]

    return with_variants(make_lexicon(counted(), name), variants)


def _read(path: Path, column: str | int | None, encoding: str | None) -> Entries:
    if path.suffix.lower() in WORKBOOKS:
        return _from_workbook(path, column)
    encoding = encoding or hunspell.declared_encoding(path)
    text = read_pasted(path, encoding)
    lines = [stripped for line in text.split("\n") if (stripped := line.strip())]
    if column in _FIRST and (entries := _known_kind(lines, path, encoding)) is not None:
        return entries
    has_tabs = bool(re.search(r"\S *\t[ \t]*\S", text))
    if column is None and path.suffix.lower() not in (".csv", ".tsv"):
        if has_tabs:
            return _from_rows(parse_table(text, str(path), "\t"), path, None, tabs=True)
        # In a plain list a comma is part of an entry, unless a header says otherwise.
        header = re.split("[,;]", lines[0]) if lines else []
        if len(header) != 2 or heading(header[1].strip('" ')) not in _COUNT_NAMES + _SPELLING_NAMES:
            return _from_lines(lines, path)
    # A program writes no space after a comma.
    is_typed = bool(lines) and all(", " in line and '"' not in line for line in lines)
    if is_typed and column is None and split_off_numbers(lines):
        return _from_lines(lines, path)
    if is_typed and column in (1, "1"):
        warn(f"{path}: was split at its commas. To keep them in the entries, put those in quotes.")
    return _from_rows(parse_table(text, str(path)), path, column, tabs=has_tabs)


def _known_kind(lines: list[str], path: Path, encoding: str | None) -> Entries | None:
    """The lists that a table's rules would misread."""
    if hunspell.is_dictionary(lines, path):
        return ((word, None) for word in hunspell.words_of(lines, path, encoding))
    if are_amounts(lines):
        if path.suffix.lower() == ".csv":
            warn(f"{path}: took {lines[-1]!r} for one amount. If it is two columns, add a header.")
        return _below_heading(lines, path)
    words = spelled_out_words(lines, path) or json_strings(lines, path)
    return ((word, None) for word in words) if words else None


def _from_workbook(path: Path, column: str | int | None) -> Entries:
    sheets = read_sheets(path)
    name, mark, own = str(column).rpartition("!")
    if mark and (named := [sheet for sheet in sheets if heading(sheet.name) == heading(name)]):
        return _from_rows(named[0].rows, path, own or None)
    if column is not None and not str(column).isdigit():
        sheets = [sheet for sheet in sheets if find_header(sheet.rows, [str(column)])] or sheets
    rows = main_sheet(sheets, path, "give --column 'SHEET!1' or 'SHEET!HEADING'")
    return _from_rows(rows, path, column)


def _from_lines(lines: list[str], path: Path) -> Entries:
    """One entry a line, but for a bullet before it or a count after it."""
    if all(len(line) > 2 and line[0] == line[-1] == '"' for line in lines):
        return _below_heading([line[1:-1].replace('""', '"') for line in lines], path)
    lines = without_bullets([text for text, _ in _below_heading(lines, path)], path)
    first = lines[0].split() if lines else []
    is_headed = len(first) == 2 and heading(first[1]) in _COUNT_NAMES
    split = split_off_numbers(lines[is_headed:])
    if split and (is_headed or fall_down_a_long_list(*split)):
        if not is_headed:
            warn(
                f"{path}: took the number in {lines[0]!r}, and those below, for counts, as they "
                "fall. If they are part of the entries, put each line in quotes."
            )
        return zip(split[0], map(float, split[1]), strict=True)
    if split and not any(map(str.isspace, "".join(lines[:20]))):
        warn(
            f"{path}: took the number in {lines[0]!r} for part of the entry. If the numbers are "
            "counts, add the header text,count."
        )
    return ((line, None) for line in lines)


def _below_heading(texts: list[str], path: Path) -> Entries:
    """One column, less a title or a heading. "name" before "named" is a word among its kind."""
    start = 0
    for text, following in pairwise(texts[:3]):
        marked = text.startswith("# ") or text.endswith(":") or heading(text) in _ENTRY_NAMES
        if not marked or text[0].lower() == following[0].lower():
            break
        warn(f"{path}: took {text[:40]!r} for a heading. If it is an entry, move it down.")
        start += 1
    return ((text, None) for text in texts[start:])


def _from_rows(
    rows: list[Row], path: Path, column: str | int | None, *, tabs: bool = False
) -> Entries:
    if not rows or (column in _FIRST and not any(any(row.cells[:-1]) for row in rows)):
        texts = [row.cells[-1] for row in rows]
        warn_of_formats(texts, path)
        yield from _below_heading(texts, path)
        return
    header, entries, counts = _choose_columns(rows, path, column, tabs)
    others = None if header is None else find_header(rows[header : header + 1], _SPELLING_NAMES)
    rows = rows[first_full_row(rows) :] if header is None else body(rows, header, path)
    texts = [row.cell(entries) for row in rows]
    warn_of_formats(texts, path)
    numbers = [None] * len(rows) if counts is None else _counts(rows, counts, path)
    if texts and heading(texts[-1]) in _TOTALS and numbers[-1] == sum(filter(None, numbers[:-1])):
        warn(f"{path}: left out the last row, {texts.pop()!r}, whose count is the others' sum.")
    if not others or others[1][0] == entries:
        yield from zip(texts, numbers, strict=False)
        return
    for text, number, row in zip(texts, numbers, rows, strict=False):
        yield text, number, *row.cell(others[1][0]).split("|")


def _take_for_counts(rows: list[Row], path: Path, tabs: bool) -> bool:
    """Whether a second column of numbers with no heading gives the priors. It says which."""
    numbers = [row.cell(1) for row in rows]
    plain = list(map(unformatted, numbers))
    counts = not are_codes(numbers) and (
        tabs
        or (
            all(map(_COUNT.fullmatch, plain))
            and fall_down_a_long_list([row.cell(0) for row in rows], plain)
        )
    )
    warn(
        f"{path}: took column 2 ({', '.join(numbers[:3])}) for counts. If it holds something "
        "else, give --column 1; if it is part of the entries, put each line in quotes. The header "
        "text,count settles it."
        if counts
        else f"{path}: left out column 2 ({', '.join(numbers[:3])}). If it holds counts, add the "
        "header text,count. If it is part of the entries, put each line in quotes."
    )
    return counts


def _counts(rows: list[Row], column: int, path: Path) -> list[float | None]:
    cells = [unformatted(row.cell(column)) for row in rows]
    fractions = [cell for cell in cells if "." in cell]
    # Among whole numbers, 1.200 may well be twelve hundred.
    grouped = any(map(str.isdecimal, cells)) and all(map(_THOUSANDS.fullmatch, fractions))
    for row, cell in zip(rows, cells, strict=True):
        if cell and (not _COUNT.fullmatch(cell) or (grouped and "." in cell)):
            raise HwrjaxError(
                f"{path}, line {row.line}: the count {cell!r} is not a plain number. Write it "
                "with no thousands separator, and with a point for decimals."
            )
    return [float(cell) if cell else None for cell in cells]


def _choose_columns(
    rows: list[Row], path: Path, column: str | int | None, tabs: bool
) -> tuple[int | None, int, int | None]:
    """The header row, the entries' column and the counts' column."""
    start = first_full_row(rows)
    first, width = rows[start], max(len(row.cells) for row in rows[start:])
    columns = ", ".join(map(repr, first.cells[:8]))
    if (
        column is not None
        and (named := find_header(rows, [str(column)]))
        and not str(column).isdigit()
    ):
        header, (entries,) = named
    elif column is not None:
        if not (str(column).isdigit() and 1 <= int(column) <= width):
            raise HwrjaxError(f"{path}: has no column {column!r}. Choose one of {columns}.")
        entries = int(column) - 1
        if heading(first.cell(entries)) not in _ENTRY_NAMES:
            return None, entries, None
        header = start
    elif named := find_header(rows[: start + 1], _ENTRY_NAMES):
        header, (entries,) = named
    elif width == 2 and _COUNT.fullmatch(unformatted(first.cell(1))):
        return None, 0, 1 if _take_for_counts(rows[start:], path, tabs) else None
    elif width == 2 and heading(first.cell(1)) in _COUNT_NAMES + _SPELLING_NAMES:
        header, entries = start, 0
    else:
        raise HwrjaxError(
            f"{path}: has several columns ({columns}). Choose the entries' one with --column."
        )
    counts = find_header(rows[header : header + 1], _COUNT_NAMES)
    return header, entries, counts[1][0] if counts and counts[1][0] != entries else None


# Tell from a list's lines what their numbers, commas and marks mean.


_SAMPLE, _LONG_LIST = 200, 30
_AMOUNT = re.compile(
    r"""[-+]?[€$£]?\ ?(
          (0|[1-9]\d{0,2}([.'\s]\d{3})*),(\d\d?|-+) | [1-9]\d*,\d\d    # 1.250,50
        | [1-9]\d{0,2}(,\d{3})+(\.\d+)? | \d+(\.\d+)*                  # 1,250.50
    )(\ ?([€$£%]|[A-Za-z]{1,3}))?""",
    re.VERBOSE,
)
_NUMBER_LAST = re.compile(r"(.*[^\s,;])(?:[,;]\s*|\s+)(\d+(?:\.\d+)?(?:[eE][-+]?\d+)?)")
_BULLET = re.compile(r"[-*•]\s+(?![\d.,]+$)")


def are_amounts(lines: list[str]) -> bool:
    """Numbers such as 12,50 and 1,200.00, perhaps below a heading."""
    sample = lines[:_SAMPLE]
    sample = sample[1:] if sample and not re.search(r"[\d,;\t]", sample[0]) else sample
    return any("," in line for line in sample) and all(map(_AMOUNT.fullmatch, sample))


def are_codes(numbers: list[str]) -> bool:
    """Postcodes or years: counts have no leading zero, and vary in length."""
    widths = {len(number) for number in numbers}
    even = len(numbers) > 2 and len(widths) == 1 and min(widths) > 3
    whole = all(number.isdecimal() for number in numbers)
    return any(re.match(r"0\d", number) for number in numbers) or (even and whole)


def fall_down_a_long_list(texts: Sequence[str], numbers: Sequence[str]) -> bool:
    """So do the counts of a list of frequencies. House numbers repeat their streets."""
    values = [float(number) for number in numbers]
    is_falling = all(a >= b for a, b in pairwise(values)) and values[0] > values[-1]
    is_long = len(set(texts)) >= max(_LONG_LIST, 0.9 * len(texts))
    return is_long and is_falling and not are_codes(list(numbers))


def split_off_numbers(lines: list[str]) -> tuple[list[str], list[str]] | None:
    """The lines' texts and their numbers, if all end in one that is set apart."""
    texts, numbers = [], []
    for line in lines:
        if not (found := _NUMBER_LAST.fullmatch(line)):
            return None
        texts.append(found[1])
        numbers.append(found[2])
    return (texts, numbers) if lines else None


def spelled_out_words(lines: list[str], path: Path) -> list[str] | None:
    """The words of a lexicon for torchaudio or flashlight, in which their tokens follow them."""
    rows = [line.split() for line in lines[:_SAMPLE]]
    if not all(len(row) > 1 for row in rows) or not any(len(row) > 2 for row in rows):
        return None
    agree = sum(re.sub("[|▁_]", "", "".join(own)).lower() == word.lower() for word, *own in rows)
    if 2 * agree > len(rows):
        return [line.split()[0] for line in lines]
    if all(row[-1] == "|" and not row[0].startswith("|") for row in rows):
        raise HwrjaxError(
            f"{path}: spells its words in other tokens than their letters ({lines[0][:40]!r}). "
            "Give one entry a line, written in the network's symbols."
        )
    return None


def json_strings(lines: list[str], path: Path) -> list[str] | None:
    """The entries of a JSON array."""
    is_named = path.suffix.lower() == ".json"
    if not lines or not (is_named or lines[0].startswith(("[", "{"))):
        return None
    remedy = "Give one array of strings, or one entry a line."
    try:
        found = json.loads("\n".join(lines), parse_int=str, parse_float=str)
    except RecursionError as error:
        raise HwrjaxError(f"{path}: is JSON that is nested too deeply. {remedy}") from error
    except ValueError as error:
        if is_named:
            raise HwrjaxError(f"{path}: is not valid JSON ({error}). {remedy}") from error
        return None
    if not isinstance(found, list) or not all(isinstance(entry, str) for entry in found):
        raise HwrjaxError(f"{path}: is JSON, but not a plain list. {remedy}")
    return found


def without_bullets(lines: list[str], path: Path) -> list[str]:
    """A list from a document, in which every line has a bullet. A number may be a date's."""
    if len(lines) > 1 and all(map(_BULLET.match, lines)):
        warn(f"{path}: took {lines[0][0]!r} for a list's mark. To keep it, give --column 1.")
        return [line.split(maxsplit=1)[1] for line in lines]
    if len(lines) > 1 and all(x.startswith((f"{n}. ", f"{n}) ")) for n, x in enumerate(lines, 1)):
        warn(f"{path}: took the number in {lines[0]!r} for part of the entry. If not, remove it.")
    return lines


# Real place names from GeoNames (CC BY 4.0). `experiments/place_names.py` writes their file.


@cache
def place_names() -> list[str]:
    """The towns of over 5,000 people whose names use only Western European letters."""
    packed = (files("hwrjax") / "bundled/places.txt.gz").read_bytes()
    return gzip.decompress(packed).decode().split("\n")
