"""A lexicon's trees on the device."""

import hashlib

import jax

from hwrjax.core.limits import MAX_SHARDS
from hwrjax.errors import HwrjaxError
from hwrjax.io.storage.cache import Cached, built_once, cache_path
from hwrjax.io.storage.nodes import build, nest, take_apart
from hwrjax.lexicon.packed import chunks
from hwrjax.lexicon.shards import Shard, ShardedLexicon, shard_lexicon, warn_of_unspelled
from hwrjax.lexicon.spelling import Speller
from hwrjax.lexicon.words import Lexicon

_FEWEST_ENTRIES_TO_CACHE = 5000


def sharded(lexicon: Lexicon, alphabet: str | Speller, count: int) -> ShardedLexicon:
    """They are built once, and a CPU searches them where they lie in the cache."""
    if not isinstance(lexicon, Lexicon):
        raise HwrjaxError(f"{lexicon!r:.40}: is not a Lexicon. Pass it through load_lexicon first.")
    if not 1 <= count <= MAX_SHARDS:
        raise HwrjaxError(f"shards is {count}. Give a number from 1 to {MAX_SHARDS}.")
    if (alphabet, count) not in lexicon.compiled:
        built = cached_shards(lexicon, alphabet, count)
        lexicon.compiled[alphabet, count] = built._replace(shards=jax.device_put(built.shards))
        warn_of_unspelled(lexicon, built.unspelled)
    return lexicon.compiled[alphabet, count]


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
