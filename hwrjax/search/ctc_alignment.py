"""Score and backtrack known spellings against a CTC table."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from hwrjax.first_level.tables import CtcTable
from hwrjax.search.alignment import Alignment
from hwrjax.search.loops import scan_frames
from hwrjax.semiring import LOG, MAX
from hwrjax.xla_hints import take


def score(table: CtcTable, symbols: Int[Array, " characters"], length: Int[Array, ""]) -> Array:
    """The log of the full CTC likelihood, or `-inf` if the spelling cannot fit."""
    start, skips = _start(symbols), _skips(symbols)

    def advance(before: Array, emitted: Array) -> tuple[Array, Array]:
        return (_padded(LOG.sum(_ways(before, skips)) + emitted),) * 2

    final = jnp.vstack([start, lax.scan(advance, start, _emitted(table, symbols))[1]])[table.length]
    return LOG.plus(final[2 * length + 2], final[2 * length + 1])


def align(table: CtcTable, symbols: Int[Array, " characters"], length: Int[Array, ""]) -> Alignment:
    """The frames that emit each character on the best path."""
    skips, emitted = _skips(symbols), _emitted(table, symbols)

    def advance(before: Array, emitted: Array) -> tuple[Array, Array]:
        stay, step, skip = _ways(before, skips)
        best = MAX.plus(stay, step)
        return _padded(MAX.plus(best, skip) + emitted), jnp.where(skip > best, 2, step > stay)

    def back(state: Array, jumps: Array) -> tuple[Array, Array]:
        return state - take(jumps, jnp.maximum(state - 2, 0)), state

    start, idle = (
        _start(symbols).astype(jnp.result_type(emitted, skips)),
        jnp.zeros(len(skips), jnp.int32),
    )
    last, jumps = scan_frames(advance, start, emitted, idle, table.length)
    final = lax.dynamic_slice_in_dim(last, 2 * length + 1, 2)
    ending = 2 * length + 1 + final.argmax()
    _, path = scan_frames(back, ending, jumps, jnp.array(-1), table.length, reverse=True)
    own_state = 2 * jnp.arange(len(symbols))[:, None] + 3
    begins = ((path >= 0) & (path < own_state)).sum(1)
    return Alignment(final.max(), begins, begins + (path == own_state).sum(1), 0 * begins)


def _start(symbols: Int[Array, " characters"]) -> Float[Array, " 2+states"]:
    """Two dead states, to shift in from, and then blanks and characters by turns."""
    return jnp.where(jnp.arange(2 * len(symbols) + 3) == 2, 0, -jnp.inf)


def _emitted(table: CtcTable, symbols: Int[Array, " characters"]) -> Float[Array, "frames states"]:
    blanks = jnp.broadcast_to(table.blank[:, None], (len(table.blank), len(symbols)))
    emitted = jnp.stack([blanks, table.scores[:, symbols]], axis=2).reshape(len(blanks), -1)
    return jnp.concatenate([emitted, table.blank[:, None]], axis=1)


def _ways(before: Float[Array, " 2+states"], skips: Float[Array, " states"]) -> list[Array]:
    return [before[2:], before[1:-1], before[:-2] + skips]


def _padded(scores: Float[Array, " states"]) -> Float[Array, " 2+states"]:
    return jnp.pad(scores, (2, 0), constant_values=-jnp.inf)


def _skips(symbols: Int[Array, " characters"]) -> Float[Array, " states"]:
    """0 for the states that may follow the character before them with no blank between."""
    allowed = jnp.where(jnp.diff(symbols, prepend=-1) != 0, 0, -jnp.inf)
    never = jnp.full_like(allowed, -jnp.inf)
    return jnp.append(jnp.stack([never, allowed], axis=1), -jnp.inf)
