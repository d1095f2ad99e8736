"""What goes into a recipe's `fit`, and what is said of it afterwards."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from hwrjax.grammar.kinds import Grammar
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
