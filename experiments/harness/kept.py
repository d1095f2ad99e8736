"""Keep a slow step's result in a work folder, so that a stopped run need not repeat it."""

import pickle
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from hwrjax.storage.outputs import atomic_write

Result = TypeVar("Result")


def kept(path: Path, make: Callable[[], Result]) -> Result:
    """What `make` gives, or gave before."""
    if not path.exists():
        result = make()
        with atomic_write(path) as file:
            pickle.dump(result, file)
    return pickle.loads(path.read_bytes())
