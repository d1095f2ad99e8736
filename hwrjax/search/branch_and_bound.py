"""Depth-first branch and bound over the lexical tree, for all the words of a batch.

One stack holds the waiting prefixes of all the words, with its top at the lowest index. Each step
hands its lanes to the children of the topmost, whichever words they belong to.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from hwrjax.core.xla_hints import apart, item, put, running_total, take, unfused
from hwrjax.lexicon.tree import ROOT, Tree
from hwrjax.search.best import Best, Request, merge
from hwrjax.search.lanes import SharedStep, Waiting, visit, waiting_at


class SearchStatistics(NamedTuple):
    """How many nodes a search scored, and how many lanes it ran, spare ones included."""

    nodes: Int[Array, ""]
    lanes: Int[Array, ""]

    @staticmethod
    def none() -> "SearchStatistics":
        """Before the first step."""
        return SearchStatistics(jnp.int32(0), jnp.int32(0))

    def after(self, nodes: Int[Array, " lanes"]) -> "SearchStatistics":
        """With one more step."""
        return SearchStatistics(
            self.nodes + (nodes != ROOT).sum(dtype=jnp.int32), self.lanes + len(nodes)
        )


class Traversal(NamedTuple):
    """What a pass leaves behind. It is `complete` unless its store filled up."""

    store: Any
    best: Best
    statistics: SearchStatistics
    complete: Bool[Array, ""]


class _StackState(NamedTuple):
    stack: Int[Array, "prefixes fields"]
    top: Int[Array, ""]
    so_far: Traversal


def branch_and_bound(
    step: SharedStep,
    tree: Tree,
    before: Traversal,
    wanted: Bool[Array, " words"],
    known_thresholds: Float[Array, " words"],
    trial_thresholds: Float[Array, " words"],
    request: Request,
    blocks: int,
    lanes: int,
) -> Traversal:
    """Fill the wanted words' lists with the best of their entries above both thresholds.

    Entries that are met below a trial threshold get in too, with scores that may be too low.
    """
    lane, bottom = jnp.arange(lanes, dtype=jnp.int32), (blocks + 1) * lanes

    def advance(state: _StackState) -> _StackState:
        stack, top, (store, best, statistics, _) = state
        waiting = unfused(partial(lax.dynamic_slice_in_dim, slice_size=lanes + 1), stack, top)
        children = waiting[:, 1]
        ends = running_total(children)
        owners = running_total(jnp.zeros_like(lane).at[ends[:-1]].add(1, mode="drop"))
        parents = Waiting(*apart(take(waiting, owners)).T)
        numbers = lane - take(ends, owners) + parents.children
        nodes = apart(jnp.where(lane < ends[-1], parents.first_child + numbers, ROOT))

        # Pop what was served in full. The first prefix that remains may have been served in part.
        served = ((ends <= lanes) & (children > 0)).sum(dtype=jnp.int32)
        first = Waiting(*item(waiting, served))
        left = jnp.maximum(item(ends, served) - lanes, 0)
        first = first._replace(first_child=first.first_child + first.children - left, children=left)
        block = unfused(
            lambda left, slot: jnp.where(left > 0, slot // lanes, 0) + 1, left, first.slot
        )

        target = jnp.minimum(block, blocks - 1)
        known = apart(jnp.maximum(known_thresholds, request.thresholds(best.scores)))
        thresholds = take(jnp.maximum(known, trial_thresholds), parents.word)
        store, scores, bounds, found = visit(step, tree, store, parents, nodes, thresholds, target)
        offered = scores > take(known, parents.word)
        best = merge(best, Best(scores, nodes), parents.word, offered, tree)

        survivors = waiting_at(found, block * lanes + lane, parents.word)
        stack, top = _push(
            put(stack, jnp.stack(first), top + served), top + served, survivors, bounds > thresholds
        )
        return _StackState(
            stack, top, Traversal(store, best, statistics.after(nodes), block < blocks)
        )

    word = jnp.arange(len(wanted))
    roots = waiting_at(tree.at(ROOT + 0 * word), word, word)
    stack = jnp.zeros((bottom + lanes + 1, len(Waiting._fields)), jnp.int32)
    start = _StackState(*_push(stack, jnp.int32(bottom), roots, wanted & (roots[:, 1] > 0)), before)
    return lax.while_loop(lambda x: (x.top < bottom) & x.so_far.complete, advance, start).so_far


def _push(
    stack: Array, top: Array, rows: Int[Array, "lanes fields"], alive: Bool[Array, " lanes"]
) -> tuple[Array, Array]:
    """In lane order, so that the deepest stay on top. No more blocks are then held than levels."""
    ranks = running_total(alive.astype(jnp.int32))
    places = jnp.where(alive, len(rows) - ranks[-1] + ranks - 1, len(rows))
    order = jnp.zeros_like(ranks).at[places].set(jnp.arange(len(rows), dtype="i4"), mode="drop")
    packed = apart(take(rows, order))
    return lax.dynamic_update_slice_in_dim(stack, packed, top - len(rows), 0), top - ranks[-1]
