"""Results go to standard output; progress, warnings and errors go to standard error."""

import functools
import io
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sized
from glob import glob
from pathlib import Path
from typing import Any, TypeVar

import typer

from hwrjax.errors import HwrjaxError, HwrjaxWarning
from hwrjax.formats.printing import Format, format_reading, opening
from hwrjax.results import Reading
from hwrjax.storage.cache import clear_compilation_cache, use_compilation_cache

Item = TypeVar("Item")
SOME_FAILED, CANNOT_RUN, INTERRUPTED = 1, 2, 130
_LOG_SECONDS = 30


def guarded(command: Callable[..., None]) -> Callable[..., None]:
    """Turn bad input, a full disk and Ctrl-C into one line and an exit status."""

    @functools.wraps(command)
    def run(**options: Any) -> None:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace", newline="")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("always", HwrjaxWarning)
                warnings.showwarning = _show_warning
                use_compilation_cache()
                command(**{name: _expanded(value) for name, value in options.items()})
        except HwrjaxError as error:
            say(f"error: {error}")
            raise typer.Exit(CANNOT_RUN) from None
        except OSError as error:
            say(f"error: {error.filename or 'the system'}: {error.strerror or error}.")
            raise typer.Exit(CANNOT_RUN) from None
        except MemoryError:
            say("error: the memory ran out. Give a smaller list, text or image.")
            raise typer.Exit(CANNOT_RUN) from None
        except KeyboardInterrupt:
            say("interrupted. Files written earlier are whole. Training and --out resume if rerun.")
            raise typer.Exit(INTERRUPTED) from None

    return run


def say(message: str) -> None:
    """One line on standard error."""
    print(message.replace("\n", " "), file=sys.stderr, flush=True)


def emit(text: str) -> None:
    """Write a result at once, so that it stays whatever happens next."""
    try:
        sys.stdout.write(text)
        sys.stdout.flush()
    except OSError as error:
        # Otherwise Python would try the same write again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            raise typer.Exit(SOME_FAILED) from None
        raise HwrjaxError(f"standard output: {error.strerror}. Free some space.") from error


def emit_readings(
    readings: Iterable[Reading], style: Format, *, frames: bool = False, proof: bool = False
) -> bool:
    """Print each reading as it comes. Returns whether any input failed."""
    failed, before = False, opening(style, proof=proof)
    for reading in readings:
        emit(before + format_reading(reading, style, frames=frames, proof=proof))
        before = ""
        if reading.error is not None:
            say(f"error: {reading.error}")
            failed = True
    return failed


def track(items: Iterable[Item], description: str, total: int | None = None) -> Iterator[Item]:
    """A progress bar on a terminal. A log file gets a line now and then."""
    total = len(items) if isinstance(items, Sized) else total
    if not sys.stderr.isatty():
        logged = time.monotonic()
        for done, item in enumerate(items):
            if time.monotonic() - logged > _LOG_SECONDS:
                say(f"{description}: {done:,}" + (f" of {total:,}" if total else ""))
                logged = time.monotonic()
            yield item
        return

    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    console = Console(stderr=True, soft_wrap=True)
    with Progress(
        *columns, console=console, transient=True, redirect_stdout=sys.stdout.isatty()
    ) as bar:
        yield from bar.track(items, total=total, description=description)


def _expanded(value: Any) -> Any:
    """Windows' shells leave wildcards to the program. Only the names of inputs can have them."""
    if sys.platform != "win32" or not isinstance(value, Path | list):
        return value
    if isinstance(value, Path):
        return value.expanduser()
    found: list[Any] = []
    for one in map(_expanded, value):
        is_wild = isinstance(one, Path) and not os.path.lexists(one)
        found += (is_wild and sorted(map(Path, glob(str(one), recursive=True)))) or [one]  # noqa: PTH207
    return found


def _show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    if "reading persistent compilation cache" in str(message):
        clear_compilation_cache()
    elif issubclass(category, HwrjaxWarning):
        say(f"warning: {message}")
