"""The CTC trellis of one known spelling (Graves et al., 2006, section 4.1), over any semiring.

State 2i is the blank before character i, and state 2i + 1 that character. A column of scores
starts with two dead states, to shift in from.
"""

import jax.numpy as jnp
from jax import lax
from jax.nn import logsumexp
from jaxtyping import Array, Float, Int

from hwrjax.core.semiring import LOG, MAX, Semiring
from hwrjax.core.xla_hints import take, unfused
from hwrjax.first_level.tables import CtcTable
from hwrjax.search.alignment import Alignment
from hwrjax.search.loops import scan_frames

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
    final = jnp.vstack([start, lax.scan(advance, start, emitted)[1]])[table.length]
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
