"""Lists whose entries have several spellings, share them, or have priors that are being learned.

An entry scores the sum of its spellings, which is at most their number times the best. So the tree
is searched with that bound for a prior, and the owners of its best spellings are then summed whole.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from hwrjax.first_level.tables import Table
from hwrjax.lexicon.tree import NO_ROW, ROOT, Tree
from hwrjax.ops import loops
from hwrjax.ops.compiler import in_turn
from hwrjax.ops.pytrees import Node
from hwrjax.ops.semiring import log_sum
from hwrjax.ops.shapes import AnyArray, Method
from hwrjax.search.candidates import FirstPass, spell
from hwrjax.search.dispatch import backtrack, exact_step, first_pass_score
from hwrjax.search.second_level import second_level
from hwrjax.search.tree_search import score_spellings

_MOST_TO_RESCORE = 4096
"""Spellings. Beyond that, a scan of the tree is no slower."""


class EntryTree(Node):
    """A tree of distinct spellings, and the entries that own them. `NO_ROW` is padding."""

    tree: Tree
    log_priors: Float[AnyArray, " entries"]
    spellings: Int[AnyArray, "entries most"]
    owners: Int[AnyArray, "spellings most"]

    def totals(self, by_spelling: Float[Array, " spellings"]) -> Float[Array, " entries"]:
        """Each entry's log score with its prior."""
        return log_sum(self.shares(by_spelling), 1) + self.log_priors

    def shares(self, by_spelling: Float[Array, " spellings"]) -> Float[Array, "entries most"]:
        """The scores of each entry's spellings."""
        return jnp.where(self.spellings >= 0, by_spelling[self.spellings], -jnp.inf)


@jax.jit
def entry_tree(tree: Tree, log_priors: Array, spellings: Array, owners: Array) -> EntryTree:
    """Give the tree's spellings their bounds."""
    bounds = lax.stop_gradient(log_priors) + jnp.log((spellings >= 0).sum(1))
    tree = tree.with_priors(jnp.where(owners >= 0, bounds[owners], -jnp.inf).max(1))
    return EntryTree(tree, log_priors, spellings, owners)


def search_entries(table: Table, entries: EntryTree, count: int, method: Method) -> FirstPass:
    """The `count` best entries, each with its best spelling. Ties go to the earlier entry."""
    most, sharing = entries.spellings.shape[1], entries.owners.shape[1]
    if most == sharing == 1:
        return second_level(table, entries.tree, count=count, method=method).best
    places, rows, limit = 2 * count * most + 2, jnp.full(0, NO_ROW), jnp.array(jnp.inf)
    if method != "exhaustive" and places * sharing * most <= _MOST_TO_RESCORE:
        first = second_level(table, entries.tree, count=places, method=method).best
        rows, limit = first.rows, first.scores[-1]
    return in_turn(partial(_settle, count=count), True, entries, table, rows, limit, together=1)


def _settle(
    entries: EntryTree, table: Table, rows: Int[Array, " places"], limit: Array, count: int
) -> FirstPass:
    """No entry scores above `limit` unless it owns one of the `rows`."""
    tree = entries.tree

    def best_of(ids: Array, shares: Float[Array, "ids most"]) -> tuple[Array, Array, Array]:
        totals = (log_sum(shares, 1) + entries.log_priors[ids]).astype(float)
        totals = jnp.pad(totals, (0, count), constant_values=-jnp.inf)
        scores, places = lax.top_k(totals, count)
        return scores, ids[places], entries.spellings[ids[places], shares[places].argmax(1)]

    def scan() -> tuple[Array, Array, Array]:
        by_spelling = score_spellings(exact_step(table, tree.depth, tree.backward), tree)
        ids = jnp.arange(len(entries.log_priors), dtype=jnp.int32)
        return best_of(ids, entries.shares(by_spelling))

    if len(rows):
        ids = jnp.sort(jnp.where(rows[:, None] >= 0, entries.owners[rows], NO_ROW).ravel())
        own = jnp.where(_first_of_each(ids)[:, None], entries.spellings[ids], NO_ROW)
        shares = jax.vmap(first_pass_score, (None, 0, 0))(table, *spelled(tree, own.ravel()))
        found = best_of(ids, jnp.where(own >= 0, shares.reshape(own.shape), -jnp.inf))
        is_proved = (found[0][-1] > limit) | (limit == -jnp.inf)
        scores, ids, best = loops.cond(is_proved, lambda: found, scan)
    else:
        scores, ids, best = scan()
    real = scores > -jnp.inf
    priors = jnp.where(real, entries.log_priors[ids], 0)
    return FirstPass(
        jnp.where(real, ids, NO_ROW), scores, priors, backtrack(table, *spelled(tree, best))
    )


def spelled(
    tree: Tree, rows: Int[ArrayLike, " count"]
) -> tuple[Int[Array, "count characters"], Int[Array, " count"]]:
    """The symbols and the length of each row. `NO_ROW` is empty."""
    rows = jnp.asarray(rows)
    return spell(
        tree, jnp.where(rows >= 0, tree.schedule.ending_nodes[rows], ROOT).astype(jnp.int32)
    )


def _first_of_each(ordered: Int[Array, " ids"]) -> Bool[Array, " ids"]:
    return jnp.diff(ordered, prepend=NO_ROW) > 0
