"""The N best so far."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from hwrjax.lexicon.tree import ROOT, Tree
from hwrjax.search.step import take


class Best(NamedTuple):
    """Nodes at which spellings end, best first. A score of `-inf` marks an empty place."""

    scores: Float[Array, " count"]
    nodes: Int[Array, " count"]


def no_best(count: int) -> Best:
    """An empty list."""
    return Best(jnp.full(count, -jnp.inf, float), jnp.full(count, ROOT, jnp.int32))


def merge(best: Best, new: Best, tree: Tree) -> Best:
    """Let in what beats the last place. Ties go to the earlier row."""

    def insert() -> Best:
        scores, nodes = (jnp.concatenate(pair) for pair in zip(best, new, strict=True))
        costs, _, nodes = lax.sort((-scores, take(tree.rows, nodes), nodes), num_keys=2)
        return Best(-costs[: len(best.nodes)], nodes[: len(best.nodes)].astype(jnp.int32))

    highest = new.scores.max()
    matters = (highest >= best.scores[-1]) & (highest > -jnp.inf)
    return lax.cond(matters, insert, lambda: best)


def spell(tree: Tree, node: Int[Array, ""]) -> tuple[Int[Array, " characters"], Int[Array, ""]]:
    """The symbols on the way to a node, padded with 0, and their number."""
    _, path = lax.scan(lambda at, _: (tree.parents[at], at), node, length=tree.depth)
    symbols, length = jnp.where(path == ROOT, 0, tree.symbols[path]), (path != ROOT).sum()
    return symbols if tree.backward else jnp.roll(symbols[::-1], length), length
