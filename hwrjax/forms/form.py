"""A form: where its answers stand, what may be written there, and what was read."""

import dataclasses
import hashlib
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hwrjax.formats.exports import Edit
from hwrjax.formats.images import Pixels
from hwrjax.grammar.definitions import Grammar
from hwrjax.line_finder.lines import Line
from hwrjax.results import Box
from hwrjax.review.edits import EditedLine, Work, on_cells

Rectangle = tuple[float, float, float, float]
"""Left, top, right and bottom."""
TICKED = "x"
"""The text of a box that is ticked."""
DITTO = '"'
OWN_COLUMNS = ("file_name", "table", "row", "doubtful", "error")
"""What a spreadsheet has besides the answers."""


class Field(NamedTuple):
    """A single box, or a table's column from top to bottom, in the pixels of the form's image.

    Attributes:
        comb: Its number of boxes for single characters.
        order: "rising" or "consecutive", for a column of numbers.
        ditto: Whether a ditto mark takes the value above it.
        options: The names and the boxes of a choice, of which `most` may be marked.
    """

    name: str
    box: Rectangle
    grammar: Grammar = None
    tick: bool = False
    starts_row: bool = False
    comb: int = 0
    order: str = ""
    ditto: bool = False
    options: tuple[tuple[str, Rectangle], ...] = ()
    most: int = 1

    @property
    def boxes(self) -> list[Rectangle]:
        """Its own, or those of its options."""
        return [box for _, box in self.options] or [self.box]


class Table(NamedTuple):
    """Without a number of `rows`, they are found from the writing."""

    name: str
    box: Rectangle
    rows: int | None
    columns: tuple[Field, ...]


class Place(NamedTuple):
    """Which cell of a page. A single field has no table and no row."""

    table: str | None
    row: int | None
    name: str

    def __str__(self) -> str:
        return ".".join(str(part) for part in self if part is not None)


class Form(NamedTuple):
    """What a form file says. Boxes with the same grammar share one object.

    Attributes:
        files: The form file and all that it names.
        later: The pages after the first.
    """

    image: Pixels
    fields: tuple[Field, ...]
    tables: tuple[Table, ...]
    files: tuple[Path, ...] = ()
    later: tuple[Any, ...] = ()

    @property
    def pages(self) -> list["Form"]:
        """Each as a form of one page."""
        return [self._replace(later=()), *self.later]

    @property
    def all_tables(self) -> list[Table]:
        """Those of every page."""
        return [table for page in self.pages for table in page.tables]

    @property
    def named(self) -> dict[str | None, dict[str, Field]]:
        """The columns under each table's name, and any single fields under None."""
        named: dict[str | None, dict[str, Field]] = {}
        singles: list[tuple[str | None, Any]] = [(None, page.fields) for page in self.pages]
        for table, fields in singles + [(one.name, one.columns) for one in self.all_tables]:
            for field in fields:
                named.setdefault(table, {}).setdefault(field.name, field)
        return named

    @property
    def all_fields(self) -> list[Field]:
        """The single fields, and then every table's columns."""
        singles = [field for page in self.pages for field in page.fields]
        return [*singles, *(column for table in self.all_tables for column in table.columns)]

    def is_found(self, field: Field) -> bool:
        """Whether it is a column whose rows are found from the writing."""
        return any(field is x for one in self.all_tables if not one.rows for x in one.columns)


# What was read on a filled form.


@dataclass(frozen=True, kw_only=True)
class Cell:
    """The answer in one box. An empty box has the text "", and a ticked one "x"."""

    text: str
    confidence: float
    """The estimated probability that this is what was written."""
    rejected: bool
    box: Box
    """Around the box and its writing, in the pixels of the input."""


@dataclass(frozen=True, kw_only=True)
class Record:
    """A row of a table, the single fields of a page, or the reason why a page failed."""

    input: str
    table: str | None = None
    row: int | None = None
    """Counted from 1 in each copy, through the tables of one name."""
    cells: dict[str, Cell] = dataclasses.field(default_factory=dict)
    error: str | None = None


class ReadCell(NamedTuple):
    """A cell with its rivals, in plain values.

    Attributes:
        readings: Texts and their confidences, best first. There is at least one.
        corners: On the page, clockwise from the cell's top left.
        anchor: What it was cut from.
        note: Why a person should look at it, apart from its confidence.
        words: Those of an answer in running text, each with its confidence.
        copy: Which of the sheets on its scan it is on, from 0.
        page: Which of the form's pages that is, from 0.
        repeats: Whether a ditto mark here takes the value above it.
    """

    place: Place
    readings: list[tuple[str, float]]
    rejected: bool
    corners: list[list[float]]
    anchor: str
    note: str = ""
    edit: Edit | None = None
    words: Sequence[tuple[str, float]] = ()
    copy: int = 0
    page: int = 0
    repeats: bool = False

    @property
    def name(self) -> str:
        """No other cell of its scan has it."""
        return f"copy{self.copy + 1}." * bool(self.copy) + str(self.place)

    @property
    def is_tick(self) -> bool:
        """Whether it can only be ticked or empty."""
        return {text for text, _ in self.readings} == {TICKED, ""}

    @property
    def line(self) -> Line:
        """Its place on the page, to which a correction belongs."""
        top, _, end, start = np.array(self.corners, float)
        end = end if np.linalg.norm(end - start) > 2 else start + np.array([2, 0])
        return Line(np.array([start, end]), max(float(np.linalg.norm(top - start)), 2), 0)

    @property
    def text(self) -> str:
        """A person's, or else the best reading."""
        return self.edit.text if self.edit and self.edit.text is not None else self.readings[0][0]

    def ink(self, page_ink: str) -> str:
        """Its name in the browsers, the exports and the journals of release 0.3."""
        named = f"{page_ink} {self.name} {self.anchor}"
        return hashlib.sha256(named.encode(errors="replace")).hexdigest()[:20]


class FilledPage(NamedTuple):
    """All the cells of a scan, empty ones too. A blank one has none.

    Attributes:
        ink: Stands for its pixels.
        remarks: The guesses that were made.
        aside: As in `Work`.
    """

    name: str
    ink: str
    cells: list[ReadCell]
    remarks: list[str]
    file_scale: tuple[float, float] = (1, 1)
    error: str | None = None
    aside: Sequence[EditedLine] = ()

    @classmethod
    def from_json(cls, fields: dict[str, Any], name: str) -> "FilledPage":
        """From what `json` makes of one that has no edits."""
        cells = [ReadCell(Place(*place), *rest) for place, *rest in fields["cells"]]
        return cls(name, fields["ink"], cells, fields["remarks"], tuple(fields["file_scale"]))

    @property
    def work(self) -> Work:
        """Its cells and their edits."""
        return Work([EditedLine(cell.line, cell.edit) for cell in self.cells], self.aside)

    def corrected(self, *versions: Work) -> "FilledPage":
        """With these edits, and no others."""
        if not any(one.edits for one in versions):
            return self
        work = on_cells([cell.line for cell in self.cells], *versions)
        cells = [x._replace(edit=own.edit) for x, own in zip(self.cells, work.lines, strict=True)]
        return self._replace(cells=cells, aside=work.aside)

    def rows(self) -> Iterator[list[ReadCell]]:
        """The single fields, and each row that is not empty."""
        for (_, table, _), group in groupby(self.cells, lambda cell: (cell.copy, *cell.place[:2])):
            cells = list(group)
            if table is None or any(
                one.readings[0][0] or one.rejected or one.edit for one in cells
            ):
                yield cells

    def copies(self) -> Iterator["FilledPage"]:
        """Each sheet of the scan by itself."""
        for copy, cells in groupby(self.cells, lambda cell: cell.copy):
            yield self._replace(name=name_of_copy(self.name, copy), cells=list(cells))

    def records(self) -> list[Record]:
        """As corrected."""
        if self.error is not None:
            return [Record(input=self.name, error=self.error)]
        return [
            one
            for copy in self.copies()
            for one in copy._records()
            if one.table is None or any(cell.text or cell.rejected for cell in one.cells.values())
        ]

    def _records(self) -> Iterator[Record]:
        cells = as_meant(cell for row in self.rows() for cell in row)
        for (table, row), own in groupby(cells, lambda cell: cell.place[:2]):
            results = {cell.place.name: self._result(cell) for cell in own}
            yield Record(input=self.name, table=table, row=row, cells=results)

    def _result(self, cell: ReadCell) -> Cell:
        corners = np.multiply(cell.corners, self.file_scale)
        left, top, right, bottom = np.rint([corners.min(0), corners.max(0)]).clip(0).ravel()
        box = int(left), int(top), int(right), int(bottom)
        return Cell(text=cell.text, confidence=cell.readings[0][1], rejected=cell.rejected, box=box)


def as_meant(cells: Iterable[ReadCell]) -> Iterator[ReadCell]:
    """One copy's cells as corrected. A ditto mark takes the value above it, and its doubt."""
    above: dict[tuple[str | None, str], ReadCell] = {}
    for read in cells:
        cell, column = read, (read.place.table, read.place.name)
        if edit := read.edit:
            readings = [(read.text, 1.0 if edit.checked else read.readings[0][1])]
            rejected = read.rejected and not edit.checked
            cell = read._replace(readings=readings, rejected=rejected, edit=None)
        if cell.repeats and cell.text == DITTO:
            first = above.get(column, cell._replace(rejected=True))
            readings = [(text, sure * cell.readings[0][1]) for text, sure in first.readings]
            cell = cell._replace(readings=readings, rejected=first.rejected or cell.rejected)
        if cell.text or cell.rejected:
            above[column] = cell
        yield cell


def name_of_copy(scan: str, copy: int) -> str:
    """The first on a scan has the scan's own."""
    return scan + f"#copy{copy + 1}" * bool(copy)


def scan_and_copy(name: str) -> tuple[str, int]:
    """The inverse of `name_of_copy`."""
    later = re.fullmatch(r"(.*)#copy([1-9]\d*)", name, re.DOTALL)
    return (later[1], int(later[2]) - 1) if later else (name, 0)
