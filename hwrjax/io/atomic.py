"""Write a file whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from hwrjax.errors import HwrjaxError


@contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    """Open a file that replaces `path` only once the block ends without an error."""
    partial = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise HwrjaxError(
            f"{path}: cannot be written ({error.strerror or error}); any earlier file is "
            "untouched. Free some space or choose another path."
        ) from error
    finally:
        with suppress(OSError):
            partial.unlink()


def check_writable(path: Path | None, inputs: Iterable[Path | None] = ()) -> None:
    """Fail before the work, and not after it."""
    if path is None:
        return
    if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise HwrjaxError(f"{path}: cannot be written. Name a file in a folder that exists.")
    if path.exists() and any(one and one.exists() and path.samefile(one) for one in inputs):
        raise HwrjaxError(f"{path}: is also an input, which would be lost. Name another file.")


def link_or_copy(source: Path, target: Path) -> None:
    """Give a file a second name, which takes no space where the disk has hard links."""
    try:
        target.hardlink_to(source)
    except OSError:
        with atomic_write(target) as copy, source.open("rb") as original:
            shutil.copyfileobj(original, copy)
