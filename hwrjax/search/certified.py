"""The same N best as the exhaustive scan, from the few nodes whose bound could still beat them.

A beam finds good entries and records the best bound that it dropped. If the Nth entry beats that
bound, the list is proved. If not, the Nth entry's score is the bar for a depth-first walk, which
drops nothing that is above the bar.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from hwrjax.lexicon.tree import ROOT, Tree
from hwrjax.search.best import Best, merge, no_best
from hwrjax.search.step import BoundedStep, Prefixes, Store, apart, new_store, save, take, top_k

_BEAM_FOR_ONE, _BEAM_FOR_MORE, _WALK = 56, 120, 376
"""Lanes. They are no powers of two, whose strides would collide in the cache."""
_BLOCKS = 24


class Proof(NamedTuple):
    """The best entries found, whether they are proved, and how many nodes that took."""

    best: Best
    proved: Bool[Array, ""]
    visited: Int[Array, ""]


class _Waiting(NamedTuple):
    """Prefixes, each with its slot in the store, its last symbol and its unvisited children."""

    first_child: Int[Array, " prefixes"]
    children: Int[Array, " prefixes"]
    slot: Int[Array, " prefixes"]
    symbol: Int[Array, " prefixes"]


class _Task(NamedTuple):
    """What to search, and how many of the best to prove."""

    step: BoundedStep
    tree: Tree
    wanted: int

    def to_beat(self, best: Best) -> Float[Array, ""]:
        """A little less than the last score, so that neither rounding nor a tie prunes an entry."""
        score = best.scores[self.wanted - 1]
        return score - 1e-3 - 1e-5 * jnp.abs(score)


def certified_search(step: BoundedStep, tree: Tree, count: int, rivals: int = 0) -> Proof:
    """The `count` best spellings. The proof fails if the last is below `step.floor`.

    After them come `rivals` more: the best of the others that were met on the way, with no proof.
    """
    floor = jnp.asarray(-jnp.inf if step.floor is None else step.floor)
    task, lanes = _Task(step, tree, count), _BEAM_FOR_ONE if count == 1 else _BEAM_FOR_MORE
    proof = _beam(lanes, task, no_best(count + rivals), floor)
    bar = jnp.maximum(task.to_beat(proof.best), floor)
    proof = lax.cond(proof.proved, lambda: proof, lambda: _walk(_WALK, task, proof, bar))
    return proof._replace(proved=proof.proved & (proof.best.scores[count - 1] >= floor))


def _beam(lanes: int, task: _Task, empty: Best, bar: Array) -> Proof:
    """Go level by level, and give the lanes to the children of the best prefixes."""
    (step, tree, _), kept = task, lanes * 3 // 4

    def advance(carry: tuple) -> tuple:
        waiting, store, best, dropped, visited = carry
        nodes, prefixes, bounds, best = _expand(lanes, task, waiting, store, best, bar)
        bounds, slots = top_k(bounds, kept)
        waiting = _waiting(tree, take(nodes, slots), slots, bounds > -jnp.inf)
        missed = jnp.where(jnp.cumsum(waiting.children) > lanes, bounds, bounds[-1]).max()
        visited += (nodes != ROOT).sum()
        return waiting, prefixes.reshape(lanes, -1), best, jnp.maximum(dropped, missed), visited

    root = _root(tree, kept)
    dropped = jnp.where(root.children[0] > lanes, jnp.inf, -jnp.inf)
    start = (root, new_store(step, lanes), empty, dropped, jnp.array(0))
    _, _, best, dropped, visited = lax.while_loop(lambda c: c[0].children[0] > 0, advance, start)
    return Proof(best, dropped <= task.to_beat(best), visited)


def _walk(lanes: int, task: _Task, before: Proof, bar: Array) -> Proof:
    """Go depth first, a block of nodes at a time, over a stack whose top is at the lowest index.

    The store is a stack of blocks too. If it fills up, the walk gives up its proof.
    """
    (step, tree, _), lane = task, jnp.arange(lanes)
    bottom = (_BLOCKS + 1) * lanes

    def advance(carry: tuple) -> tuple:
        stack, top, waiting, store, _, best, visited = carry
        nodes, prefixes, bounds, best = _expand(lanes, task, waiting, store, best, bar)

        # Pop what was served in full. The first prefix that remains may have been served in part.
        ends = jnp.cumsum(waiting.children)
        served = ((ends <= lanes) & (waiting.children > 0)).sum()
        first = _Waiting(*lax.dynamic_index_in_dim(stack, top + served, keepdims=False))
        spare = jnp.where(served < lanes, ends[served % lanes] - lanes, first.children)
        left = jnp.maximum(spare, 0)
        first = first._replace(first_child=first.first_child + first.children - left, children=left)
        block = jnp.where(top + served < bottom, first.slot // lanes + 1, 0)

        # Push the survivors in lane order: the deepest stay on top, which keeps the stack low.
        alive = bounds > -jnp.inf
        survivors = alive.sum()
        order = (
            jnp.zeros_like(lane)
            .at[jnp.where(alive, lanes - survivors + jnp.cumsum(alive) - 1, lanes)]
            .set(lane, mode="drop")
        )
        pushed = _waiting(
            tree, take(nodes, order), block * lanes + order, lane >= lanes - survivors
        )
        update = jnp.concatenate([jnp.stack(pushed, axis=1), jnp.stack(first)[None]], dtype="i4")
        stack = lax.dynamic_update_slice_in_dim(stack, apart(update), top + served - lanes, 0)
        top += served - survivors
        waiting = _Waiting(*lax.dynamic_slice_in_dim(stack, top, lanes).T)
        visited += (nodes != ROOT).sum()
        return stack, top, waiting, save(store, block, prefixes), block, best, visited

    def unfinished(carry: tuple) -> Array:
        _, _, waiting, _, block, _, _ = carry
        return (waiting.children[0] > 0) & (block < _BLOCKS)

    root, top = _root(tree, lanes), jnp.array(bottom - 1)
    stack = jnp.pad(jnp.stack(root, axis=1), ((bottom - 1, 1), (0, 0)))
    store = new_store(step, _BLOCKS * lanes)
    start = (stack, top, root, store, jnp.array(0), before.best, before.visited)
    *_, block, best, visited = lax.while_loop(unfinished, advance, start)
    return Proof(best, block < _BLOCKS, visited)


def _expand(
    lanes: int,
    task: _Task,
    waiting: _Waiting,
    store: Store,
    best: Best,
    bar: Array,
) -> tuple[Int[Array, " lanes"], Prefixes, Float[Array, " lanes"], Best]:
    """Score as many waiting children as there are lanes. A pruned node's bound is `-inf`."""
    step, tree, _ = task
    lane, ends = jnp.arange(lanes), jnp.cumsum(waiting.children)
    owners = jnp.cumsum(jnp.zeros_like(lane).at[ends[:-1]].add(1, mode="drop"))
    used = lane < ends[-1]
    offsets = waiting.first_child + waiting.children - ends
    nodes = apart(jnp.where(used, take(offsets, owners) + lane, ROOT))
    symbols = take(tree.symbols, nodes)
    doubled = apart(symbols == take(waiting.symbol, owners))
    prefixes = step.extend(store, take(waiting.slot, owners), jnp.maximum(symbols, 0), doubled)

    # The walk meets the beam's entries again.
    known = (best.nodes[:, None] == nodes).any(0)
    scores = jnp.where(known, -jnp.inf, step.finish(prefixes) + take(tree.priors, nodes))
    best = merge(best, Best(scores, nodes), tree)
    bounds = step.bound(prefixes, take(tree.remaining, nodes)) + take(tree.best_priors, nodes)
    alive = used & (bounds > jnp.maximum(bar, task.to_beat(best)))
    return nodes, prefixes, jnp.where(alive, bounds, -jnp.inf), best


def _waiting(tree: Tree, nodes: Array, slots: Array, alive: Array) -> _Waiting:
    first, count = take(tree.children, nodes).T
    fields = (first, jnp.where(alive, count, 0), slots, take(tree.symbols, nodes))
    return _Waiting(*(field.astype(jnp.int32) for field in fields))


def _root(tree: Tree, size: int) -> _Waiting:
    zeros = jnp.zeros(size, jnp.int32)
    return _waiting(tree, zeros + ROOT, zeros, jnp.arange(size) == 0)
