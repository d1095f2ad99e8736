"""Score and align a long string in a band around a known path, at a cost linear in its length."""

import jax.numpy as jnp
from jax import lax
from jax.nn import logsumexp
from jaxtyping import Array, Float, Int

from hwrjax.first_level.tables import CtcTable
from hwrjax.search.alignment import Alignment
from hwrjax.semiring import LOG

BAND = 48
"""Characters. A string this short is covered whole, and a longer one half as far to each side."""


def score_and_align(
    table: CtcTable,
    symbols: Int[Array, " characters"],
    length: Int[Array, ""],
    progress: Int[Array, " frames"],
) -> tuple[Float[Array, ""], Alignment, Float[Array, " characters"]]:
    """The CTC likelihood, the best path, and that path's score from each character to the next.

    `progress` counts the characters that some good path has begun by each frame.
    """
    frames, width = jnp.arange(len(table.blank)), min(BAND, len(symbols))
    real, states = frames < table.length, jnp.arange(2 * width + 1)
    first = jnp.clip(progress - width // 2, 0, jnp.maximum(length - width, 0))
    # State 2i is the blank before character i, and state 2i + 1 that character.
    places = jnp.minimum(first[:, None] + states // 2, len(symbols) - 1)
    is_symbol = states % 2 == 1
    emitted = jnp.where(
        is_symbol,
        jnp.where(real[:, None], jnp.take_along_axis(table.scores, symbols[places], 1), -jnp.inf),
        jnp.where(real, table.blank, 0)[:, None],
    )
    skips = is_symbol & (jnp.diff(symbols, prepend=-1) != 0)[places]

    def advance(before: tuple[Array, Array], frame: tuple) -> tuple[tuple[Array, Array], Array]:
        emitted, skips, moved = frame

        def ways(scores: Array) -> list[Array]:
            padded = jnp.pad(scores, 2, constant_values=-jnp.inf)
            window = jnp.where(moved, padded[2:], padded[:-2])
            return [window[2:], window[1:-1], jnp.where(skips, window[:-2], -jnp.inf)]

        stay, step, skip = ways(before[1])
        best = jnp.maximum(stay, step)
        jump = jnp.where(skip > best, 2, step > stay).astype(jnp.int8)
        return (LOG.sum(ways(before[0])) + emitted, jnp.maximum(best, skip) + emitted), jump

    start = jnp.where(states == 0, 0, -jnp.inf).astype(emitted.dtype)
    moved = jnp.diff(first, prepend=0) > 0
    (total, best), jumps = lax.scan(advance, (start, start), (emitted, skips, moved))
    ending = (2 * first[-1] + states + 1) // 2 == length

    def back(state: Array, frame: tuple[Array, Array]) -> tuple[Array, Array]:
        jumps, first = frame
        return state - jumps[state - 2 * first], state

    best = jnp.where(ending, best, -jnp.inf)
    _, path = lax.scan(back, 2 * first[-1] + best.argmax(), (jumps, first), reverse=True)
    begun = jnp.cumsum(jnp.zeros(2 * len(symbols) + 1, jnp.int32).at[path].add(real))
    begins, ends = begun[:-1:2], begun[1::2]
    on_path = jnp.take_along_axis(emitted, (path - 2 * first)[:, None], 1)[:, 0]
    fit = jnp.zeros(len(symbols)).at[jnp.maximum(path - 1, 0) // 2].add(on_path)
    likelihood = logsumexp(total, where=ending)
    return likelihood, Alignment(best.max(), begins, ends, 0 * begins), fit
