"""How well each candidate explains the image: the raw material of the confidence."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from hwrjax.core.xla_hints import take
from hwrjax.first_level.tables import CtcTable, SpanTable, Table
from hwrjax.search.alignment import Alignment
from hwrjax.search.spans import best_completions

_RANK_BINS = ((1, 1), (2, 2), (3, 3), (4, 4), (5, 5), (6, 10))
_BLOCK = 16


class Evidence(NamedTuple):
    """One candidate's fit.

    Attributes:
        shortfall: How far its best path scores below the best path of any string.
        worst_character: The most that one of its characters scores below another symbol.
        deleted: The segments or frames of ink that no character accounts for.
        ranks: How many of its characters the first level ranked 1, 2, 3, 4, 5 and 6 to 10.
    """

    shortfall: Float[Array, ""]
    worst_character: Float[Array, ""]
    deleted: Float[Array, ""]
    ranks: Int[Array, " 6"]


class _Tally(NamedTuple):
    ranks: Int[Array, " 6"]
    worst: Float[Array, ""]
    deleted: Int[Array, ""]


def gather_evidence(
    table: Table, symbols: Int[Array, " characters"], length: Int[Array, ""], alignment: Alignment
) -> Evidence:
    """Compare one aligned spelling with what the first level would have read unaided."""
    real = jnp.arange(len(symbols)) < length
    if isinstance(table, CtcTable):
        best = jnp.maximum(table.scores.max(1), table.blank)
        unaided = jnp.where(jnp.arange(len(best)) < table.length, best, 0).sum()
        ranks, worst, deleted = _by_frames(lax.stop_gradient(table), symbols, length, alignment)
    else:
        unaided, rivals, deleted = _spans(table, alignment, symbols, real)
        ranks, worst = _against_rivals(rivals, symbols, real)
    return Evidence(unaided - alignment.score, worst, deleted.astype(jnp.float32), ranks)


def _against_rivals(
    rivals: Float[Array, "characters symbols"], symbols: Array, real: Array
) -> tuple[Int[Array, " 6"], Float[Array, ""]]:
    own = jnp.take_along_axis(rivals, symbols[:, None], axis=1)
    rank = jnp.where(real, 1 + (rivals > own).sum(1), 0)[:, None]
    lowest, highest = np.transpose(_RANK_BINS)
    ranks = ((rank >= lowest) & (rank <= highest)).sum(0)
    return ranks, jnp.where(real, rivals.max(1) - own[:, 0], 0).max()


def _by_frames(table: CtcTable, symbols: Array, length: Array, alignment: Alignment) -> _Tally:
    """A few characters at a time, since most of a line's places hold none."""
    scores = jnp.asarray(table.scores)
    inked = (jnp.arange(len(scores)) < table.length) & (scores.max(1) > table.blank)

    def add_block(block: Array, tally: _Tally) -> _Tally:
        places = block * _BLOCK + jnp.arange(_BLOCK)
        real = places < length
        own, begins, ends = (
            jnp.asarray(x).at[places].get(mode="clip")
            for x in (symbols, alignment.begins, alignment.ends)
        )

        def add_frame(offset: Array, seen: tuple[Array, Array]) -> tuple[Array, Array]:
            rivals, deleted = seen
            # A shorter character stays at its last frame.
            frames = jnp.maximum(jnp.minimum(begins + offset, ends - 1), 0)
            covered = real & (begins + offset < ends) & take(inked, frames)
            return jnp.maximum(rivals, take(scores, frames)), deleted - covered.sum()

        start = jnp.full((_BLOCK, scores.shape[1]), -jnp.inf, scores.dtype), tally.deleted
        longest = jnp.where(real, ends - begins, 0).max()
        rivals, deleted = lax.fori_loop(0, longest, add_frame, start)
        ranks, worst = _against_rivals(rivals, own, real)
        return _Tally(tally.ranks + ranks, jnp.maximum(tally.worst, worst), deleted)

    start = _Tally(jnp.zeros(len(_RANK_BINS), int), jnp.zeros((), scores.dtype), inked.sum())
    return lax.fori_loop(0, -(-length // _BLOCK), add_block, start)


def _spans(
    table: SpanTable, alignment: Alignment, symbols: Array, real: Array
) -> tuple[Array, Array, Array]:
    durations = alignment.ends - alignment.begins
    rivals = table.scores.max(1)[:, durations, alignment.ends].T
    deleted = 0 if table.deleted is None else table.deleted[symbols, durations, alignment.ends]
    return best_completions(table, len(symbols))[:, 0, 0].max(), rivals, (deleted * real).sum()
