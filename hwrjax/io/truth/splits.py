"""Keep the train, valid and test parts of a data set apart."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Literal, TypeVar

from hwrjax.errors import warn

Split = Literal["train", "valid", "test"]
Item = TypeVar("Item")

_NAMES: dict[Split, str] = {
    "train": "train|training",
    "valid": "val|valid|validation|dev",
    "test": "test|testing|eval|evaluation",
}
_NEXT_BEST: dict[Split, Split] = {"train": "valid", "valid": "test", "test": "valid"}


def split_named(names: Iterable[str]) -> Split | None:
    """The split that the first of some names is called after, as in train-00001 or testset.txt."""
    for name in names:
        for split, words in _NAMES.items():
            if re.search(rf"(?<![a-z])({words})(set)?(?![a-z])", name.lower()):
                return split
    return None


def choose_split(
    items: list[tuple[Split | None, Item]], wanted: Split | None, path: Path
) -> list[Item]:
    """The wanted split if there are several, or else all. Neither happens in silence."""
    found = [split for split in _NAMES if any(own == split for own, _ in items)]
    if len(found) < 2:
        return [item for _, item in items]
    holds = f"{path}: holds the splits {', '.join(found)}"
    if wanted is None:
        warn(f"{holds}, which were merged. To keep them apart, name one's folder or file.")
        return [item for _, item in items]
    taken = wanted if wanted in found else _NEXT_BEST[wanted]
    chosen = [item for own, item in items if own == taken]
    warn(
        f"{holds}, and only {taken} was read ({len(chosen):,} of {len(items):,} rows). For "
        "another, name its folder or file."
    )
    return chosen
