"""CTC (Graves et al., 2006) as one more way to append a character to a prefix.

A prefix has two channels: the paths that end in a blank, and all paths.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.nn import logsumexp
from jaxtyping import Array, Float, Int

from hwrjax.first_level.tables import CtcTable
from hwrjax.ops import loops
from hwrjax.ops.compiler import (
    as_one_kernel,
    barrier,
    fold_rows,
    item,
    put,
    rows,
    take,
    transposed,
    unfused,
)
from hwrjax.ops.placement import on_cpu
from hwrjax.ops.semiring import LOG, MAX, REAL, Semiring, smaller
from hwrjax.search.candidates import Alignment
from hwrjax.search.step import (
    LONGEST_BOUNDED,
    CompletionBounds,
    Flags,
    Lanes,
    Prefixes,
    Store,
    scan_frames,
)

HEADROOM = 80.0
"""Probabilities start at e^80, so that they use the upper half of float32's range too."""
_EXACT_RANGE = 140.0
"""Underflow sets in at e^-167 of the start, so what it loses is far below a score this low."""
_LOWEST_FRAME_SCORE, _MARGIN = -87.0, 14.0
"""A lower score's probability is flushed to 0, which only a score far above their sum can bear."""
_TINY, _UNROLLED = 1e-30, 8
_GROUPS = 32
"""The bound takes the best of each group of symbols, so that it costs the same for any alphabet."""


class _Paths(NamedTuple):
    in_symbol: Float[Array, " lanes"]
    total: Float[Array, " lanes"]
    scores: Float[Array, "2 cuts lanes"]


class CtcStep:
    """The `Step` of a CTC table, in log scores: exact at any likelihood.

    Running the table's `padding` too gives the loop a fixed length, as a gradient needs.
    """

    semiring = LOG

    def __init__(self, table: CtcTable, backward: bool = False, padding: bool = False) -> None:
        self._length = len(table.blank) if padding else table.length
        self._run = partial(_scan if padding else _run, LOG)
        self._prepare(*in_reading_order(table, backward), LOG.one)

    def _prepare(self, scores: Array, blank: Array, start: Array | float) -> None:
        self._emitted, self._blank = scores.T, blank
        times = self.semiring.times
        first = jnp.asarray(start, blank.dtype)
        _, empty = loops.scan(lambda so_far, x: (times(so_far, x), so_far), first, blank)
        self.start = jnp.stack([empty, empty])

    def extend(self, store: Store, slots: Lanes, symbols: Lanes, doubled: Flags) -> Prefixes:
        prefixes = rows(store, slots).reshape(-1, *self.start.shape)
        # A doubled letter needs a blank before it.
        entering = jnp.where(doubled[:, None], prefixes[:, 0], prefixes[:, 1])
        # Frames come one after another, so lanes go last, where XLA vectorises.
        inputs = (transposed(entering), transposed(rows(self._emitted, symbols)))
        extended = self._run(*inputs, self._blank, self._length)
        return transposed(extended.reshape(-1, len(symbols))).reshape(prefixes.shape)

    def finish(self, prefixes: Prefixes) -> Float[Array, " lanes"]:
        return prefixes[:, 1, self._length]


class BoundedCtcStep(CtcStep):
    """The same in probabilities, which is faster, and exact for every score above `floor`."""

    semiring = REAL

    def __init__(self, table: CtcTable, backward: bool = False) -> None:
        scores, blank, self._offset, self.floor = normalised(table, backward)
        scores, blank = barrier((jnp.exp(scores), jnp.exp(blank)))
        self._length = table.length
        # In log scores, one kernel would lose the vectorised exp and log.
        self._run = partial(as_one_kernel, partial(_run, REAL))
        self._prepare(scores, blank, jnp.exp(HEADROOM))
        self._completions = CompletionBounds(
            as_one_kernel(best_completions, grouped(scores), blank).T
        )

    def finish(self, prefixes: Prefixes) -> Float[Array, " lanes"]:
        return self._to_log(super().finish(prefixes))

    def bound(self, prefixes: Prefixes, remaining: Int[Array, "lanes 2"]) -> Float[Array, " lanes"]:
        ways = prefixes[:, 1] * self._completions(remaining)
        return self._to_log(fold_rows(REAL, ways))

    def _to_log(self, scores: Array) -> Array:
        return jnp.log(scores) - HEADROOM + self._offset


def advance(
    semiring: Semiring,
    in_symbol: Array,
    total: Array,
    entering: Array,
    emitted: Array,
    blank: Array,
) -> tuple[Array, Array, Array]:
    """One frame of a prefix's paths: those that end in its last symbol, in a blank, and all."""
    in_blank = semiring.times(total, blank)
    in_symbol = semiring.times(semiring.plus(in_symbol, entering), emitted)
    return in_symbol, in_blank, semiring.plus(in_blank, in_symbol)


def normalised(table: CtcTable, backward: bool) -> tuple[Array, Array, Array, Array]:
    """The symbols' and the blank's log probabilities, the log of the scale, and the floor.

    Probabilities in float32 give every score above the floor exactly.
    """
    scores, blank = in_reading_order(table, backward)
    totals = jnp.logaddexp(jax.nn.logsumexp(scores, axis=1), blank)
    totals = jnp.where(jnp.isneginf(totals), 0, totals)
    scores, blank = scores - totals[:, None], blank - totals
    lost = jnp.maximum(_most_flushed(scores), _most_flushed(blank))
    return scores, blank, totals.sum(), totals.sum() + jnp.maximum(-_EXACT_RANGE, lost + _MARGIN)


def _run(
    semiring: Semiring,
    entering: Float[Array, "cuts lanes"],
    emitted: Float[Array, "cuts lanes"],
    blank: Float[Array, " cuts"],
    length: Int[Array, ""] | int,
) -> Float[Array, "2 cuts lanes"]:
    def step(frame: Array, state: _Paths) -> _Paths:
        *paths, scores = state
        inputs = (item(array, frame) for array in (entering, emitted, blank))
        in_symbol, in_blank, total = advance(semiring, *paths, *inputs)
        scores = put(scores, in_blank, 0, frame + 1)
        return _Paths(in_symbol, total, put(scores, total, 1, frame + 1))

    if not on_cpu():
        return _scan(semiring, entering, emitted, blank, len(blank) - 1)
    nothing = jnp.full((2, *entering.shape), semiring.zero, entering.dtype)
    return loops.fori_loop(0, length, step, _Paths(nothing[0, 0], nothing[0, 0], nothing)).scores


def _scan(
    semiring: Semiring,
    entering: Float[Array, "cuts lanes"],
    emitted: Float[Array, "cuts lanes"],
    blank: Float[Array, " cuts"],
    length: int,
) -> Float[Array, "2 cuts lanes"]:
    """`_run` for a gradient, which would copy all of that loop's arrays at every frame.

    It serves an accelerator too, whose kernels then take several frames at each launch.
    """

    def step(paths: tuple[Array, Array], inputs: tuple) -> tuple[tuple[Array, Array], Array]:
        in_symbol, in_blank, total = advance(semiring, *paths, *inputs)
        return (in_symbol, total), jnp.stack([in_blank, total])

    nothing = jnp.full_like(entering[0], semiring.zero)
    frames = entering[:length], emitted[:length], blank[:length]
    _, scores = loops.scan(step, (nothing, nothing), frames, unroll=1 if on_cpu() else _UNROLLED)
    return jnp.pad(scores.swapaxes(0, 1), ((0, 0), (1, 0), (0, 0)), constant_values=semiring.zero)


def _most_flushed(scores: Array) -> Float[Array, ""]:
    """At least the log of the sum of the probabilities that float32 cannot hold."""
    flushed = jnp.where(scores < _LOWEST_FRAME_SCORE, scores, -jnp.inf)
    return flushed.max() + math.log(scores.size)


def grouped(scores: Float[Array, "cuts symbols"]) -> Float[Array, "cuts groups"]:
    """The best of each group of symbols."""
    spare = ((0, 0), (0, -scores.shape[1] % _GROUPS))
    return jnp.pad(scores, spare, mode="edge").reshape(len(scores), -1, _GROUPS).max(1)


def best_completions(
    scores: Float[Array, "cuts groups"],
    blank: Float[Array, " cuts"],
    semiring: Semiring = REAL,
    longest: int = LONGEST_BOUNDED,
) -> Float[Array, "cuts lengths"]:
    """At least the probability of any one ending of each length that starts at each frame.

    It sums over when each character starts, and lets the choice of character depend on that.
    """
    plus, times, zero, one = semiring

    def back(after: tuple[Array, Array, Array], frame: tuple[Array, Array]) -> tuple[tuple, Array]:
        # Each is indexed by the number of characters that have yet to start.
        in_symbol, in_blank, starting = after
        emitted, blank = frame
        onward = plus(in_blank, starting)
        in_symbol = times(emitted[:, None], smaller(plus(in_symbol, onward), one))
        in_blank = times(blank, smaller(onward, one))
        best = in_symbol
        while len(best) > 1:
            best = MAX.plus(best[: len(best) // 2], best[len(best) // 2 :])
        best = MAX.plus(best[0], jnp.asarray(_TINY)) if semiring is REAL else best[0]
        starting = jnp.append(best[:-2], MAX.plus(best[-2], best[-1]))
        starting = jnp.pad(starting, (1, 0), constant_values=zero)
        return (in_symbol, in_blank, starting), starting

    nothing = jnp.full((scores.shape[1], longest + 1), zero, scores.dtype)
    end = (nothing, jnp.where(jnp.arange(longest + 1) == 0, one, nothing[0]), nothing[0])
    return loops.scan(back, end, (scores, blank), reverse=True)[1]


def in_reading_order(table: CtcTable, backward: bool) -> tuple[Array, Array]:
    """One row a cut, in reading order. Those past the end are certain blanks, at no cost."""
    cuts = jnp.arange(len(table.blank) + 1)
    real, frames = cuts < table.length, table.length - 1 - cuts if backward else cuts
    dtype = jnp.result_type(table.scores, table.blank)
    scores, blank = (
        jnp.take(array, frames, 0, mode="clip").astype(dtype)
        for array in (table.scores, table.blank)
    )
    return jnp.where(real[:, None], scores, -jnp.inf), jnp.where(real, blank, 0)


# The CTC trellis of one known spelling (Graves et al., 2006, section 4.1), over any semiring. State
# 2i is the blank before character i, and state 2i + 1 that character. A column of scores starts
# with two dead states, to shift in from.


BAND = 48
"""Characters. A string this short is covered whole, and a longer one half as far to each side."""
_BLANK = -1
Column = Float[Array, " 2+states"]


def score(table: CtcTable, symbols: Int[Array, " characters"], length: Int[Array, ""]) -> Array:
    """The log of the full CTC likelihood, or `-inf` if the spelling cannot fit."""
    labels, skips = _states(symbols)

    def advance(before: Column, emitted: Array) -> tuple[Column, Column]:
        return (_advance(LOG, before, skips, emitted),) * 2

    start, emitted = _start(len(labels), table), _scores(table)[:, labels]
    final = jnp.vstack([start, loops.scan(advance, start, emitted)[1]])[table.length]
    return LOG.plus(final[2 * length + 2], final[2 * length + 1])


def align(table: CtcTable, symbols: Int[Array, " characters"], length: Int[Array, ""]) -> Alignment:
    """The frames that emit each character on the best path."""
    labels, skips = _states(symbols)

    def advance(before: Column, emitted: Array) -> tuple[Column, Array]:
        return _advance(MAX, before, skips, emitted), _jumps(before, skips)

    def back(later: tuple[Array, Array], jumps: Array) -> tuple[tuple[Array, Array], None]:
        state, reached = later
        reached += state <= jnp.arange(len(reached))
        return (state - take(jumps, jnp.maximum(state, 0)), reached), None

    start, idle = _start(len(labels), table), jnp.zeros(len(labels), jnp.int32)
    last, jumps = scan_frames(advance, start, _scores(table)[:, labels], idle, table.length)
    final = lax.dynamic_slice_in_dim(last, 2 * length + 1, 2)
    ending = 2 * length - 1 + final.argmax(), jnp.zeros(len(labels) - 1, int)
    (_, reached), _ = scan_frames(back, ending, jumps, None, table.length, reverse=True)
    return _alignment(final.max(), reached)


def score_and_align(
    table: CtcTable,
    symbols: Int[Array, " characters"],
    length: Int[Array, ""],
    progress: Int[Array, " frames"],
) -> tuple[Float[Array, ""], Alignment, Float[Array, " characters"]]:
    """Both in a band around a known path, so that a long string costs only its length.

    `progress` counts the characters that this path has begun by each frame. The last result is the
    best path's score from each character to the next.
    """
    width, (labels, skips), scores = min(BAND, len(symbols)), _states(symbols), _scores(table)
    states = jnp.arange(2 * width + 1)
    firsts = jnp.clip(progress - width // 2, 0, jnp.maximum(length - width, 0))
    band = 2 * firsts[:, None] + states

    def advance(before: tuple[Column, Column], frame: tuple) -> tuple[tuple[Column, Column], Array]:
        emitted, skips, moved = frame
        total, best = (
            jnp.where(moved, jnp.pad(x[2:], (0, 2), constant_values=-jnp.inf), x) for x in before
        )
        total = unfused(lambda *parts: _advance(LOG, *parts), total, skips, emitted)
        return (total, _advance(MAX, best, skips, emitted)), _jumps(best, skips)

    def back(state: Array, frame: tuple[Array, Array]) -> tuple[Array, Array]:
        jumps, first = frame
        return state - jumps[state - 2 * first], state

    start, idle = _start(len(states), table), jnp.zeros(len(states), "int8")
    emitted = jnp.take_along_axis(scores, labels[band], axis=1)
    frames = emitted, skips[band], jnp.diff(firsts, prepend=0) > 0
    (total, best), jumps = scan_frames(advance, (start, start), frames, idle, table.length)
    ending = (2 * firsts[-1] + states + 1) // 2 == length
    best = jnp.where(ending, best[2:], -jnp.inf)
    last, beyond = 2 * firsts[-1] + best.argmax(), jnp.array(len(labels))
    _, path = scan_frames(back, last, (jumps, firsts), beyond, table.length, reverse=True)
    reached = jnp.cumsum(jnp.zeros(len(labels) - 1, jnp.int32).at[path].add(1, mode="drop"))
    on_path = jnp.where(path < beyond, scores[jnp.arange(len(path)), labels[path]], 0)
    fit = jnp.zeros(len(symbols)).at[jnp.maximum(path - 1, 0) // 2].add(on_path, mode="drop")
    return logsumexp(total[2:], where=ending), _alignment(best.max(), reached), fit


def _advance(semiring: Semiring, before: Column, skips: Array, emitted: Array) -> Column:
    """One frame further: each state is reached from itself or from one of the two before it."""
    scores = semiring.sum(_ways(before, skips)) + emitted
    return jnp.pad(scores, (2, 0), constant_values=-jnp.inf)


def _jumps(before: Column, skips: Array) -> Int[Array, " states"]:
    """How many states back the best way into each starts."""
    stay, step, skip = _ways(before, skips)
    return jnp.where(skip > MAX.plus(stay, step), 2, step > stay)


def _ways(before: Column, skips: Float[Array, " states"]) -> list[Array]:
    return [before[2:], before[1:-1], before[:-2] + skips]


def _states(symbols: Int[Array, " characters"]) -> tuple[Array, Float[Array, " states"]]:
    """Each state's class, and 0 if it may follow the character before it with no blank between."""
    labels = jnp.pad(symbols[:, None], ((0, 1), (1, 0)), constant_values=_BLANK).ravel()[:-1]
    differs = (labels != _BLANK) & (labels != jnp.pad(labels, (2, 0), constant_values=_BLANK)[:-2])
    return labels, jnp.where(differs, 0, -jnp.inf)


def _scores(table: CtcTable) -> Float[Array, "frames classes"]:
    return jnp.column_stack([table.scores, table.blank])


def _start(states: int, table: CtcTable) -> Column:
    return jnp.where(jnp.arange(states + 2) == 2, 0, -jnp.inf).astype(table.scores.dtype)


def _alignment(score: Array, reached: Int[Array, " states-1"]) -> Alignment:
    """From the frames that the path spends in each state and those before it."""
    return Alignment(score, reached[::2], reached[1::2], 0 * reached[::2])
