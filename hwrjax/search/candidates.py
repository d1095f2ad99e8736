"""What a search returns, and the N best that it keeps on the way."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hwrjax.lexicon.tree import NO_ROW, ROOT, Tree
from hwrjax.ops import loops
from hwrjax.ops.compiler import take
from hwrjax.ops.pytrees import exportable
from hwrjax.ops.shapes import AnyArray


@exportable
class Alignment(NamedTuple):
    """The best path of one spelling. Character `i` covers cuts `[begins[i], ends[i])`.

    Positions past the spelling's length are empty spans, and so is an omitted character.
    """

    score: Float[AnyArray, ""]
    begins: Int[AnyArray, " characters"]
    ends: Int[AnyArray, " characters"]
    cases: Int[AnyArray, " characters"]


@exportable
class Candidates(NamedTuple):
    """The N best spellings of the first pass. Symbols past a spelling's length are 0."""

    symbols: Int[AnyArray, "candidates characters"]
    lengths: Int[AnyArray, " candidates"]
    alignments: Alignment


# What a search returns.


class FirstPass(NamedTuple):
    """The N best, best first. An empty place has `NO_ROW` and a score of `-inf`."""

    rows: Int[Array, " count"]
    scores: Float[Array, " count"]
    priors: Float[Array, " count"]
    candidates: Candidates


@exportable
class Trace(NamedTuple):
    """What the search learnt about each candidate.

    Attributes:
        upper_bound: No string outside the list has a better first-pass score.
        agreement: After each character, the share of the beam with the same last whole word. The
            place after a string's last character is for its last word.
        fit: The log score of each character's frames and the blanks after it, on the best path.
        nodes: In a pattern, the lexical tree's node at each character, or the root outside it.
        stray: In running text, the spaces that part no two words.
        evidence: Under a causal model, each character's doubt and entropy in the ink, its part of
            its token's log probability, and its word's share of that token's stack.
    """

    upper_bound: Float[Array, " count"]
    agreement: Float[Array, "count characters+1"] | None = None
    fit: Float[Array, "count characters"] | None = None
    nodes: Int[Array, "count characters"] | None = None
    stray: Bool[Array, "count characters"] | None = None
    evidence: Float[Array, "count characters 4"] | None = None


class Found(NamedTuple):
    """The N best strings. The search of a tree always proves them, and leaves no trace."""

    best: FirstPass
    trace: Trace | None


def stray_spaces(candidates: Candidates, space: Int[Array, ""]) -> Bool[Array, "count characters"]:
    """The spaces at either end of each candidate, and those that follow another."""
    real = jnp.arange(candidates.symbols.shape[1]) < candidates.lengths[:, None]
    written = real & (candidates.symbols != space)
    after_word = jnp.pad(written[:, :-1], ((0, 0), (1, 0)))
    before_word = written.cumsum(1) < written.sum(1, keepdims=True)
    return real & ~written & ~(after_word & before_word)


def in_order(
    scores: Float[Array, " count"],
    priors: Float[Array, " count"],
    candidates: Candidates,
    trace: Trace,
) -> Found:
    """Sort candidates by their scores, which include their priors."""
    order = jnp.argsort(-scores, stable=True)
    scores, priors, candidates, trace = jax.tree.map(
        lambda array: array[order], (scores, priors, candidates, trace)
    )
    real = scores > -jnp.inf
    places = jnp.where(real, jnp.arange(len(scores)), NO_ROW)
    return Found(FirstPass(places, scores, jnp.where(real, priors, 0), candidates), trace)


# The N best so far.


RIVAL_MARGIN = 8.0
"""A rival is an entry whose log score is within this of the best one's."""


class Best(NamedTuple):
    """Nodes at which spellings end, best first. A score of `-inf` marks an empty place."""

    scores: Float[Array, "*words count"]
    nodes: Int[Array, "*words count"]


def no_best(*shape: int) -> Best:
    """Empty lists."""
    return Best(jnp.full(shape, -jnp.inf, float), jnp.full(shape, ROOT, jnp.int32))


class Request(NamedTuple):
    """So many `best` entries of each word, and in further `places` its rivals.

    Attributes:
        lowest_rivals: No entry below this is of interest as a rival.
    """

    best: int
    places: int
    lowest_rivals: Float[Array, " words"]

    def thresholds(self, scores: Float[Array, "words places"]) -> Float[Array, " words"]:
        """What an entry must score to get into each list.

        It is a little less, so that neither rounding nor a tie prunes an entry.
        """
        rival = jnp.maximum(
            scores[:, -1], jnp.maximum(scores[:, 0] - RIVAL_MARGIN, self.lowest_rivals)
        )
        threshold = jnp.minimum(scores[:, self.best - 1], rival)
        return threshold - 1e-3 - 1e-5 * jnp.abs(threshold)

    def kept(self, best: Best) -> Best:
        """Without the entries that are neither among the best nor rivals."""
        kept = best_or_rivals(best.scores, self.best, self.lowest_rivals[:, None])
        return Best(jnp.where(kept, best.scores, -jnp.inf), jnp.where(kept, best.nodes, ROOT))


def best_or_rivals(
    scores: Float[AnyArray, "*words places"], best: int, lowest: Any = -np.inf
) -> Bool[AnyArray, "*words places"]:
    """Which of some sorted scores are among the `best`, or rivals that reach `lowest`."""
    rivals = (scores >= scores[..., :1] - RIVAL_MARGIN) & (scores >= lowest)
    return rivals | (np.arange(scores.shape[-1]) < best)


class _MergeState(NamedTuple):
    best: Best
    offered: Bool[Array, " lanes"]


def merge(
    best: Best, new: Best, words: Int[Array, " lanes"], offered: Bool[Array, " lanes"], tree: Tree
) -> Best:
    """Let each offered lane into its word's list if it belongs. Ties go to the earlier row."""
    lane, place = jnp.arange(len(words), dtype=jnp.int32), jnp.arange(best.nodes.shape[1])

    def insert_one_for_each_word(state: _MergeState) -> _MergeState:
        best, offered = state
        chosen = (
            jnp.full(len(best.nodes), -1, jnp.int32).at[words].max(jnp.where(offered, lane, -1))
        )
        score = jnp.where(chosen >= 0, new.scores[chosen], -jnp.inf)[:, None]
        node = new.nodes[chosen][:, None]
        earlier = tree.at(best.nodes).rows < tree.at(node).rows
        ahead = (best.scores > score) | ((best.scores == score) & earlier)
        rank = (ahead | (chosen < 0)[:, None]).sum(1, keepdims=True)
        best = Best(
            *(
                jnp.where(place < rank, old, jnp.where(place == rank, own, jnp.roll(old, 1, 1)))
                for old, own in zip(best, (score, node), strict=True)
            )
        )
        offered &= (take(chosen, words) != lane) & (new.scores >= take(best.scores[:, -1], words))
        return _MergeState(best, offered)

    start = _MergeState(best, offered)
    return loops.while_loop(lambda state: state.offered.any(), insert_one_for_each_word, start).best


def spell(
    tree: Tree, nodes: Int[Array, " count"]
) -> tuple[Int[Array, "count characters"], Int[Array, " count"]]:
    """The symbols on the way to each node, padded with 0, and their number."""
    path = loops.scan(lambda at, _: (take(tree.parents, at), at), nodes, length=tree.depth)[1].T
    symbols, lengths = jnp.maximum(tree.at(path).symbols, 0), (path != ROOT).sum(1)
    return symbols if tree.backward else jax.vmap(jnp.roll)(symbols[:, ::-1], lengths), lengths
