"""What the rest of an entry can still score on a CTC table, given what the tree knows of it.

One bound knows how many characters are left. The other knows which: a frame loses its favourite
letter if no entry below the node has it.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, UInt8, UInt32

from hwrjax.core.semiring import MAX, REAL, Semiring, smaller
from hwrjax.core.xla_hints import apart, as_large_kernel, windows
from hwrjax.search.ctc.step import best_completions, grouped

PACKED = 4
"""A probability that is rounded up needs only a byte, so one load brings in so many frames."""
_DROPPED_BITS = 22


class Rows(NamedTuple):
    """Where each lane finds its bounds, counted in frames."""

    at_most: Int[Array, " lanes"]
    at_least: Int[Array, " lanes"]
    favourite: Int[Array, " lanes"]
    letters: UInt32[Array, " lanes"]


class CtcBounds:
    """For a batch of tables in a semiring's own numbers, and lengths up to `longest`.

    Each row goes on for `spare` frames.
    """

    def __init__(
        self,
        scores: Float[Array, "words cuts symbols"],
        blank: Float[Array, "words cuts"],
        groups: Int[Array, " symbols"],
        semiring: Semiring,
        longest: int,
        spare: int,
    ) -> None:
        self._in_bytes, self._longest, self._cuts = (
            semiring is REAL,
            longest,
            blank.shape[1] + spare,
        )
        complete = jax.vmap(partial(best_completions, semiring=semiring, longest=longest))
        rows = _by_range(as_large_kernel(complete, jax.vmap(grouped)(scores), blank).mT)
        if self._in_bytes:
            # Two plain reductions take a fraction of the time of `argmax`.
            favourite = jnp.where(scores == scores.max(2, keepdims=True), groups, 0).max(2)
            rest = blank + jnp.where(groups == favourite[..., None], 0, scores).sum(2)
            rows = [*map(to_bytes, [*rows, rest[:, None]]), favourite[:, None].astype(jnp.uint8)]
        table = jnp.pad(jnp.concatenate(rows, axis=1), ((0, 0), (0, 0), (0, spare)), "edge")
        self._rows = table.shape[1]
        if self._in_bytes:
            table = lax.bitcast_convert_type(table.reshape(-1, PACKED), jnp.uint32)
        self._table = apart(table.ravel())

    def rows(self, words: Array, remaining: Int[Array, "lanes 2"], letters: Array) -> Rows:
        """At each word's first frame."""
        fewest, most = jnp.minimum(remaining, self._longest).T
        lengths = self._longest + 1
        places = (
            (words * self._rows + row) * self._cuts for row in (most, lengths + fewest, 2 * lengths)
        )
        return Rows(*places, letters)  # type: ignore[call-arg]

    def by_length(self, rows: Rows, frame: Array, size: int) -> Float[Array, "size lanes"]:
        """The most that the entry's other characters can score if they start at each frame."""
        bound = smaller(*(self._window(row + frame, size) for row in rows[:2]))
        return from_bytes(bound) if self._in_bytes else bound

    def shares_left(self, rows: Rows, frame: Array, size: int) -> list[Float[Array, " lanes"]]:
        """The share of each frame's probability that the letters below each node can have."""
        rests, groups = (
            [word >> 8 * at & 0xFF for word in self._packed(start, size) for at in range(PACKED)]
            for start in (rows.favourite + frame, rows.favourite + frame + self._cuts)
        )
        return [
            jnp.where((rows.letters >> group) & 1 == 1, 1, from_bytes(rest))
            for rest, group in zip(rests, groups, strict=True)
        ]

    def _packed(self, starts: Int[Array, " lanes"], size: int) -> UInt32[Array, "words lanes"]:
        return windows(self._table, starts >> 2, size // PACKED)

    def _window(self, starts: Int[Array, " lanes"], size: int) -> Array:
        if not self._in_bytes:
            return windows(self._table, starts, size)
        packed = self._packed(starts, size)
        shifts = 8 * jnp.arange(PACKED, dtype=jnp.uint32)[:, None]
        return (packed[:, None] >> shifts & 0xFF).reshape(size, -1)


def _by_range(completions: Float[Array, "words lengths cuts"]) -> list[Array]:
    """The best of the lengths up to each, and from each on. The smaller bounds any range."""

    def widen(best: Array, one: Array) -> tuple[Array, Array]:
        return (MAX.plus(best, one),) * 2

    by_length = completions.swapaxes(0, 1)
    return [
        lax.scan(widen, by_length[-reverse], by_length, reverse=reverse)[1].swapaxes(0, 1)
        for reverse in (False, True)
    ]


def to_bytes(probabilities: Float[Array, "*shape"]) -> UInt8[Array, "*shape"]:
    """The exponent and one more bit, rounded up."""
    bits = lax.bitcast_convert_type(jnp.clip(probabilities, 1e-30, 1).astype("f4"), jnp.uint32)
    return ((bits + (2**_DROPPED_BITS - 1)) >> _DROPPED_BITS).astype(jnp.uint8)


def from_bytes(bits: UInt32[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The probabilities that those bytes stand for."""
    return lax.bitcast_convert_type(bits << _DROPPED_BITS, jnp.float32)
