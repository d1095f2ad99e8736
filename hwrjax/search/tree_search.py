"""The best nodes of a tree for a batch of tables: which search runs, and what backs it up."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from hwrjax.core.guards import Method
from hwrjax.first_level.tables import CtcTable, Table
from hwrjax.lexicon.tree import Tree
from hwrjax.search.best import Best, Request, no_best
from hwrjax.search.branch_and_bound import SearchStatistics
from hwrjax.search.certified import Plan, Proof, certified_search
from hwrjax.search.ctc.lanes import LINE_FRAMES
from hwrjax.search.level_building import exhaustive_search
from hwrjax.search.steps import bounded_step, exact_step, shared_step

_FEWEST_NODES_TO_PRUNE, _MOST_NODES_TO_SCAN = 4096, 2**21
_BLOCKS = 24
"""The search of a tree that could be scanned instead seldom needs more."""


def search_tree(
    tables: Table,
    tree: Tree,
    wanted: Bool[Array, " words"],
    *,
    count: int,
    method: Method = "auto",
    rivals: int = 0,
    lowest_rivals: Float[Array, " words"] | float = -jnp.inf,
) -> tuple[Best, SearchStatistics]:
    """The `count` best nodes of each wanted word, and then up to so many `rivals`.

    Every method gives the same, and "auto" picks the faster.
    """
    tables, tree = jax.tree.map(jnp.asarray, (lax.stop_gradient(tables), tree))
    places, nodes = count + rivals, len(tree.parents)
    request = Request(count, places, jnp.broadcast_to(lowest_rivals, len(wanted)))
    long = isinstance(tables, CtcTable) and tables.blank.shape[1] > LINE_FRAMES

    def scan(table: Table) -> Best:
        return exhaustive_search(exact_step(table, tree.depth, tree.backward), tree, places)

    def scan_quickly(table: Table) -> Best:
        step = bounded_step(table, tree.depth, tree.backward)
        best = exhaustive_search(step, tree, places)
        if step.floor is None:
            return best
        return lax.cond(best.scores[count - 1] >= step.floor, lambda: best, lambda: scan(table))

    def prune_in_logs(table: Table) -> Best:
        one = jax.tree.map(lambda array: array[None], table)
        plan = plan_for(one, tree, count)._replace(blocks=tree.depth + 2)
        step = shared_step(one, tree, exact=True)
        own = request._replace(lowest_rivals=jnp.full(1, -jnp.inf))
        best = certified_search(step, tree, jnp.ones(1, bool), own, plan).best
        return jax.tree.map(lambda array: array[0], best)

    proof = Proof(no_best(len(wanted), places), ~wanted, SearchStatistics.none())
    if method == "exhaustive":
        alone = scan_quickly
    elif method == "auto" and nodes < _FEWEST_NODES_TO_PRUNE:
        alone = scan
    else:
        alone = prune_in_logs if long or nodes > _MOST_NODES_TO_SCAN else scan
        proof = proof if long else _prune_together(tables, tree, wanted, request)

    def settle_one(state: Proof) -> Proof:
        best, proved, statistics = state
        word = proved.argmin()
        own = alone(jax.tree.map(lambda array: array[word], tables))
        best = jax.tree.map(lambda all_, one: all_.at[word].set(one.astype(all_.dtype)), best, own)
        return Proof(best, proved.at[word].set(True), statistics)

    def settle() -> Best:
        return lax.while_loop(lambda state: ~state.proved.all(), settle_one, proof).best

    # With one word the loop's body is constant, and XLA would run it even if the loop does not.
    best = lax.cond(proof.proved.all(), lambda: proof.best, settle)
    return request.kept(best), proof.statistics


def plan_for(tables: Table, tree: Tree, count: int, backend: str | None = None) -> Plan:
    """A CPU wants its prefixes in cache. An accelerator wants many lanes and few steps."""
    words, is_ctc = len(tables.length), isinstance(tables, CtcTable)  # type: ignore[arg-type]
    huge = len(tree.parents) > _MOST_NODES_TO_SCAN
    blocks = tree.depth + 2 if huge else _BLOCKS
    guesses = (10.0,) if count == 1 and is_ctc else ()
    beam = max(184 if huge else 120 if not is_ctc else 56 if guesses else 88, 4 * count)
    if (backend or jax.default_backend()) != "cpu":
        words = min(words, 256)
        return Plan(words, max(256, 32 * words), blocks, beam, words, guesses)
    if words == 1:
        return Plan(1, 88, blocks, beam, 1, guesses)
    words = min(words, 32)
    return Plan(
        words, 248 if is_ctc else 376, blocks, beam, min(words, 2 if guesses else 4), guesses
    )


def _prune_together(
    tables: Table, tree: Tree, wanted: Bool[Array, " words"], request: Request
) -> Proof:
    plan, whole = plan_for(tables, tree, request.best), (tables, wanted, request.lowest_rivals)

    def prune_group(group: tuple[Table, Array, Array]) -> Proof:
        own = request._replace(lowest_rivals=group[2])
        return certified_search(shared_step(group[0], tree), tree, group[1], own, plan)

    if len(wanted) == plan.words:
        return prune_group(whole)
    best, proved, statistics = lax.map(
        prune_group, jax.tree.map(partial(_in_groups, plan.words), whole)
    )
    best, proved = jax.tree.map(lambda x: jnp.concatenate(x)[: len(wanted)], (best, proved))
    return Proof(best, proved, jax.tree.map(jnp.sum, statistics))


def _in_groups(size: int, array: Array) -> Array:
    spare = [(0, -len(array) % size)] + [(0, 0)] * (array.ndim - 1)
    return jnp.pad(array, spare).reshape(-1, size, *array.shape[1:])
