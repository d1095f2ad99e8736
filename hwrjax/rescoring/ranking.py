"""The rescored N best of one image, and how the lists of several shards become one."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hwrjax.rescoring.evidence import Evidence
from hwrjax.search.alignment import Candidates
from hwrjax.search.best import best_or_rivals
from hwrjax.search.found import FirstPass, Found, Trace


class Ranking(NamedTuple):
    """Candidates in order of `scores`, best first. An empty place has entry -1 and score `-inf`.

    Attributes:
        entries: In a list, indices into the lexicon's entries.
        scores: Log scores after rescoring.
        first_pass_scores: Log scores of the search.

    `symbols`, `lengths` and `proved` are public too. The other fields serve `read`, and may change.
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
    spelling_scores: Float[Array, " count"] | None = None

    @property
    def symbols(self) -> Int[Array, "count characters"]:
        """Each place's spelling from left to right, as indices into the alphabet, padded with 0."""
        symbols = self.candidates.symbols
        if self.trace is not None and self.trace.stray is not None:
            xp = symbols.__array_namespace__()
            symbols = xp.take_along_axis(symbols, self.trace.stray.argsort(stable=True), -1)
        return symbols * (np.arange(symbols.shape[-1]) < self.lengths[..., None])

    @property
    def lengths(self) -> Int[Array, " count"]:
        """The number of each place's symbols."""
        stray = 0 if self.trace is None or self.trace.stray is None else self.trace.stray.sum(-1)
        return (self.candidates.lengths - stray) * (self.rows >= 0)

    @property
    def proved(self) -> Bool[Array, ""]:
        """Whether the search has ruled out any other string with a better first-pass score."""
        upper_bound = -np.inf if self.trace is None else self.trace.upper_bound[..., 0]
        return self.first_pass_scores.min(-1) >= upper_bound

    @property
    def found(self) -> Found:
        """The same candidates as a search gives them, with their final scores."""
        return Found(FirstPass(self.rows, self.scores, self.priors, self.candidates), self.trace)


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
    kept = best_or_rivals(best.first_pass_scores, len(best.rows) - rivals)
    empty = {"entries": -1, "rows": -1, "scores": -np.inf, "first_pass_scores": -np.inf}
    fields: dict = {name: np.where(kept, getattr(best, name), x) for name, x in empty.items()}
    best = best._replace(**fields)
    return select(best, np.argsort(-best.scores, kind="stable"))
