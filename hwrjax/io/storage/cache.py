"""The user's cache folder: lexicon trees and compiled programs. Anything in it can be rebuilt."""

import hashlib
import os
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path

import numpy as np
import platformdirs
from filelock import FileLock

from hwrjax.errors import HwrjaxError
from hwrjax.io.storage.mapped import read_mapped, write_mapped
from hwrjax.io.storage.nodes import build, nest, take_apart
from hwrjax.lexicon.packed import chunks
from hwrjax.lexicon.shards import Shard, ShardedLexicon, shard_lexicon
from hwrjax.lexicon.spelling import Speller
from hwrjax.lexicon.words import Lexicon

_FEWEST_ENTRIES_TO_CACHE = 5000
_FILES_KEPT = {"lexicons": 12, "lists": 12, "programs": 200, "frames": 100_000, "lines": 10_000}
_BYTES_KEPT = 8 * 2**30
Cached = tuple[dict[str, np.ndarray], dict]


def cache_path(kind: str, *keys: bytes) -> Path:
    """The file for these keys. They include the package's own code, so nothing is ever stale."""
    digest = hashlib.sha256(_source_digest())
    for key in keys:
        digest.update(hashlib.sha256(key).digest())
    return cache_folder() / kind / f"{digest.hexdigest()[:32]}.arrays"


def cache_folder() -> Path:
    """`HWRJAX_CACHE`, or else where the system keeps this user's caches."""
    return Path(os.environ.get("HWRJAX_CACHE") or platformdirs.user_cache_path("hwrjax"))


def load_cached(path: Path) -> Cached | None:
    """What `store_cached` wrote, unless it is missing or damaged."""
    with suppress(HwrjaxError, OSError):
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
        _make_folder(path)
        write_mapped(path, arrays, header)
    if prune:
        prune_cached(path.parent.name)


def prune_cached(kind: str) -> None:
    """Forget the least recently used."""
    with suppress(OSError):
        files = [(file.stat(), file) for file in (cache_folder() / kind).glob("[!.]*")]
        kept = 0
        for rank, (status, file) in enumerate(sorted(files, key=lambda one: -one[0].st_mtime)):
            if rank >= _FILES_KEPT[kind] or kept > _BYTES_KEPT:
                file.unlink()
            kept += status.st_size


def built_once(path: Path, make: Callable[[], Cached]) -> Cached:
    """What `make` gives, mapped from the disk. Other processes that want it wait for the first."""
    if found := load_cached(path):
        return found
    with ExitStack() as stack:
        with suppress(OSError, NotImplementedError):
            _make_folder(path)
            stack.enter_context(FileLock(path.with_name(f".{path.stem[:1]}.lock")))
        if found := load_cached(path):
            return found
        made = make()
        store_cached(path, *made)
    if not path.exists():
        return made
    # Or the largest trees would be in memory twice.
    del made
    return load_cached(path) or make()


def cached_shards(lexicon: Lexicon, alphabet: str | Speller, count: int) -> ShardedLexicon:
    """`shard_lexicon`, from the disk if it has been done before."""
    if len(lexicon) < _FEWEST_ENTRIES_TO_CACHE:
        return shard_lexicon(lexicon, alphabet, count)

    def make() -> Cached:
        sharded = shard_lexicon(lexicon, alphabet, count)
        numbered = {str(index): shard for index, shard in enumerate(sharded.shards)}
        return take_apart(sharded._asdict() | {"shards": numbered})

    texts = (
        hashlib.sha256("\n".join(some).encode(errors="surrogatepass")).digest()
        for some in chunks(lexicon.entries)
    )
    path = cache_path(
        "lexicons", *texts, lexicon.log_priors.tobytes(), f"{count} {alphabet}".encode()
    )
    fields = nest(*built_once(path, make))
    fields["shards"] = [build(Shard, fields["shards"][str(index)]) for index in range(count)]
    return ShardedLexicon(**fields)


def _make_folder(path: Path) -> None:
    cache_folder().mkdir(parents=True, exist_ok=True, mode=0o700)
    path.parent.mkdir(exist_ok=True, mode=0o700)


@cache
def _source_digest() -> bytes:
    files = sorted(Path(__file__).parents[2].rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).digest()
