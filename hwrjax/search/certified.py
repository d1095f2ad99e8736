"""The same N best as the exhaustive scan, from the few nodes whose bound could still beat them.

A walk visits every node above a bar, so it proves the list if the Nth entry ends above that bar.
The first bars may be guesses, close to the best conceivable score: an easy word is then proved as
soon as its own path has been followed. Otherwise the bar is the Nth entry that is known, from those
walks or from a beam, and a walk is sure to match it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from hwrjax.lexicon.tree import ROOT, Tree
from hwrjax.search.best import Best, Request, no_best
from hwrjax.search.lanes import SharedStep
from hwrjax.search.tree_beam import beam_bars
from hwrjax.search.walk import Effort, Walk, walk


class Plan(NamedTuple):
    """The sizes of a search. They change its speed and never its result.

    Attributes:
        words: The words that share the lanes.
        lanes: The nodes that the walk scores at once.
        blocks: The height of its store. With two more than the tree's depth it cannot fill up.
        beam: Each word's lanes in the beam.
        beams: The words that go through the beam together.
        guesses: How far below the best conceivable score each of the first bars lies.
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
    effort: Effort


def certified_search(
    step: SharedStep, tree: Tree, wanted: Bool[Array, " words"], request: Request, plan: Plan
) -> Proof:
    """The best spellings of the wanted words, and then as many of their rivals as there are.

    A proof fails if the last score is below `step.floor`, or if the store fills up.
    """
    ceiling = step.ceiling + tree.at(ROOT).best_priors
    floor = step.floor + tree.at(ROOT).best_priors
    empty, estimating = no_best(len(wanted), request.places), step.estimating()

    def raise_by_beam(carry: tuple) -> tuple:
        needy, known, effort = carry
        (words,) = jnp.nonzero(needy, size=plan.beams, fill_value=-1)
        bars, effort = beam_bars(estimating, tree, words, effort, request, plan.beam)
        served = jnp.arange(len(needy))[:, None] == words
        known = jnp.maximum(known, jnp.where(served, bars, -jnp.inf).max(1))
        return needy & ~served.any(1), known, effort

    def attempt(carry: tuple) -> tuple:
        unsettled, proved, known, tries, before = carry
        gap = jnp.array([*plan.guesses, jnp.inf])[tries]
        effort, guessing = before.effort, gap < jnp.inf
        if plan.beam:
            needy = unsettled & ~guessing & (known < ceiling - 2 * max(plan.guesses, default=0))
            _, known, effort = lax.while_loop(
                lambda carry: carry[0].any(), raise_by_beam, (needy, known, effort)
            )
        bars = jnp.maximum(jnp.maximum(ceiling - gap, known), floor)
        best = jax.tree.map(lambda *both: jnp.where(unsettled[:, None], *both), empty, before.best)
        start = before._replace(best=best, effort=effort)
        after = walk(step, tree, start, unsettled, known, bars, request, plan.blocks, plan.lanes)
        known = jnp.maximum(known, request.bars(after.best.scores))
        proved |= unsettled & after.complete & (known >= bars)
        return ~proved & guessing & after.complete, proved, known, tries + 1, after

    nothing = Walk(step.new_store(plan.blocks, plan.lanes), empty, Effort.none(), jnp.array(True))
    start = (wanted, ~wanted, empty.scores[:, 0], jnp.int32(0), nothing)
    _, proved, *_, last = lax.while_loop(lambda carry: carry[0].any(), attempt, start)
    return Proof(last.best, proved, last.effort)
