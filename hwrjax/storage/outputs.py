"""Write a file whole or not at all, and never over a person's work.

There is one rule for every output: hwrjax replaces only a file that it wrote and that has not
changed since. A page, an XML copy and a file of lines end in a digest of themselves, a model has
its checksum, and a folder or a spreadsheet has a hidden record.
"""

import hashlib
import os
import secrets
import shutil
import stat
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

from hwrjax.errors import HwrjaxError, warn

_DIGITS = 32


class Seal(NamedTuple):
    """What stands around the digest with which a file ends."""

    before: bytes
    after: bytes

    @property
    def size(self) -> int:
        """In bytes."""
        return len(self.before) + _DIGITS + len(self.after)

    def close(self, file: BinaryIO, *, has_room: bool = False) -> None:
        """End a file that is being written, or fill the room that was left at its end."""
        file.write(self._of(file, file.seek(-self.size * has_room, os.SEEK_END)))

    def holds(self, path: Path) -> bool:
        """Whether a file is as it was when it was sealed."""
        with path.open("rb") as file:
            size = file.seek(0, os.SEEK_END) - self.size
            return size > 0 and self._of(file, size) == file.read()

    def _of(self, file: BinaryIO, size: int) -> bytes:
        file.seek(0)
        digest = hashlib.sha256()
        for start in range(0, size, 2**20):
            digest.update(file.read(min(2**20, size - start)))
        return self.before + digest.hexdigest()[:_DIGITS].encode() + self.after


IN_MARKUP, IN_LAST_OBJECT = Seal(b"<!--hwrjax ", b"-->\n"), Seal(b', "hwrjax": "', b'"}\n')


class Output(NamedTuple):
    """A kind of file that hwrjax writes, and how to know one that nobody has changed."""

    title: str
    is_untouched: Callable[[Path], bool]

    def check(self, path: Path | None, inputs: Iterable[Path | None] = ()) -> None:
        """Refuse a path that cannot be written, or at which something would be lost."""
        if path is None:
            return
        target = real_path(path)
        try:
            is_there = target.exists()
            is_open = target.is_file() and os.access(target, os.W_OK) if is_there else True
            if not (is_open and target.parent.is_dir() and os.access(target.parent, os.W_OK)):
                raise HwrjaxError(
                    f"{path}: cannot be written. Name a file in a folder that exists."
                )
            if is_there and any(one and real_path(one) == target for one in inputs):
                raise HwrjaxError(
                    f"{path}: is also an input, which would be lost. Name another file."
                )
            if is_there and target.stat().st_size and not self.is_untouched(target):
                raise HwrjaxError(
                    f"{path}: was edited, or is not {self.title}, and would be lost. Name another "
                    "file, or rename or delete this one."
                )
        except OSError as error:
            raise _unwritable(path, error) from error

    @contextmanager
    def claim(self, path: Path | None) -> Iterator[None]:
        """Hold this around the work. It checks the path, and keeps other commands from it."""
        if path is None:
            yield
            return
        self.check(path)
        target = real_path(path)
        lock = target.with_name(f".{target.name[:100]}.lock")
        with sole_writer(path, lock, wait=False):
            try:
                yield
            finally:
                with suppress(OSError):
                    lock.unlink()

    @contextmanager
    def write(self, path: Path) -> Iterator[BinaryIO]:
        """`atomic_write`. Someone may have saved a file there since the work began."""
        with atomic_write(path) as file:
            yield file
            self.check(path)


@contextmanager
def sole_writer(path: Path, lock: Path, *, wait: bool, quiet: bool = False) -> Iterator[None]:
    """One command at a time writes `path`. One that would add to it may `wait` for its turn."""
    from filelock import FileLock, Timeout

    with ExitStack() as stack:
        # Some network disks have no locks.
        with suppress(OSError, NotImplementedError):
            held = FileLock(lock, thread_local=False)
            try:
                stack.enter_context(held.acquire(0))
            except Timeout:
                busy = f"{path}: is being written by another command"
                if not wait:
                    raise HwrjaxError(f"{busy}. Wait for that, or name another file.") from None
                if not quiet:
                    warn(f"{busy}, so this one waits for it.")
                stack.enter_context(held.acquire(poll_interval=0.01))
        yield


@contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    """Open a file that replaces `path` only once the block ends without an error.

    A link is written through, and a file that is replaced keeps its mode and its owners.
    """
    target = real_path(path)
    partial = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("x+b") as file:
            with suppress(FileNotFoundError):
                _protect_like(target.stat(), partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise _unwritable(path, error) from error
    finally:
        with suppress(OSError):
            partial.unlink()


def link_or_copy(source: Path, target: Path) -> None:
    """Give a file a second name, which takes no space where the disk has hard links."""
    try:
        target.hardlink_to(source)
    except OSError:
        with atomic_write(target) as copy, source.open("rb") as original:
            shutil.copyfileobj(original, copy)


def real_path(path: Path) -> Path:
    """Where a path leads. `Path.resolve` raises on links that lead in a circle."""
    return Path(os.path.realpath(path))


def path_from(folder: Path, path: Path) -> str:
    """A name for a file that stays right when it is moved together with the folder."""
    # Windows has no relative path from one drive to another.
    with suppress(ValueError):
        return os.path.relpath(real_path(path), real_path(folder))
    return str(real_path(path))


def digest_of(file: BinaryIO) -> str:
    """The SHA-256 of an open file."""
    file.seek(0)
    return hashlib.file_digest(file, "sha256").hexdigest()  # type: ignore[call-overload]


def _protect_like(old: os.stat_result, new: Path) -> None:
    # Only root may give a file away, and some disks know neither owners nor modes.
    for owner in (-1, old.st_uid) if hasattr(os, "chown") else ():
        with suppress(OSError):
            os.chown(new, owner, old.st_gid)
    with suppress(OSError):
        new.chmod(stat.S_IMODE(old.st_mode))


def _unwritable(path: Path, error: OSError) -> HwrjaxError:
    return HwrjaxError(
        f"{path}: cannot be written ({error.strerror or error}); any earlier file is untouched. "
        "Free some space or choose another path."
    )
