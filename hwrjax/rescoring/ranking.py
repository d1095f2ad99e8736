"""The rescored N best of one image, and how the lists of several shards become one."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from hwrjax.rescoring.evidence import Evidence
from hwrjax.search.alignment import Candidates
from hwrjax.search.best import RIVAL_MARGIN
from hwrjax.search.found import Trace


class Ranking(NamedTuple):
    """Candidates in order of `scores`, best first. An empty place has entry -1 and score `-inf`.

    Attributes:
        entries: Indices into the lexicon's entries.
        scores: Log scores after rescoring.
        first_pass_scores: Log scores of the search.

    The other fields serve `read`, and may change.
    """

    entries: Int[Array, " count"]
    scores: Float[Array, " count"]
    first_pass_scores: Float[Array, " count"]
    second_scores: Float[Array, " count"]
    priors: Float[Array, " count"]
    rows: Int[Array, " count"]
    candidates: Candidates
    evidence: Evidence
    trace: Trace | None = None


def select(ranking: Ranking, places: np.ndarray | Array) -> Ranking:
    """Some candidates, in a new order."""
    return jax.tree.map(lambda array: array[places], ranking)


def merge_shards(rankings: Sequence[Ranking], rivals: int = 0) -> Ranking:
    """What one shard would have given: the best by first-pass score, in their rescored order.

    So many of the last places are for `rivals`, and stay empty if there are none.
    """
    if len(rankings) == 1:
        return rankings[0]
    joined = jax.tree.map(lambda *arrays: np.concatenate(arrays), *rankings)
    best = select(
        joined, np.lexsort((joined.rows, -joined.first_pass_scores))[: len(rankings[0].rows)]
    )
    kept = best.first_pass_scores >= best.first_pass_scores[0] - RIVAL_MARGIN
    kept |= np.arange(len(kept)) < len(kept) - rivals
    empty = {"entries": -1, "rows": -1, "scores": -np.inf, "first_pass_scores": -np.inf}
    fields: dict = {name: np.where(kept, getattr(best, name), x) for name, x in empty.items()}
    best = best._replace(**fields)
    return select(best, np.argsort(-best.scores, kind="stable"))
