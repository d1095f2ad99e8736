"""The user's cache folder: lexicon trees and compiled programs. Anything in it can be rebuilt."""

import hashlib
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np
import platformdirs

from hwrjax.errors import HwrjaxError
from hwrjax.io.nodes import build, nest, take_apart
from hwrjax.io.tensors import read_tensors, write_tensors
from hwrjax.lexicon.shards import Shard, ShardedLexicon, shard_lexicon
from hwrjax.lexicon.spelling import Speller
from hwrjax.lexicon.words import Lexicon

_FEWEST_ENTRIES_TO_CACHE = 5000
_FILES_KEPT = {"lexicons": 12, "programs": 200, "frames": 100_000, "lines": 10_000}


def cache_path(kind: str, *keys: bytes) -> Path:
    """The file for these keys. They include the package's own code, so nothing is ever stale."""
    digest = hashlib.sha256(_source_digest())
    for key in keys:
        digest.update(hashlib.sha256(key).digest())
    return cache_folder() / kind / f"{digest.hexdigest()[:32]}.safetensors"


def cache_folder() -> Path:
    """`HWRJAX_CACHE`, or else where the system keeps this user's caches."""
    return Path(os.environ.get("HWRJAX_CACHE") or platformdirs.user_cache_path("hwrjax"))


def load_cached(path: Path) -> tuple[dict[str, np.ndarray], dict] | None:
    """What `store_cached` wrote, unless it is missing or damaged."""
    with suppress(HwrjaxError, OSError):
        found = read_tensors(path, "cache", 1)
        with suppress(OSError):
            path.touch()
        return found
    return None


def store_cached(
    path: Path, arrays: dict[str, np.ndarray], header: dict, *, prune: bool = True
) -> None:
    """Keep a result if the disk allows. A caller that stores many prunes once, after the last."""
    with suppress(HwrjaxError, OSError):
        cache_folder().mkdir(parents=True, exist_ok=True, mode=0o700)
        path.parent.mkdir(exist_ok=True, mode=0o700)
        write_tensors(path, "cache", 1, arrays, header)
    if prune:
        prune_cached(path.parent.name)


def prune_cached(kind: str) -> None:
    """Forget the least recently used."""
    with suppress(OSError):
        files = (cache_folder() / kind).glob("*.safetensors")
        for file in sorted(files, key=lambda file: -file.stat().st_mtime)[_FILES_KEPT[kind] :]:
            file.unlink()


def cached_shards(lexicon: Lexicon, alphabet: str | Speller, count: int) -> ShardedLexicon:
    """`shard_lexicon`, from the disk if it has been done before."""
    if len(lexicon) < _FEWEST_ENTRIES_TO_CACHE:
        return shard_lexicon(lexicon, alphabet, count)
    entries = "\n".join(lexicon.entries).encode(errors="surrogatepass")
    path = cache_path(
        "lexicons", entries, lexicon.log_priors.tobytes(), f"{count} {alphabet}".encode()
    )
    if found := load_cached(path):
        fields = nest(*found)
        fields["shards"] = [build(Shard, fields["shards"][str(index)]) for index in range(count)]
        return ShardedLexicon(**fields)
    sharded = shard_lexicon(lexicon, alphabet, count)
    numbered = {str(index): shard for index, shard in enumerate(sharded.shards)}
    store_cached(path, *take_apart(sharded._asdict() | {"shards": numbered}))
    return sharded


@cache
def _source_digest() -> bytes:
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).digest()
