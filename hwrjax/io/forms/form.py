"""A form: where its answers stand, and what may be written there."""

from pathlib import Path
from typing import NamedTuple

from hwrjax.grammar.kinds import Grammar
from hwrjax.io.images.pixels import Pixels

Rectangle = tuple[float, float, float, float]
"""Left, top, right and bottom."""
TICKED = "x"
"""The text of a box that is ticked."""
OWN_COLUMNS = ("file_name", "table", "row", "doubtful", "error")
"""What a spreadsheet has besides the answers."""


class Field(NamedTuple):
    """A single box, or a table's column from top to bottom, in the pixels of the form's image."""

    name: str
    box: Rectangle
    grammar: Grammar = None
    tick: bool = False
    starts_row: bool = False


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
    """

    image: Pixels
    fields: tuple[Field, ...]
    tables: tuple[Table, ...]
    files: tuple[Path, ...] = ()

    @property
    def named(self) -> dict[str | None, dict[str, Field]]:
        """The columns under each table's name, and any single fields under None."""
        named: dict[str | None, dict[str, Field]] = {}
        for table, fields in [(None, self.fields), *((t.name, t.columns) for t in self.tables)]:
            for field in fields:
                named.setdefault(table, {}).setdefault(field.name, field)
        return named

    @property
    def all_fields(self) -> list[Field]:
        """The single fields, and then every table's columns."""
        return [*self.fields, *(column for table in self.tables for column in table.columns)]
