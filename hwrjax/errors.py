"""What bad or doubtful input raises, and what a missing library or a fork does."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType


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


# Libraries that few users need, and that come only with an extra.


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """The module, or an error that says how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise HwrjaxError(
            f"{purpose} needs {package}, which the extra `{extra}` adds. Install it with: "
            f'pip install "hwrjax[{extra}]"'
        ) from error


# A forked process lacks the threads that JAX started in its parent, and would wait for ever.


_first_user: dict[str, int] = {}


def refuse_if_forked() -> None:
    """Call this before JAX computes anything. A child inherits the note of its parent's call."""
    if _first_user.setdefault("process", os.getpid()) != os.getpid():
        raise HwrjaxError(
            "this process was forked after JAX had started, and JAX would hang in it. Use threads, "
            'or start processes with multiprocessing.get_context("spawn").'
        )
