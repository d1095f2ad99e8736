"""What bad or doubtful input raises."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager


class HwrjaxError(Exception):
    """Bad input. The message is one line that names the file, the cause and the remedy."""


class HwrjaxWarning(UserWarning):
    """Input that was used only in part, or on an assumption that the message names."""


def warn(message: str) -> None:
    """Issue a `HwrjaxWarning`."""
    warnings.warn(message, HwrjaxWarning, stacklevel=3)


@contextmanager
def faults_of(name: str) -> Iterator[None]:
    """Around the work on one item of a batch, so that a fault of ours costs only that item."""
    try:
        yield
    except (HwrjaxError, Warning):
        raise
    except Exception as error:
        raise HwrjaxError(fault_in(name, error)) from error


def fault_in(name: str, error: Exception) -> str:
    """The message for an item on which hwrjax itself failed."""
    return f"{name}: was passed over, as hwrjax failed on it ({error!r:.120}). Please report this."
