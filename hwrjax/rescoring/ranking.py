"""The rescored N best of one image, their evidence, and how the lists of shards become one."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from hwrjax.first_level.tables import CtcTable, SpanTable, Table
from hwrjax.grammar.letter_model import LetterAcceptor, LetterModel, LetterState, letters_of
from hwrjax.ops import loops
from hwrjax.ops.compiler import take
from hwrjax.ops.pytrees import exportable
from hwrjax.ops.shapes import AnyArray
from hwrjax.search.candidates import Alignment, Candidates, FirstPass, Found, Trace, best_or_rivals
from hwrjax.search.span_steps import best_completions


@exportable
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


def spelling_scores(
    letters: LetterModel,
    alphabet: str,
    candidates: Candidates,
    languages: Bool[AnyArray, " languages"],
) -> Float[Array, " candidates"]:
    """How much likelier each candidate is as a word of these languages than as random letters."""
    acceptor = LetterAcceptor(jax.tree.map(jnp.asarray, letters), jnp.asarray(letters_of(alphabet)))

    def score(symbols: Array, length: Array) -> Array:
        def step(at: Array, state: LetterState) -> LetterState:
            return acceptor.advance(state, symbols[at])

        state = loops.fori_loop(0, length, step, acceptor.start())
        odds = (jnp.where(languages[at], x, _NEVER) for at, x in enumerate(state.odds))
        return jnp.where(languages.any(), acceptor.finish(state._replace(odds=tuple(odds))), 0)

    return _WEIGHT * jax.vmap(score)(candidates.symbols, candidates.lengths)


@exportable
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
    posteriors: Float[Array, "count characters"] | None = None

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


# Join the first pass's scores with a second opinion (Koerich et al., 2002, section 4).


Scores = Float[Array, "*words candidates"]


def weighted_sum(first: Scores, second: Scores, weight: ArrayLike) -> Scores:
    """Give `weight` to the second log score and the rest to the first. Empty places stay empty."""
    first, second = jnp.asarray(first), jnp.where(jnp.isfinite(second), second, first)
    return jnp.where(first > -jnp.inf, (1 - weight) * first + weight * second, -jnp.inf)


def per_character(scores: Scores, lengths: Int[Array, "*words candidates"]) -> Scores:
    """Length normalisation, scaled by the mean length to keep weights comparable."""
    return scores / jnp.maximum(lengths, 1) * lengths.mean(-1, keepdims=True)


def borda_count(first: Scores, second: Scores) -> Scores:
    """A point from each voter for every candidate beaten. The first pass breaks ties."""
    return _break_ties(_beaten(first) + _beaten(second), first)


def majority_vote(first: Scores, second: Scores) -> Scores:
    """A point from each voter for its favourite. The first pass breaks ties."""
    votes = sum(1 * (scores == scores.max(-1, keepdims=True)) for scores in (first, second))
    return _break_ties(jnp.asarray(votes), first)


def _beaten(scores: Scores) -> Array:
    return (scores[..., :, None] > scores[..., None, :]).sum(-1)


def _break_ties(points: Array, first: Scores) -> Scores:
    return jnp.where(first > -jnp.inf, points + _beaten(first) / first.shape[-1], -jnp.inf)


# A list of words with no counts: of two entries that fit the ink, prefer the usual spelling.


_NEVER = -1e4
_WEIGHT = 1.5
"""Within the second score. More helps common words further, but costs rare ones and names."""


# How well each candidate explains the image: the raw material of the confidence.


_RANK_BINS = ((1, 1), (2, 2), (3, 3), (4, 4), (5, 5), (6, 10))
_BLOCK = 16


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


def character_posteriors(table: Table, candidates: Candidates) -> Float[Array, "count characters"]:
    """Each character's probability at its best frame, or its share of its span. Padding has 0."""
    (symbols, lengths, (_, begins, ends, _)), scores = candidates, jnp.asarray(table.scores)
    real = jnp.arange(symbols.shape[1]) < lengths[:, None]
    if isinstance(table, SpanTable):
        rivals = scores.max(1)[:, ends - begins, ends]
        own = jnp.take_along_axis(rivals, symbols[None], 0)[0]
        return jnp.where(real & (own > -jnp.inf), jnp.exp(own - jax.nn.logsumexp(rivals, 0)), 0)

    def widen(offset: Array, best: Array) -> Array:
        return jnp.maximum(best, scores[jnp.minimum(begins + offset, ends - 1), symbols])

    scores, longest = lax.stop_gradient(scores), jnp.where(real, ends - begins, 0).max()
    best = loops.fori_loop(0, longest, widen, jnp.full(symbols.shape, -jnp.inf, scores.dtype))
    return jnp.where(real, jnp.exp(jnp.minimum(best, 0)), 0)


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
        rivals, deleted = loops.fori_loop(0, longest, add_frame, start)
        ranks, worst = _against_rivals(rivals, own, real)
        return _Tally(tally.ranks + ranks, jnp.maximum(tally.worst, worst), deleted)

    start = _Tally(jnp.zeros(len(_RANK_BINS), int), jnp.zeros((), scores.dtype), inked.sum())
    return loops.fori_loop(0, -(-length // _BLOCK), add_block, start)


def _spans(
    table: SpanTable, alignment: Alignment, symbols: Array, real: Array
) -> tuple[Array, Array, Array]:
    durations = alignment.ends - alignment.begins
    rivals = table.scores.max(1)[:, durations, alignment.ends].T
    deleted = 0 if table.deleted is None else table.deleted[symbols, durations, alignment.ends]
    return best_completions(table, len(symbols))[:, 0, 0].max(), rivals, (deleted * real).sum()
