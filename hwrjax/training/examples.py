"""What goes into a recipe's `fit`, and what is said of it afterwards."""

import pickle
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from typing import IO, Any, NamedTuple

import numpy as np

from hwrjax.errors import HwrjaxError
from hwrjax.grammar.definitions import Grammar
from hwrjax.image.ink import Ink
from hwrjax.models.model import Model


class Example(NamedTuple):
    """A word image that is not blank, and its transcription."""

    name: str
    ink: Ink
    text: str


class Remark(NamedTuple):
    """Why a row was doubted, skipped or kept."""

    name: str
    text: str
    reason: str
    unreadable: bool = False


class HeldOut(NamedTuple):
    """The character error rates before and after tuning, on so many rows that it did not learn."""

    rows: int
    before: float
    after: float


class _Trained(NamedTuple):
    model: Model
    doubted: list[Remark]
    skipped: list[Remark]


class Trained(_Trained):
    """The model, the rows whose label it doubts and the rows it could not use.

    `held_out` is no part of the tuple, which callers unpack.
    """

    held_out: HeldOut | None = None


class Adapted(NamedTuple):
    """The model, the readings that it learned from, the images it could not use, and a report."""

    model: Model
    kept: list[Remark]
    skipped: list[Remark]
    rounds: list[str]


def rows_by_grammar(
    names: Sequence[str], grammars: Mapping[str, Grammar]
) -> list[tuple[Grammar, list[int]]]:
    """Each distinct grammar of some examples, with their rows."""
    groups: dict[int, tuple[Grammar, list[int]]] = {}
    for row, name in enumerate(names):
        groups.setdefault(id(grammars[name]), (grammars[name], []))[1].append(row)
    return list(groups.values())


# Examples that wait in a temporary file, so that memory does not grow with their number.


_HELD_OUT = 0.1


class _Place(NamedTuple):
    file: IO[bytes]
    offset: int
    name: str
    text: str


class ExampleStore(Sequence[Example]):
    """A list of examples, each read back when it is asked for. Its files go when it does."""

    def __init__(self, examples: Iterable[Example] = ()) -> None:
        self._places: list[_Place] = []
        file = None
        for name, ink, text in examples:
            try:
                file = file or tempfile.TemporaryFile()  # noqa: SIM115
                self._places.append(_Place(file, file.tell(), name, text))
                pickle.dump(ink._replace(strokes=None, parts=()), file)
                file.flush()
            except OSError as error:
                raise HwrjaxError(
                    f"{tempfile.gettempdir()}: cannot hold the training images ({error.strerror}). "
                    "Free some space, or set TMPDIR to another folder."
                ) from error

    @property
    def texts(self) -> list[str]:
        """Every example's text."""
        return [place.text for place in self._places]

    @property
    def names(self) -> list[str]:
        """Every example's name."""
        return [place.name for place in self._places]

    def pick(self, rows: Iterable[int]) -> "ExampleStore":
        """Some of the examples, in the same files."""
        picked = ExampleStore()
        picked._places = [self._places[row] for row in rows]
        return picked

    def hold_out(self, random: np.random.Generator) -> tuple["ExampleStore", "ExampleStore"]:
        """The examples to learn from, and a random tenth to check on."""
        order = random.permutation(len(self))
        count = 1 + int(_HELD_OUT * len(self))
        return self.pick(sorted(order[count:])), self.pick(sorted(order[:count]))

    def __add__(self, other: "ExampleStore") -> "ExampleStore":
        joined = ExampleStore()
        joined._places = self._places + other._places
        return joined

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, row: Any) -> Any:
        if isinstance(row, slice):
            return self.pick(range(len(self))[row])
        file, offset, name, text = self._places[row]
        file.seek(offset)
        return Example(name, pickle.load(file), text)
