"""How long jobs report on their loops."""

from collections.abc import Callable, Iterable

Track = Callable[[range, str], Iterable[int]]


def no_progress(steps: range, description: str) -> range:
    """A `Track` that shows nothing."""
    return steps
