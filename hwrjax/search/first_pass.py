"""From any first-level table to the exact N best spellings and their boundaries."""

from functools import partial
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float, Int

from hwrjax.first_level.tables import CtcTable, Table
from hwrjax.lexicon.tree import NO_ROW, Tree
from hwrjax.search import ctc_alignment, spans
from hwrjax.search.alignment import Alignment, Candidates
from hwrjax.search.best import Best, spell
from hwrjax.search.certified import certified_search
from hwrjax.search.ctc import BoundedCtcStep, CtcStep
from hwrjax.search.exhaustive import exhaustive_search
from hwrjax.search.step import BoundedStep, Step

Method = Literal["auto", "certified", "exhaustive"]
_FEWEST_NODES_TO_PRUNE = 8192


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

    `rivals` more follow them, for a confidence. They have no proof and no candidates.
    """
    # Under vmap each word gets its own loop, so that none waits for the hardest.
    best = sequential_vmap(partial(search, count=count, method=method, rivals=rivals))(table, tree)
    symbols, lengths = jax.vmap(spell, (None, 0))(tree, best.nodes[:count])
    found = best.scores > -jnp.inf
    return FirstPass(
        jnp.where(found, tree.rows[best.nodes], NO_ROW),
        best.scores,
        jnp.where(found, tree.priors[best.nodes], 0),
        backtrack(table, symbols, lengths),
    )


def first_passes(
    tables: Table, used: Int[Array, ""], tree: Tree, *, count: int, rivals: int = 0
) -> FirstPass:
    """`first_pass` for the first `used` of some stacked tables. The others cost nothing."""

    def one(index: Array) -> FirstPass:
        table = jax.tree.map(lambda array: array[index], tables)
        return first_pass(table, tree, count=count, rivals=rivals)

    def fill(index: Array, found: FirstPass) -> FirstPass:
        return jax.tree.map(lambda every, own: every.at[index].set(own), found, one(index))

    shapes, size = jax.eval_shape(one, used), len(tables.length)  # type: ignore[arg-type]
    empty = jax.tree.map(lambda own: jnp.zeros((size, *own.shape), own.dtype), shapes)
    return lax.fori_loop(0, used, fill, empty)


def search(
    table: Table, tree: Tree, *, count: int, method: Method = "auto", rivals: int = 0
) -> Best:
    """The `count` best nodes. Every method gives the same; "auto" picks the faster."""
    step = bounded_step(table, tree.depth, tree.backward)
    if method == "exhaustive" or (method == "auto" and len(tree.rows) < _FEWEST_NODES_TO_PRUNE):
        best = exhaustive_search(step, tree, count + rivals)
        if step.floor is None:
            return best
        proved = best.scores[count - 1] >= step.floor
    else:
        best, proved, _ = certified_search(step, tree, count, rivals)

    def in_logs() -> Best:
        return exhaustive_search(exact_step(table, tree.depth, tree.backward), tree, count + rivals)

    return lax.cond(proved, lambda: best, in_logs)


def backtrack(
    table: Table, symbols: Int[Array, "count characters"], lengths: Int[Array, " count"]
) -> Candidates:
    """Find the character boundaries of some spellings."""
    return Candidates(symbols, lengths, jax.vmap(align, (None, 0, 0))(table, symbols, lengths))


def align(table: Table, symbols: Int[Array, " characters"], length: Int[Array, ""]) -> Alignment:
    """The best path of one spelling."""
    if isinstance(table, CtcTable):
        return ctc_alignment.align(table, symbols, length)
    return spans.align(table, symbols, length)


def bounded_step(table: Table, depth: int, backward: bool = False) -> BoundedStep:
    """The fastest step for a table."""
    if isinstance(table, CtcTable):
        return BoundedCtcStep(table, backward)
    return spans.SpanStep(table, depth, backward)


def exact_step(table: Table, depth: int, backward: bool = False) -> Step:
    """A step that has no floor."""
    if isinstance(table, CtcTable):
        return CtcStep(table, backward)
    return spans.SpanStep(table, depth, backward)
