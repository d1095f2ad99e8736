"""Examples that wait in a temporary file, so that memory does not grow with their number."""

import pickle
import tempfile
from collections.abc import Iterable, Sequence
from typing import IO, Any, NamedTuple

import numpy as np

from hwrjax.errors import HwrjaxError
from hwrjax.training.examples import Example

_HELD_OUT = 0.1


class _Place(NamedTuple):
    file: IO[bytes]
    offset: int
    name: str
    text: str


class Spool(Sequence[Example]):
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

    def pick(self, rows: Iterable[int]) -> "Spool":
        """Some of the examples, in the same files."""
        picked = Spool()
        picked._places = [self._places[row] for row in rows]
        return picked

    def hold_out(self, random: np.random.Generator) -> tuple["Spool", "Spool"]:
        """The examples to learn from, and a random tenth to check on."""
        order = random.permutation(len(self))
        count = 1 + int(_HELD_OUT * len(self))
        return self.pick(sorted(order[count:])), self.pick(sorted(order[:count]))

    def __add__(self, other: "Spool") -> "Spool":
        joined = Spool()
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
