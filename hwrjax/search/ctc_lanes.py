"""The `SharedStep` of CTC tables. It runs only over the frames where a prefix is alive."""

import math
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt8, UInt32

from hwrjax.first_level.tables import CtcTable
from hwrjax.lexicon.tree import Tree
from hwrjax.ops import loops
from hwrjax.ops.compiler import (
    as_large_kernel,
    barrier,
    put,
    put_rows,
    rows,
    take,
    take_after,
    windows,
)
from hwrjax.ops.placement import on_cpu
from hwrjax.ops.semiring import MAX, REAL, Semiring, smaller
from hwrjax.search.ctc_steps import HEADROOM, advance, best_completions, grouped, normalised
from hwrjax.search.step import LONGEST_BOUNDED, Work

_CHUNK = 16
"""Frames between two looks at whether any lane is still alive."""
_NEGLIGIBLE = 12.0
"""Paths so far below a score that matters are lost in its rounding."""
LINE_FRAMES, _LONGEST_BOUNDED_IN_LINE = 256, 64
"""A longer table is a line, whose bounds tell more lengths apart."""


class FrameBand(NamedTuple):
    """Prefixes, as the sum of their paths up to each cut from an origin on.

    Attributes:
        limits: That origin, and the first and the last cut at which the prefix is alive.
    """

    totals: Float[Array, "*blocks cuts lanes"]
    limits: Int[Array, "*blocks lanes 3"]


class Rows(NamedTuple):
    """Where each lane finds its bounds, counted in frames."""

    at_most: Int[Array, " lanes"]
    at_least: Int[Array, " lanes"]
    favourite: Int[Array, " lanes"]
    letters: UInt32[Array, " lanes"]


class _LaneInputs(NamedTuple):
    """What stays the same for all frames.

    Attributes:
        origin: The first frame to run. The parent is alive from there to `parent_last`.
        parent: Its place in the flattened store, at that origin.
        symbol, blank: Rows of the flattened table.
    """

    origin: Int[Array, " lanes"]
    parent: Int[Array, " lanes"]
    parent_last: Int[Array, " lanes"]
    length: Int[Array, " lanes"]
    symbol: Int[Array, " lanes"]
    blank: Int[Array, " lanes"]
    bounds: Rows
    doubled: Bool[Array, " lanes"]
    negligible: Float[Array, " lanes"]


class _LanePaths(NamedTuple):
    """What the frames carry along. The parent's paths that end in a blank are `after_blank`."""

    in_symbol: Float[Array, " lanes"]
    total: Float[Array, " lanes"]
    after_blank: Float[Array, " lanes"]
    by_letters: Float[Array, " lanes"]
    by_length: Float[Array, " lanes"]
    first: Float[Array, " lanes"]
    last: Float[Array, " lanes"]


class _ChunkState(NamedTuple):
    done: Int[Array, ""]
    alive: Bool[Array, ""]
    paths: Float[Array, "fields lanes"]
    totals: Float[Array, " store"]


class CtcLanes:
    """In probabilities, which is fast and has a floor, or in logs."""

    def __init__(self, tables: CtcTable, tree: Tree, semiring: Semiring = REAL) -> None:
        # Room for a chunk past each word's end, where a lane waits for the others.
        spare = _CHUNK + -(tables.blank.shape[1] + 1) % PACKED + PACKED
        normalise = jax.vmap(partial(normalised, backward=tree.backward))
        scores, blank, self.upper_bound, floor = normalise(tables)
        self.floor = floor if semiring is REAL else jnp.full_like(floor, -jnp.inf)
        self._semiring, self._headroom = semiring, HEADROOM if semiring is REAL else 0.0
        self._lengths = jnp.asarray(tables.length, jnp.int32)
        longest = (
            LONGEST_BOUNDED if tables.blank.shape[1] <= LINE_FRAMES else _LONGEST_BOUNDED_IN_LINE
        )

        self._empty = self._from_log(self._headroom + jnp.cumsum(blank, axis=1) - blank)
        scores, blank = barrier((self._from_log(scores), self._from_log(blank)))
        self._bounds = CtcBounds(scores, blank, tree.groups, semiring, longest, spare)
        real = jnp.arange(blank.shape[1]) < self._lengths[:, None]
        table = jnp.concatenate([scores.mT, jnp.where(real, blank, semiring.zero)[:, None]], axis=1)
        table = jnp.pad(table, ((0, 0), (0, 0), (0, spare)), constant_values=semiring.zero)
        self._table, self._classes, self._cuts = barrier(table.ravel()), *table.shape[1:]

    def estimating(self) -> "CtcLanes":
        return self

    def new_store(self, blocks: int, lanes: int) -> FrameBand:
        words, cuts = self._empty.shape
        totals = jnp.zeros((blocks, cuts + -cuts % _CHUNK, lanes), self._table.dtype)
        limits = jnp.zeros((blocks, lanes, 3), jnp.int32).at[0, :words, 2].set(self._lengths)
        return FrameBand(totals.at[0, :cuts, :words].set(self._empty.T), limits)

    def extend(self, store: FrameBand, work: Work, target: Array) -> tuple[FrameBand, Array, Array]:
        _, cuts, count = store.totals.shape
        parent_origin, first, last = rows(store.limits.reshape(-1, 3), work.slots).T
        upper_bound, length = take(self.upper_bound, work.words), take(self._lengths, work.words)
        # A doubled letter needs the frame before the first too.
        origin = jnp.maximum((first - 1) & -PACKED, parent_origin)
        block, lane = lax.div(work.slots, jnp.int32(count)), lax.rem(work.slots, jnp.int32(count))
        lanes = _LaneInputs(
            origin=origin,
            parent=(block * cuts + origin - parent_origin) * count + lane,
            parent_last=jnp.where(work.needed < jnp.inf, last, -2),
            length=length,
            symbol=(work.words * self._classes + work.symbols) * self._cuts,
            blank=((work.words + 1) * self._classes - 1) * self._cuts,
            bounds=self._bounds.rows(work.words, work.remaining, work.letters),
            doubled=work.doubled,
            negligible=self._from_log(work.needed - _NEGLIGIBLE - upper_bound + self._headroom),
        )
        lanes = barrier(lanes)

        # A chunk may overwrite parents, but only at cuts that no later chunk reads.
        def run_chunk(state: _ChunkState) -> _ChunkState:
            done, _, paths, totals = state
            paths, chunk = as_large_kernel(self._frames, totals, lanes, done, paths)
            frame = lanes.origin + done + _CHUNK
            alive = (frame <= lanes.parent_last + 1) | (_LanePaths(*paths).total > lanes.negligible)
            alive &= frame <= lanes.length
            totals = put_rows(totals, chunk.ravel(), (target * cuts + done) * count)
            return _ChunkState(done + _CHUNK, alive.any(), paths, totals)

        zero = jnp.full(count, self._semiring.zero, store.totals.dtype)
        begun = _LanePaths(zero, zero, zero, zero, zero, length - origin, jnp.full(count, -1))
        start = _ChunkState(
            jnp.int32(0),
            jnp.array(True),
            jnp.stack(begun, dtype=zero.dtype),
            store.totals.ravel(),
        )
        done, _, stacked, totals = loops.while_loop(lambda state: state.alive, run_chunk, start)
        paths = _LanePaths(*stacked)
        limits = jnp.stack([0 * origin, paths.first, paths.last], axis=1, dtype=jnp.int32)
        store = FrameBand(
            totals.reshape(-1, cuts, count), put(store.limits, origin[:, None] + limits, target)
        )
        whole = take(totals, (target * cuts + length - origin) * count + jnp.arange(count))
        whole, bound = jnp.where(length - origin < done, whole, zero), paths.by_length
        if self._semiring is REAL:
            bound = smaller(bound, paths.by_letters)
        return store, self._to_log(whole) + upper_bound, self._to_log(bound) + upper_bound

    def _frames(
        self, store: Array, lanes: _LaneInputs, done: Array, paths: Float[Array, "fields lanes"]
    ) -> tuple[Float[Array, "fields lanes"], Float[Array, "chunk lanes"]]:
        """`paths` comes and goes stacked, as a kernel cannot work on its arguments in place."""
        semiring, before = self._semiring, _LanePaths(*paths)
        start = smaller(lanes.origin + done, (lanes.length + PACKED) & -PACKED)
        table_rows = lanes.symbol + start, lanes.blank + start
        parent_frames = lanes.parent_last - lanes.origin

        def step(index: Array, carry: tuple) -> tuple:
            (in_symbol, total, after_blank), chunk = carry
            frame = done + index
            emitted, blank = (take_after(self._table, row, index) for row in table_rows)
            parent = take_after(store, lanes.parent, frame * len(total))
            parent = jnp.where(frame <= parent_frames, parent, semiring.zero)
            chunk = put(chunk, total, index)
            # A doubled letter needs a blank before it.
            entering = jnp.where(lanes.doubled, after_blank, parent)
            in_symbol, _, total = advance(semiring, in_symbol, total, entering, emitted, blank)
            return (in_symbol, total, semiring.times(parent, blank)), chunk

        begun = before[:3], jnp.zeros((_CHUNK, len(start)), paths.dtype)
        # An accelerator would launch a kernel for each frame of a loop.
        ended, chunk = loops.fori_loop(
            np.int32(0), np.int32(_CHUNK), step, begun, unroll=not on_cpu()
        )
        by_letters = before.by_letters
        if semiring is REAL:
            for total, left in zip(
                chunk, self._bounds.shares_left(lanes.bounds, start, _CHUNK), strict=True
            ):
                by_letters = (by_letters + total) * left
        onward = list(semiring.times(chunk, self._bounds.by_length(lanes.bounds, start, _CHUNK)))
        alive = [(one > lanes.negligible, done + at) for at, one in enumerate(onward)]
        first = reduce(smaller, [jnp.where(*own, jnp.inf) for own in alive], before.first)
        last = MAX.sum([before.last, *(jnp.where(*own, -1.0) for own in alive)])
        # Sums of logs are dear, and a bound may be a little loose.
        terms = onward if semiring is REAL else [MAX.sum(onward) + math.log(_CHUNK)]
        by_length = semiring.sum([before.by_length, *terms])
        return jnp.stack([*ended, by_letters, by_length, first, last]), chunk

    def _from_log(self, scores: Array) -> Array:
        scores = scores.astype(self.upper_bound.dtype)
        return jnp.exp(scores) if self._semiring is REAL else scores

    def _to_log(self, scores: Array) -> Array:
        return jnp.log(scores) - HEADROOM if self._semiring is REAL else scores


# What the rest of an entry can still score on a CTC table, given what the tree knows of it. One
# bound knows how many characters are left. The other knows which: a frame loses its favourite
# letter if no entry below the node has it.


PACKED = 4
"""A probability that is rounded up needs only a byte, so one load brings in so many frames."""
_DROPPED_BITS = 22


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
        self._table = barrier(table.ravel())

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
        loops.scan(widen, by_length[-reverse], by_length, reverse=reverse)[1].swapaxes(0, 1)
        for reverse in (False, True)
    ]


def to_bytes(probabilities: Float[Array, "*shape"]) -> UInt8[Array, "*shape"]:
    """The exponent and one more bit, rounded up."""
    bits = lax.bitcast_convert_type(jnp.clip(probabilities, 1e-30, 1).astype("f4"), jnp.uint32)
    return ((bits + (2**_DROPPED_BITS - 1)) >> _DROPPED_BITS).astype(jnp.uint8)


def from_bytes(bits: UInt32[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The probabilities that those bytes stand for."""
    return lax.bitcast_convert_type(bits << _DROPPED_BITS, jnp.float32)
