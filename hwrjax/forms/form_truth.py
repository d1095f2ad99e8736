"""A form's truth: a spreadsheet as `extract` writes it, and its cells as samples to learn from."""

import difflib
import os
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple, TypeVar

import cv2
import numpy as np

from hwrjax.errors import HwrjaxError, faults_of, warn
from hwrjax.formats.ground_truth import Sample
from hwrjax.formats.images import Picture, Pixels, Source, file_and_page, file_source
from hwrjax.formats.tabular import body, find_header, heading, read_table
from hwrjax.formats.workbooks import warn_of_formats
from hwrjax.forms.cells import CutCell, end_to_end, line_picture
from hwrjax.forms.copies import sheets_of_copy
from hwrjax.forms.cutter import Cutter
from hwrjax.forms.form import OWN_COLUMNS, TICKED, Field, Form, Place, scan_and_copy
from hwrjax.forms.form_file import load_form
from hwrjax.grammar.definitions import Grammar, Pattern
from hwrjax.lexicon.entries import Lexicon
from hwrjax.results import Track, no_progress
from hwrjax.text import canonical, tidy

_FILE_NAMES = ("file_name", "input", "file", "image")
_YES = ("x", "yes", "y", "true", "1", "✓", "✔", "☑", "☒", "×")
_NO = ("", "no", "n", "false", "0", "-", "☐")


class TruePage(NamedTuple):
    """The texts of a copy's cells, and its first scan. A row that is left out is empty."""

    source: Source
    texts: dict[Place, str]


class FormTruth(NamedTuple):
    """The pages, and the fields and columns that the spreadsheet speaks of."""

    pages: list[TruePage]
    names: set[str]


def read_form_truth(path: Path, form: Form, encoding: str | None = None) -> FormTruth:
    """Files are sought beside the spreadsheet, and then in the working folder."""
    rows = read_table(path, encoding)
    if not (found := find_header(rows, _FILE_NAMES)):
        raise HwrjaxError(
            f"{path}: has no column named file_name. Give a spreadsheet with file_name, row and "
            "the names of the form's fields, as extract writes it."
        )
    header, (files,) = found
    columns = _columns(path, rows[header].cells, files, form)
    rows, named = body(rows, header, path), form.named
    names = set(columns) - set(OWN_COLUMNS)
    warn_of_formats((row.cell(columns[name]) for row in rows for name in names), path)
    pages: dict[str, TruePage] = {}
    for row in rows:
        where = f"{path}, line {row.line}"
        if not row.cell(files):
            raise HwrjaxError(f"{where}: names no file. Fill it in or delete it.")
        texts = {name: _as_typed(row.cell(column)) for name, column in columns.items()}
        if texts.get("error") and not any(texts[name] for name in names):
            continue
        source = _source(path, _as_typed(row.cell(files)))
        page = pages.setdefault(source.name, TruePage(source, {}))
        for place, text in _answers(texts, form, where):
            text = as_stored(text, named[place.table][place.name], where)
            if text and page.texts.setdefault(place, text) != text:
                raise HwrjaxError(
                    f"{where}: gives {place} of {row.cell(files)} a second text. Correct its row."
                )
    if not any(page.texts for page in pages.values()):
        raise HwrjaxError(f"{path}: holds no filled cell. Type in what is written on the forms.")
    _warn_of_misfits(path, pages.values(), form)
    return FormTruth(list(pages.values()), names)


def as_stored(typed: str, field: Field, where: str) -> str:
    """A tick or a choice as `extract` writes it, from the ways in which people type one."""
    if field.options:
        return _chosen(typed, [name for name, _ in field.options], where)
    if not field.tick:
        return typed
    if typed.casefold() not in _YES + _NO:
        raise HwrjaxError(f"{where}: has {typed!r} for a tick. Write {TICKED}, or leave it empty.")
    return TICKED if typed.casefold() in _YES else ""


def _chosen(typed: str, options: list[str], where: str) -> str:
    left, marked = f",{heading(typed)},".replace(";", ","), set[str]()
    # An option's own name may have a comma.
    for name in sorted(options, key=len, reverse=True):
        if (listed := f",{heading(name)},".replace(";", ",")) in left:
            left, marked = left.replace(listed, ","), marked | {name}
    if left.strip(","):
        raise HwrjaxError(
            f"{where}: has {typed!r} for a choice. Write some of {', '.join(options)}, or leave "
            "it empty."
        )
    return ", ".join(name for name in options if name in marked)


def _warn_of_misfits(path: Path, pages: Iterable[TruePage], form: Form) -> None:
    """A spreadsheet turns 007 into 7, and 3 into 3.0, of its own accord."""

    @cache
    def allowed(table: str | None, name: str) -> Callable[[str], object]:
        match form.named[table][name].grammar:
            case Lexicon(entries=entries):
                return set(map(canonical, entries)).__contains__
            case Pattern(regex=regex, lexicon=None):
                return re.compile(regex).fullmatch
        return bool

    misfits = [
        f"{text!r} for {place} of {source.name}"
        for source, texts in pages
        for place, text in texts.items()
        if not any(map(allowed(place.table, place.name), (text, canonical(text))))
    ]
    if misfits:
        warn(
            f"{path}: {len(misfits):,} of its texts lie outside their box's list or pattern, such "
            f"as {misfits[0]}. If a spreadsheet has changed numbers or dates, save them as text."
        )


def _columns(path: Path, header: list[str], files: int, form: Form) -> dict[str, int]:
    names = list(dict.fromkeys(field.name for field in form.all_fields))
    known = {heading(name): name for name in (*OWN_COLUMNS, *names)}
    columns: dict[str, int] = {}
    for column, cell in enumerate(header):
        if column == files or not cell:
            continue
        if (name := known.get(heading(_as_typed(cell)))) is None:
            close = difflib.get_close_matches(heading(cell), known, 1)
            remedy = f" If it is {known[close[0]]!r}, rename it." if close else ""
            warn(f"{path}: left out the column {cell!r}, which the form does not have.{remedy}")
        elif columns.setdefault(name, column) != column:
            raise HwrjaxError(f"{path}: has the column {name!r} twice. Delete one.")
    if not set(columns) & set(names):
        raise HwrjaxError(f"{path}: has none of the form's columns. Name them {', '.join(names)}.")
    return columns


def _answers(texts: dict[str, str], form: Form, where: str) -> Iterator[tuple[Place, str]]:
    """Single fields stand on a line with no row, or are repeated on the rows of their page."""
    named, number = form.named, texts.get("row", "")
    filled = {name: text for name, text in texts.items() if text and name not in OWN_COLUMNS}
    singles = named.get(None, {})
    tables = [
        table
        for table, columns in named.items()
        if table and number and all(name in columns or name in singles for name in filled)
        if heading(texts.get("table") or table) == heading(table)
    ]
    if not form.all_tables or (not number and set(filled) <= set(singles)):
        yield from ((Place(None, None, name), text) for name, text in filled.items())
        return
    if not (whole := re.fullmatch(r"0*([1-9]\d{0,5})([.,]0*)?", number)):
        raise HwrjaxError(
            f"{where}: its row is {number!r}. Give a column named row, which counts from 1."
        )
    if not tables or (len(tables) > 1 and filled):
        choices = ", ".join(filter(None, named))
        raise HwrjaxError(f"{where}: fits no one table. Name it in a column table: {choices}.")
    table, row = tables[0], int(whole[1])
    counts = [one.rows or 0 for one in form.all_tables if one.name == table]
    if all(counts) and row > sum(counts) and filled:
        raise HwrjaxError(
            f"{where}: its row is {row}, and {table!r} has {sum(counts)}. Correct it."
        )
    for name, text in filled.items():
        yield (Place(table, row, name) if name in named[table] else Place(None, None, name)), text


def _as_typed(cell: str) -> str:
    """Without the apostrophe that keeps a text from being a formula."""
    return tidy(re.sub(r"^'(?=[-=+@＝＋－＠])", "", cell))


def _source(path: Path, name: str) -> Source:
    forms = [unicodedata.normalize(form, name.replace("\\", "/")) for form in ("NFC", "NFD")]
    places = [folder / form for folder in (path.parent, Path()) for form in forms]
    for place in places:
        for file, page in ((place, 0), file_and_page(scan_and_copy(str(place))[0])):
            if os.path.isfile(file):  # noqa: PTH113  Path.is_file raises on a long name.
                return file_source(file, str(place), page)
    return file_source(places[0])


# The cells of filled forms as words and lines to learn from.


_LEAST_AGREEMENT = 0.8
Result = TypeVar("Result")


class LabelledCell(NamedTuple):
    """A cell's clean picture with its text, its grammar, and its other crops."""

    sample: Sample
    grammar: Grammar
    other_crops: list[Sample]


def labelled_cells(
    truth: Path, form: Path, *, encoding: str | None = None, track: Track = no_progress
) -> list[LabelledCell]:
    """The cells that have writing and a text. A bad page warns, and is left out."""
    loaded = load_form(form)
    (pages, names), cutter, samples = read_form_truth(truth, loaded, encoding), Cutter(loaded), []
    known, cells_on = {page.source.name for page in pages}, once_a_scan(partial(_cells, cutter))
    for index in track(range(len(pages)), "cutting"):
        source, texts = page = pages[index]
        cells = {
            place: cell
            for _, own in sheets_of_copy(source, loaded, cells_on, known)
            for place, cell in own.items()
            if place.name in names and _is_written(cell)
        }
        astray = _numbered_otherwise(set(cells), page, loaded)
        for table in sorted(astray):
            warn(
                f"{source.name}: the rows of {table!r} that were found are not those of {truth}, "
                "so they were left out. Number them as extract does."
            )
        samples += [
            _labelled(source.name, cell._replace(place=place), texts[place])
            for place, cell in cells.items()
            if place in texts and place.table not in astray and not _may_repeat(cell, place, texts)
        ]
    if not samples:
        raise HwrjaxError(f"{truth}: none of its cells was found. Check its files, and {form}.")
    return samples


def filled_cells(pages: Iterable[Source], form: Path) -> Iterator[tuple[Source, Grammar]]:
    """Lazily, the cells that have writing. A bad page warns, and is left out."""
    cutter = Cutter(load_form(form))
    return (
        (_cell_source(page.name, cell, end_to_end(cell.lines)), cell.field.grammar)
        for page in pages
        for cell in filter(_is_written, _cells(cutter, page))
    )


def once_a_scan(work: Callable[[Source], Result]) -> Callable[[Source], Result]:
    """The same, but it remembers the last scan, which may hold the next copy too."""
    last: dict[str, Result] = {}

    def remembering(scan: Source) -> Result:
        if scan.name not in last:
            last.clear()
            last[scan.name] = work(scan)
        return last[scan.name]

    return remembering


def _is_written(cell: CutCell) -> bool:
    return bool(cell.lines) and cell.is_seen and not cell.is_ditto


def _may_repeat(cell: CutCell, place: Place, texts: dict[Place, str]) -> bool:
    """The truth has the value for which the ink may only say "ditto"."""
    return cell.field.ditto and texts.get(place._replace(row=(place.row or 1) - 1)) == texts[place]


def _cells(cutter: Cutter, page: Source) -> list[CutCell]:
    try:
        with faults_of(page.name):
            cells, remarks = cutter(page.load().pixels, page.name)
    except HwrjaxError as error:
        warn(f"left out {error}")
        return []
    for remark in remarks:
        warn(f"{page.name}: {remark}.")
    return cells


def _numbered_otherwise(places: set[Place], page: TruePage, form: Form) -> set[str]:
    """One row more or less would give every later cell its neighbour's text."""
    astray = set()
    for table in {one.name for one in form.all_tables if one.rows is None}:
        found = {place for place in places if place.table == table}
        stated = {place for place in page.texts if place.table == table}
        if found and stated:
            last_found, last_stated = (max(one.row or 0 for one in own) for own in (found, stated))
            is_alike = len(found & stated) >= _LEAST_AGREEMENT * len(stated)
            astray |= set() if is_alike and last_found == last_stated else {table}
    return astray


def _labelled(name: str, cell: CutCell, text: str) -> LabelledCell:
    crops = end_to_end(cell.lines), *cell.other_crops
    clean, *others = (Sample(_cell_source(name, cell, pixels), text) for pixels in crops)
    return LabelledCell(clean, cell.field.grammar, others)


def _cell_source(name: str, cell: CutCell, pixels: Pixels) -> Source:
    packed = cv2.imencode(".png", pixels)[1]
    return Source(f"{name}#{cell.place}", partial(_unpacked, packed))


def _unpacked(packed: np.ndarray) -> Picture:
    return line_picture(np.asarray(cv2.imdecode(packed, cv2.IMREAD_UNCHANGED)))
