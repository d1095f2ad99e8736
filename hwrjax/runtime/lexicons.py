"""A lexicon's trees on the device."""

import jax

from hwrjax.core.limits import MAX_SHARDS
from hwrjax.errors import HwrjaxError
from hwrjax.io.storage.cache import cached_shards
from hwrjax.lexicon.shards import ShardedLexicon, warn_of_unspelled
from hwrjax.lexicon.spelling import Speller
from hwrjax.lexicon.words import Lexicon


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
