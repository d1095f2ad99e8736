"""The same N best as the exhaustive scan, from the few nodes whose bound could still beat them.

Branch and bound visits every node above a threshold, so it proves the list if the Nth entry ends
above that. The first thresholds may be guesses, close to the best conceivable score: an easy word
is then proved as soon as its own path has been followed. Otherwise the threshold is the Nth entry
that is known, from those passes or from a beam, and a further pass is sure to match it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from hwrjax.lexicon.tree import ROOT, Tree
from hwrjax.search.best import Best, Request, no_best
from hwrjax.search.branch_and_bound import SearchStatistics, Traversal, branch_and_bound
from hwrjax.search.lanes import SharedStep
from hwrjax.search.tree_beam import beam_thresholds


class Plan(NamedTuple):
    """The sizes of a search. They change its speed and never its result.

    Attributes:
        words: The words that share the lanes.
        lanes: The nodes that branch and bound scores at once.
        blocks: The height of its store. With two more than the tree's depth it cannot fill up.
        beam: Each word's lanes in the beam.
        beams: The words that go through the beam together.
        guesses: How far below the best conceivable score each of the first thresholds lies.
    """

    words: int
    lanes: int
    blocks: int
    beam: int
    beams: int
    guesses: tuple[float, ...] = ()


class Proof(NamedTuple):
    """The best entries found, whether they are proved, and what that took."""

    best: Best
    proved: Bool[Array, " words"]
    statistics: SearchStatistics


class _BeamState(NamedTuple):
    needy: Bool[Array, " words"]
    known: Float[Array, " words"]
    statistics: SearchStatistics


class _SearchState(NamedTuple):
    pending: Bool[Array, " words"]
    proved: Bool[Array, " words"]
    known: Float[Array, " words"]  # The threshold that the entries found so far allow.
    tries: Int[Array, ""]
    last: Traversal


def certified_search(
    step: SharedStep, tree: Tree, wanted: Bool[Array, " words"], request: Request, plan: Plan
) -> Proof:
    """The best spellings of the wanted words, and then as many of their rivals as there are.

    A proof fails if the last score is below `step.floor`, or if the store fills up.
    """
    upper_bound = step.upper_bound + tree.at(ROOT).best_priors
    floor = step.floor + tree.at(ROOT).best_priors
    empty, estimating = no_best(len(wanted), request.places), step.estimating()

    def raise_by_beam(state: _BeamState) -> _BeamState:
        needy, known, statistics = state
        (words,) = jnp.nonzero(needy, size=plan.beams, fill_value=-1)
        thresholds, statistics = beam_thresholds(
            estimating, tree, words, statistics, request, plan.beam
        )
        served = jnp.arange(len(needy))[:, None] == words
        known = jnp.maximum(known, jnp.where(served, thresholds, -jnp.inf).max(1))
        return _BeamState(needy & ~served.any(1), known, statistics)

    def attempt(state: _SearchState) -> _SearchState:
        pending, proved, known, tries, before = state
        gap = jnp.array([*plan.guesses, jnp.inf])[tries]
        statistics, guessing = before.statistics, gap < jnp.inf
        if plan.beam:
            needy = pending & ~guessing & (known < upper_bound - 2 * max(plan.guesses, default=0))
            _, known, statistics = lax.while_loop(
                lambda state: state.needy.any(), raise_by_beam, _BeamState(needy, known, statistics)
            )
        thresholds = jnp.maximum(jnp.maximum(upper_bound - gap, known), floor)
        best = jax.tree.map(lambda *both: jnp.where(pending[:, None], *both), empty, before.best)
        start = before._replace(best=best, statistics=statistics)
        after = branch_and_bound(
            step, tree, start, pending, known, thresholds, request, plan.blocks, plan.lanes
        )
        known = jnp.maximum(known, request.thresholds(after.best.scores))
        proved |= pending & after.complete & (known >= thresholds)
        return _SearchState(~proved & guessing & after.complete, proved, known, tries + 1, after)

    nothing = Traversal(
        step.new_store(plan.blocks, plan.lanes), empty, SearchStatistics.none(), jnp.array(True)
    )
    start = _SearchState(wanted, ~wanted, empty.scores[:, 0], jnp.int32(0), nothing)
    final = lax.while_loop(lambda state: state.pending.any(), attempt, start)
    return Proof(final.last.best, final.proved, final.last.statistics)
