"""All that a beam needs to know about a grammar, and the simplest grammar that tells it."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from hwrjax.lexicon.spelling import encode
from hwrjax.ops.pytrees import Node
from hwrjax.ops.shapes import AnyArray, bucket

State = Any
"""A pytree of arrays of one shape, with an element for each prefix."""


class Acceptor(Protocol):
    """A deterministic weighted automaton, whose states are computed as they are reached."""

    def start(self) -> State:
        """The state of the empty prefix."""

    def advance(self, state: State, symbols: Int[Array, " *prefixes"]) -> State:
        """The states after one more symbol. The two arguments broadcast."""

    def finish(self, state: State) -> Float[Array, " *prefixes"]:
        """The log weight of each prefix as a whole string."""

    def estimate(self, state: State) -> Float[Array, " *prefixes"]:
        """The log weight by which prefixes compete. It looks ahead to the end of their word."""

    def upper_bound(self, state: State) -> Float[Array, " *prefixes"]:
        """No string with this prefix weighs more, apart from the `gains` of its further symbols."""

    def gains(self) -> Float[Array, " symbols"]:
        """The most that each symbol can add to an upper bound."""

    def future(self, state: State) -> UInt32[Array, " *prefixes"]:
        """A hash that is equal for prefixes which no ending will tell apart."""


# The grammar of any string, weighted by a character bigram (thesis, chapter 3).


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


# Hashes of strings and states, and a table of pairs that jitted code can look up.


MISSING = -1
_WINDOW = 6
"""The most pairs that share a hash. A lookup compares them all, and so needs no loop."""


def mix(so_far: Any, number: Any) -> Any:
    """Append a number to a 32-bit hash. NumPy and JAX give the same."""
    mixed = (so_far.astype(np.uint32) * np.uint32(0x9E3779B1)) ^ (number + 1).astype(np.uint32)
    mixed = (mixed ^ (mixed >> 15)) * np.uint32(0x85EBCA6B)
    return mixed ^ (mixed >> 13)


class PairTable(Node):
    """Maps pairs of integers to integers, such as a context and a word to their n-gram.

    Attributes:
        starts: For each hash, its first row.
        rows: The pair and its value, in order of hash.
    """

    starts: Int[AnyArray, " hashes"]
    rows: Int[AnyArray, "rows 3"]

    def __call__(self, first: Array, second: Array) -> Array:
        """The values of pairs, or `MISSING`."""
        rows = jnp.asarray(self.rows)
        start = jnp.asarray(self.starts)[mix(first, second) % len(self.starts)]
        found = rows.at[start[..., None] + jnp.arange(_WINDOW)].get(mode="promise_in_bounds")
        matches = (found[..., 0] == first[..., None]) & (found[..., 1] == second[..., None])
        return jnp.where(matches, found[..., 2], MISSING).max(-1)


def pair_table(firsts: np.ndarray, seconds: np.ndarray, values: np.ndarray) -> PairTable:
    """The table of distinct pairs. No number may be negative."""
    hashes = mix(firsts, seconds)
    size = 1 << max(10, (4 * len(values)).bit_length())
    while (counts := np.bincount(hashes % size, minlength=size)).max() > _WINDOW:
        size *= 2
    rows = np.full((bucket(len(values) + _WINDOW, smallest=1024), 3), MISSING, np.int32)
    rows[: len(values)] = np.stack([firsts, seconds, values], 1)[np.argsort(hashes % size)]
    return PairTable((counts.cumsum() - counts).astype(np.int32), rows)
