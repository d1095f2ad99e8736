"""How well each candidate explains the image: the raw material of the confidence."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from hwrjax.first_level.tables import CtcTable, SpanTable, Table
from hwrjax.search.alignment import Alignment
from hwrjax.search.spans import best_completions

_RANK_BINS = ((1, 1), (2, 2), (3, 3), (4, 4), (5, 5), (6, 10))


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


def gather_evidence(
    table: Table, symbols: Int[Array, " characters"], length: Int[Array, ""], alignment: Alignment
) -> Evidence:
    """Compare one aligned spelling with what the first level would have read unaided."""
    real = jnp.arange(len(symbols)) < length
    if isinstance(table, CtcTable):
        unaided, rivals, deleted = _frames(table, alignment)
    else:
        unaided, rivals, deleted = _spans(table, alignment, symbols, real)
    own = jnp.take_along_axis(rivals, symbols[:, None], axis=1)
    rank = jnp.where(real, 1 + (rivals > own).sum(1), 0)
    ranks = jnp.stack([((rank >= low) & (rank <= high)).sum() for low, high in _RANK_BINS])
    worst = jnp.where(real, rivals.max(1) - own[:, 0], 0).max()
    return Evidence(unaided - alignment.score, worst, deleted.astype(jnp.float32), ranks)


def _frames(table: CtcTable, alignment: Alignment) -> tuple[Array, Array, Array]:
    frames = jnp.arange(len(table.blank))
    real, best = frames < table.length, table.scores.max(1)
    count = len(alignment.ends)
    owners = jnp.minimum(
        jnp.searchsorted(alignment.ends, frames, "right", method="compare_all"), count - 1
    )
    covered = (alignment.begins[owners] <= frames) & (frames < alignment.ends[owners])
    rivals = jax.ops.segment_max(jnp.where(covered[:, None], table.scores, -jnp.inf), owners, count)
    deleted = (real & (best > table.blank) & ~covered).sum()
    return jnp.where(real, jnp.maximum(best, table.blank), 0).sum(), rivals, deleted


def _spans(
    table: SpanTable, alignment: Alignment, symbols: Array, real: Array
) -> tuple[Array, Array, Array]:
    durations = alignment.ends - alignment.begins
    rivals = table.scores.max(1)[:, durations, alignment.ends].T
    deleted = 0 if table.deleted is None else table.deleted[symbols, durations, alignment.ends]
    return best_completions(table, len(symbols))[:, 0, 0].max(), rivals, (deleted * real).sum()
