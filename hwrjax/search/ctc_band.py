"""Score and align a long string in a band around a known path, at a cost linear in its length."""

import jax.numpy as jnp
from jax.nn import logsumexp
from jaxtyping import Array, Float, Int

from hwrjax.first_level.tables import CtcTable
from hwrjax.search.alignment import Alignment
from hwrjax.search.loops import scan_frames
from hwrjax.semiring import LOG, MAX
from hwrjax.xla_hints import unfused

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
    band = 2 * firsts[:, None] + states
    skips = ((labels != _BLANK) & (labels != jnp.roll(labels, 2)))[band]
    scores = jnp.column_stack([table.scores, table.blank])
    emitted = jnp.take_along_axis(scores, labels[band], axis=1)

    def advance(before: tuple[Array, Array], frame: tuple) -> tuple[tuple[Array, Array], Array]:
        """The sum over all paths, and the best path."""
        emitted, skips, moved = frame

        def ways(scores: Array) -> list[Array]:
            padded = jnp.pad(scores, 2, constant_values=-jnp.inf)
            window = jnp.where(moved, padded[2:], padded[:-2])
            return [window[2:], window[1:-1], jnp.where(skips, window[:-2], -jnp.inf)]

        stay, step, skip = ways(before[1])
        best = MAX.plus(stay, step)
        jump = jnp.where(skip > best, 2, step > stay)
        return (unfused(LOG.sum, ways(before[0])) + emitted, MAX.plus(best, skip) + emitted), jump

    start = jnp.where(states == 0, 0, -jnp.inf).astype(scores.dtype)
    frames, idle = (emitted, skips, jnp.diff(firsts, prepend=0) > 0), jnp.zeros(len(states), "int8")
    (total, best), jumps = scan_frames(advance, (start, start), frames, idle, table.length)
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
