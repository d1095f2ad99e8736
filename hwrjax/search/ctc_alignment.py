"""Score and backtrack known spellings against a CTC table."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from hwrjax.first_level.tables import CtcTable
from hwrjax.search.alignment import Alignment
from hwrjax.semiring import LOG, MAX, Semiring


def score(table: CtcTable, symbols: Int[Array, " characters"], length: Int[Array, ""]) -> Array:
    """The log of the full CTC likelihood, or `-inf` if the spelling cannot fit."""
    final = _trellis(table, symbols, LOG)[table.length]
    return LOG.plus(final[2 * length + 2], final[2 * length + 1])


def align(table: CtcTable, symbols: Int[Array, " characters"], length: Int[Array, ""]) -> Alignment:
    """The frames that emit each character on the best path."""
    trellis = _trellis(table, symbols, MAX)
    skips = jnp.pad(_skips(symbols), (2, 0))

    def back(state: Array, frame: Array) -> tuple[Array, Array]:
        ways = lax.dynamic_slice(trellis, (frame, state - 2), (1, 3))[0]
        jump = jnp.where(ways[2] >= ways[1], 0, 1)
        jump = jnp.where(ways[0] + skips[state] > jnp.maximum(ways[1], ways[2]), 2, jump)
        real = frame < table.length
        return state - jump * real, jnp.where(real, state, -1)

    final = lax.dynamic_slice_in_dim(trellis[table.length], 2 * length + 1, 2)
    frames = jnp.arange(len(table.blank))
    _, path = lax.scan(back, 2 * length + 1 + final.argmax(), frames, reverse=True)
    own_state = 2 * jnp.arange(len(symbols))[:, None] + 3
    begins = ((path >= 0) & (path < own_state)).sum(1)
    return Alignment(final.max(), begins, begins + (path == own_state).sum(1), 0 * begins)


def _trellis(
    table: CtcTable, symbols: Int[Array, " characters"], semiring: Semiring
) -> Float[Array, "cuts states"]:
    """Two dead states, to shift in from, and then blanks and characters by turns."""
    blanks = jnp.broadcast_to(table.blank[:, None], (len(table.blank), len(symbols)))
    emitted = jnp.stack([blanks, table.scores[:, symbols]], axis=2).reshape(len(blanks), -1)
    emitted = jnp.concatenate([emitted, table.blank[:, None]], axis=1)
    skips = _skips(symbols)

    def advance(before: Array, emitted: Array) -> tuple[Array, Array]:
        now = semiring.sum([before[2:], before[1:-1], before[:-2] + skips]) + emitted
        now = jnp.pad(now, (2, 0), constant_values=-jnp.inf)
        return now, now

    start = jnp.where(jnp.arange(len(skips) + 2) == 2, 0, -jnp.inf)
    return jnp.concatenate([start[None], lax.scan(advance, start, emitted)[1]])


def _skips(symbols: Int[Array, " characters"]) -> Float[Array, " states"]:
    """0 for the states that may follow the character before them with no blank between."""
    allowed = jnp.where(jnp.diff(symbols, prepend=-1) != 0, 0, -jnp.inf)
    never = jnp.full_like(allowed, -jnp.inf)
    return jnp.append(jnp.stack([never, allowed], axis=1), -jnp.inf)
