"""The user's cache folder: lexicon trees and compiled programs. Anything in it can be rebuilt."""

import hashlib
import os
import stat
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from itertools import filterfalse
from pathlib import Path

import jax
import numpy as np

from hwrjax.errors import HwrjaxError, warn
from hwrjax.storage.tensors import read_mapped, write_mapped

_FILES_KEPT = {
    "weights": 4,
    "causal": 3,
    "runs": 1_000_000,
    "lexicons": 12,
    "lists": 12,
    "programs": 400,
    "xla": 2000,
    "lines": 10_000,
    "frames": 100_000,
}
_BYTES_KEPT = 8 * 2**30
_LONGEST_WAIT = 600
"""Seconds. The process that holds a lock may have been suspended."""
_stored_since_pruning, _pruned, _distrusted = Counter[Path](), set[Path](), set[Path]()
Cached = tuple[dict[str, np.ndarray], dict]


def cache_path(kind: str, *keys: bytes, of_this_code: bool = True) -> Path:
    """The file for these keys. As a rule they include the package's code, so nothing is stale."""
    digest = hashlib.sha256(source_digest() if of_this_code else b"")
    for key in keys:
        digest.update(hashlib.sha256(key).digest())
    return cache_folder() / kind / f"{digest.hexdigest()[:32]}.arrays"


def cache_folder() -> Path:
    """`HWRJAX_CACHE`, or else the system's folder for this user, if no other user can write there.

    It holds machine code and pickles, so whoever can write there can run code as this user.
    """
    import platformdirs

    chosen = filter(None, [os.environ.get("HWRJAX_CACHE"), platformdirs.user_cache_dir("hwrjax")])
    for folder in map(Path, chosen):
        if not (exposed := _exposed_part(folder)):
            return folder
        if folder not in _distrusted:
            _distrusted.add(folder)
            warn(
                f"{exposed}: belongs to another user, or others can write there, so the cache "
                f"{folder} is not used. Make it yours alone (chown, chmod -R go-w), or delete it."
            )
    return Path(_temporary_cache().name)


def is_private(path: Path) -> bool:
    """Whether only this user and root can change it. Windows guards a user's own folder itself."""
    if not hasattr(os, "geteuid"):
        return True
    status = path.stat()
    # The mode of a file does not matter in a folder that others cannot enter.
    is_reachable = stat.S_ISDIR(status.st_mode) or path.parent.stat().st_mode & 0o011
    return status.st_uid in (0, os.geteuid()) and not (status.st_mode & 0o022 and is_reachable)


def load_cached(path: Path) -> Cached | None:
    """What `store_cached` wrote, unless it is missing or damaged."""
    with suppress(HwrjaxError, OSError):
        if not is_private(path):
            path.unlink()
        found = read_mapped(path)
        with suppress(OSError):
            path.touch()
        return found
    return None


def store_cached(
    path: Path, arrays: dict[str, np.ndarray], header: dict, *, prune: bool = True
) -> None:
    """Keep a result if the disk allows. A caller that stores many prunes once, after the last."""
    with suppress(HwrjaxError, OSError):
        make_folder(path)
        write_mapped(path, arrays, header)
        _stored_since_pruning[path.parent] += 1
    if prune:
        prune_cached(path.parent.name)


def prune_cached(kind: str) -> None:
    """Forget the least recently used. A large folder is listed only when it has grown by 1%."""
    folder = cache_folder() / kind
    if folder in _pruned and _stored_since_pruning[folder] <= _FILES_KEPT[kind] // 100:
        return
    _pruned.add(folder)
    _stored_since_pruning[folder] = 0
    files, kept = [], 0
    # Another process may be pruning too, so any file may be gone by the time that we reach it.
    with suppress(OSError):
        for file in folder.iterdir():
            with suppress(OSError):
                files.append((file.stat(), file))
    files = [(status, file) for status, file in files if not _is_in_use(file, status)]
    for rank, (status, file) in enumerate(sorted(files, key=lambda one: -one[0].st_mtime)):
        if rank >= _FILES_KEPT[kind] or kept > _BYTES_KEPT:
            with suppress(OSError):
                file.unlink()
        kept += status.st_size


@contextmanager
def sole_builder(path: Path) -> Iterator[None]:
    """Wait for any other process that is building this file, where the disk has locks."""
    from filelock import FileLock

    with ExitStack() as stack:
        with suppress(OSError, NotImplementedError):
            make_folder(path)
            lock = FileLock(path.with_name(f".{path.stem[:2]}.lock"), timeout=_LONGEST_WAIT)
            stack.enter_context(lock)
        yield


def built_once(path: Path, make: Callable[[], Cached]) -> Cached:
    """What `make` gives, mapped from the disk. Other processes that want it wait for the first."""
    if found := load_cached(path):
        return found
    with sole_builder(path):
        if found := load_cached(path):
            return found
        made = make()
        store_cached(path, *made)
    if not path.exists():
        return made
    # Or the largest trees would be in memory twice.
    del made
    return load_cached(path) or make()


def make_folder(path: Path) -> None:
    """That of one file of the cache. It holds programs, so only its owner may write there."""
    path.parents[1].mkdir(parents=True, exist_ok=True, mode=0o700)
    path.parent.mkdir(exist_ok=True, mode=0o700)


@cache
def source_digest() -> bytes:
    """Of this package's code."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).digest()


def _is_in_use(file: Path, status: os.stat_result) -> bool:
    """Locks and files that are being written are hidden. A killed writer leaves its file."""
    is_left = file.suffix == ".partial" and status.st_mtime < time.time() - _LONGEST_WAIT
    return file.name.startswith(".") and not is_left


def _exposed_part(root: Path) -> Path | None:
    """A folder of the cache that others can write, or one above in which anyone can rename it."""
    for folder in (root, *(root / kind for kind in _FILES_KEPT)):
        with suppress(OSError):
            if not is_private(folder):
                return folder
    for folder in root.absolute().parents if hasattr(os, "geteuid") else ():
        with suppress(OSError):
            if folder.stat().st_mode & (stat.S_IWOTH | stat.S_ISVTX) == stat.S_IWOTH:
                return folder
    return None


@cache
def _temporary_cache() -> tempfile.TemporaryDirectory:
    return tempfile.TemporaryDirectory(prefix="hwrjax-", ignore_cleanup_errors=True)


# JAX's own compilation cache, for the programs of training, which `programs.py` does not keep.


def use_compilation_cache() -> None:
    """Turn it on, unless the user has chosen a folder for it or ours cannot be written."""
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    with suppress(OSError):
        make_folder((folder := cache_folder() / "xla") / "program")
        for file in filterfalse(is_private, folder.iterdir()):
            file.unlink()
        if os.access(folder, os.W_OK):
            prune_cached("xla")
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def clear_compilation_cache() -> None:
    """JAX compiles anew when an entry is damaged, but never overwrites that entry."""
    for file in (cache_folder() / "xla").glob("*-cache"):
        with suppress(OSError):
            file.unlink()
