"""What a search returns."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from hwrjax.lexicon.tree import NO_ROW
from hwrjax.search.alignment import Candidates


class FirstPass(NamedTuple):
    """The N best, best first. An empty place has `NO_ROW` and a score of `-inf`."""

    rows: Int[Array, " count"]
    scores: Float[Array, " count"]
    priors: Float[Array, " count"]
    candidates: Candidates


class Trace(NamedTuple):
    """What the search learnt about each candidate.

    Attributes:
        upper_bound: No string outside the list has a better first-pass score.
        agreement: After each character, the share of the beam with the same last whole word. The
            place after a string's last character is for its last word.
        fit: The log score of each character's frames and the blanks after it, on the best path.
        nodes: In a pattern, the lexical tree's node at each character, or the root outside it.
        stray: In running text, the spaces that part no two words.
    """

    upper_bound: Float[Array, " count"]
    agreement: Float[Array, "count characters+1"] | None = None
    fit: Float[Array, "count characters"] | None = None
    nodes: Int[Array, "count characters"] | None = None
    stray: Bool[Array, "count characters"] | None = None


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
