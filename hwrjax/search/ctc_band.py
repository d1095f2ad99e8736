"""Score and align a long string in a band around a known path, at a cost linear in its length."""

import jax.numpy as jnp
from jax import lax
from jax.nn import logsumexp
from jaxtyping import Array, Float, Int

from hwrjax.first_level.tables import CtcTable
from hwrjax.search.alignment import Alignment
from hwrjax.search.loops import scan_frames
from hwrjax.semiring import LOG

BAND = 48
"""Characters. A string this short is covered whole, and a longer one half as far to each side."""
_BLANK = -1


def score_and_align(
    table: CtcTable,
    symbols: Int[Array, " characters"],
    length: Int[Array, ""],
    progress: Int[Array, " frames"],
) -> tuple[Float[Array, ""], Alignment, Float[Array, " characters"]]:
    """The CTC likelihood, the best path, and that path's score from each character to the next.

    `progress` counts the characters that some good path has begun by each frame.
    """
    width = min(BAND, len(symbols))
    states = jnp.arange(2 * width + 1)
    firsts = jnp.clip(progress - width // 2, 0, jnp.maximum(length - width, 0))
    # State 2i is the blank before character i, and state 2i + 1 that character.
    labels = jnp.pad(symbols[:, None], ((0, 1), (1, 0)), constant_values=_BLANK).ravel()
    skips = (labels != _BLANK) & (labels != jnp.roll(labels, 2))
    scores = jnp.column_stack([table.scores, table.blank])

    def advance(before: Float[Array, "2 states"], frame: tuple) -> tuple[Array, Array]:
        """The sum over all paths and the best path, side by side."""
        scores, first, moved = frame
        own, may_skip = (
            lax.dynamic_slice_in_dim(x, 2 * first, len(states)) for x in (labels, skips)
        )
        padded = jnp.pad(before, ((0, 0), (2, 2)), constant_values=-jnp.inf)
        window = jnp.where(moved, padded[:, 2:], padded[:, :-2])
        stay, step, skip = (
            window[:, 2:],
            window[:, 1:-1],
            jnp.where(may_skip, window[:, :-2], -jnp.inf),
        )
        best = jnp.maximum(stay[1], step[1])
        jump = jnp.where(skip[1] > best, 2, step[1] > stay[1])
        total = LOG.sum([stay[0], step[0], skip[0]])
        return jnp.stack([total, jnp.maximum(best, skip[1])]) + scores[own], jump

    start = jnp.stack([jnp.where(states == 0, 0, -jnp.inf).astype(scores.dtype)] * 2)
    frames, idle = (scores, firsts, jnp.diff(firsts, prepend=0) > 0), jnp.zeros(len(states), "int8")
    (total, best), jumps = scan_frames(advance, start, frames, idle, table.length)
    ending = (2 * firsts[-1] + states + 1) // 2 == length

    def back(state: Array, frame: tuple[Array, Array]) -> tuple[Array, Array]:
        jumps, first = frame
        return state - jumps[state - 2 * first], state

    best = jnp.where(ending, best, -jnp.inf)
    last, beyond = 2 * firsts[-1] + best.argmax(), jnp.array(len(labels))
    _, path = scan_frames(back, last, (jumps, firsts), beyond, table.length, reverse=True)
    begun = jnp.cumsum(jnp.zeros(len(labels) - 2, jnp.int32).at[path].add(1, mode="drop"))
    begins, ends = begun[::2], begun[1::2]
    on_path = scores[jnp.arange(len(path)), labels[path]]
    fit = jnp.zeros(len(symbols)).at[jnp.maximum(path - 1, 0) // 2].add(on_path, mode="drop")
    likelihood = logsumexp(total, where=ending)
    return likelihood, Alignment(best.max(), begins, ends, 0 * begins), fit
