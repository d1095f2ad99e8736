"""What goes into a recipe's `fit`, and what is said of it afterwards."""

from typing import NamedTuple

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


class Trained(NamedTuple):
    """The model, the rows whose label it doubts and the rows it could not use."""

    model: Model
    doubted: list[Remark]
    skipped: list[Remark]


class Adapted(NamedTuple):
    """The model, the readings that it learned from, the images it could not use, and a report."""

    model: Model
    kept: list[Remark]
    skipped: list[Remark]
    rounds: list[str]
