"""From any first-level table to the exact N best spellings and their boundaries."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float, Int

from hwrjax.first_level.tables import Table
from hwrjax.lexicon.tree import NO_ROW, Tree
from hwrjax.search.alignment import Candidates
from hwrjax.search.best import Best, no_best, spell
from hwrjax.search.steps import backtrack
from hwrjax.search.tree_search import Method, search_tree
from hwrjax.xla_hints import map_used


class FirstPass(NamedTuple):
    """The N best, best first. An empty place has `NO_ROW` and a score of `-inf`."""

    rows: Int[Array, " count"]
    scores: Float[Array, " count"]
    priors: Float[Array, " count"]
    candidates: Candidates


@partial(jax.jit, static_argnames=("count", "method", "rivals"))
def first_pass(
    table: Table, tree: Tree, *, count: int, method: Method = "auto", rivals: int = 0
) -> FirstPass:
    """Search the tree, then backtrack the `count` best alone. Scores include the priors.

    Up to so many `rivals` follow them, for a confidence. They have no candidates.
    """
    best = best_nodes(table, tree, count=count, method=method, rivals=rivals)
    return trace_back(table, tree, best, count)


def first_passes(
    tables: Table,
    used: Int[Array, ""],
    tree: Tree,
    lowest_rivals: Float[Array, " words"],
    *,
    count: int,
    rivals: int,
) -> FirstPass:
    """`first_pass` for the first `used` of some stacked tables."""
    wanted = jnp.arange(len(tables.length)) < used  # type: ignore[arg-type]
    best, _ = search_tree(
        tables, tree, wanted, count=count, rivals=rivals, lowest_rivals=lowest_rivals
    )
    return map_used(lambda table, own: trace_back(table, tree, own, count), used, tables, best)


def best_nodes(table: Table, tree: Tree, **options: Any) -> Best:
    """`search_tree` for one table. Under `jax.vmap` the words become one batch and share lanes."""

    @custom_vmap
    def batch(tables: Table, tree: Tree) -> Best:
        return search_tree(tables, tree, jnp.ones(jnp.shape(tables.length), bool), **options)[0]

    every_field = jax.tree.map(lambda _: True, no_best(0))

    @batch.def_vmap
    def batches(size: int, mapped: list, tables: Table, tree: Tree) -> tuple[Best, Best]:
        def spread(array: Array, is_mapped: bool) -> Array:
            return array if is_mapped else jnp.broadcast_to(array, (size, *array.shape))

        tables = jax.tree.map(spread, tables, mapped[0])
        if any(jax.tree.leaves(mapped[1])):
            trees = jax.tree.map(spread, tree, mapped[1])
            return lax.map(lambda both: batch(*both), (tables, trees)), every_field
        best = batch(jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), tables), tree)
        return jax.tree.map(lambda x: x.reshape(size, -1, x.shape[1]), best), every_field

    one = jax.tree.map(lambda array: jnp.asarray(array)[None], lax.stop_gradient(table))
    return jax.tree.map(lambda array: array[0], batch(one, tree))


def trace_back(table: Table, tree: Tree, best: Best, count: int) -> FirstPass:
    """The rows of the best nodes, and the spellings and boundaries of the first `count`."""
    found, nodes = best.scores > -jnp.inf, tree.at(best.nodes)
    return FirstPass(
        jnp.where(found, nodes.rows, NO_ROW),
        best.scores,
        jnp.where(found, nodes.priors, 0),
        backtrack(table, *spell(tree, best.nodes[:count])),
    )
