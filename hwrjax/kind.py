"""The four kinds of grammar. Each class of one, as typed or as prepared, names its `kind`."""

from enum import Enum, auto
from typing import Any


class Kind(Enum):
    """What may have been written."""

    LIST = auto()
    PATTERN = auto()
    RUNNING_TEXT = auto()
    ANY_STRING = auto()

    @property
    def is_closed(self) -> bool:
        """Whether the grammar vouches for the spelling. In the others the ink decides it."""
        return self in (Kind.LIST, Kind.PATTERN)


def kind_of(grammar: Any) -> Kind:
    """None is any string."""
    return getattr(grammar, "kind", Kind.ANY_STRING)
