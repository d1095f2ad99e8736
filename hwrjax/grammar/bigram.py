"""The grammar of any string, weighted by a character bigram (thesis, chapter 3)."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from hwrjax.lexicon.packed import encode


class BigramState(NamedTuple):
    """A prefix's last symbol, and its log weight."""

    last: Int[Array, " *prefixes"]
    weight: Float[Array, " *prefixes"]


class Bigram:
    """An `Acceptor`. The last row of `weights` is the string's start, the last column its end.

    Without `weights`, every string weighs the same.
    """

    def __init__(self, symbols: int, weights: Float[Array, "symbols+1 symbols+1"] | None) -> None:
        self._edge, self._weights = symbols, weights
        self._most = jnp.zeros(symbols + 1) if weights is None else jnp.max(weights, 0)

    def start(self) -> BigramState:
        return BigramState(jnp.int32(self._edge), jnp.float32(0))

    def advance(self, state: BigramState, symbols: Int[Array, " *prefixes"]) -> BigramState:
        last, weight, symbols = jnp.broadcast_arrays(*state, symbols)
        if self._weights is not None:
            weight += jnp.asarray(self._weights)[last, symbols]
        return BigramState(symbols, weight)

    def finish(self, state: BigramState) -> Float[Array, " *prefixes"]:
        return self.advance(state, jnp.int32(self._edge)).weight

    def estimate(self, state: BigramState) -> Float[Array, " *prefixes"]:
        return state.weight

    def upper_bound(self, state: BigramState) -> Float[Array, " *prefixes"]:
        return state.weight + self._most[-1]

    def gains(self) -> Float[Array, " symbols"]:
        return self._most[:-1]

    def future(self, state: BigramState) -> UInt32[Array, " *prefixes"]:
        return state.last.astype(jnp.uint32)


def count_bigram(texts: Sequence[str], alphabet: str) -> Float[np.ndarray, "symbols+1 symbols+1"]:
    """Smoothed log P(next | last). The last row is the word's start, the last column its end."""
    edge = len(alphabet)
    counts = np.zeros((edge + 1, edge + 1))
    for text in texts:
        symbols = encode(text, alphabet)
        np.add.at(counts, (np.r_[edge, symbols], np.r_[symbols, edge]), 1)
    unigram = (counts.sum(0) + 1) / (counts.sum() + edge + 1)
    counts += 10 * unigram
    return np.log(counts / counts.sum(1, keepdims=True)).astype(np.float32)
