"""Search a table, align a spelling with it, or sum over alignments and over a lexicon."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from hwrjax.errors import HwrjaxError
from hwrjax.first_level.tables import Table
from hwrjax.grammar.pattern_graph import PatternGraph
from hwrjax.lexicon.tree import Tree
from hwrjax.limits import MAX_TOP
from hwrjax.ops.shapes import AnyArray, Method, check_search
from hwrjax.research.inputs import checked, checked_spelling
from hwrjax.search import dispatch
from hwrjax.search.candidates import Alignment
from hwrjax.search.second_level import second_level
from hwrjax.search.tree_search import score_all


class NBest(NamedTuple):
    """The best strings, best first. An empty place has the row -1 and the score `-inf`.

    Attributes:
        rows: In a tree, each string's place among its words. In an automaton, its place here.
        scores: A CTC table sums over a string's alignments, and a span table takes the best.
        symbols: Each string, padded with 0.
        alignments: Each string's best path.
        proved: Whether no other string scores more. Only an automaton's search ever gives up.
    """

    rows: Int[AnyArray, " count"]
    scores: Float[AnyArray, " count"]
    symbols: Int[AnyArray, "count characters"]
    lengths: Int[AnyArray, " count"]
    alignments: Alignment
    proved: Bool[AnyArray, ""]


def search(
    table: Table, grammar: Tree | PatternGraph, *, count: int = 1, method: Method = "auto"
) -> NBest:
    """The exact `count` best strings. Under `jax.vmap`, tables share the lanes of a tree's search.

    Args:
        table: A `CtcTable` or a `SpanTable`.
        grammar: From `lexical_tree`, `automaton` or `pattern_automaton`.
        count: How many strings to prove.
        method: "exhaustive" scores every string, "certified" only those that a bound cannot rule
            out, and "auto" picks the faster. All give the same result.
    """
    if not 1 <= count <= MAX_TOP:
        raise HwrjaxError(f"count is {count}. Give a number from 1 to {MAX_TOP}.")
    check_search(count, method)
    if not isinstance(grammar, Tree | PatternGraph):
        raise HwrjaxError("the grammar is of the wrong kind. Pass what lexical_tree returns.")
    symbols = len(grammar.groups) if isinstance(grammar, Tree) else grammar.relaxed.shape[-1]
    return _search(jax.lax.stop_gradient(checked(table, symbols)), grammar, count, method)


@partial(jax.jit, static_argnums=(2, 3))
def _search(table: Table, grammar: Tree | PatternGraph, count: int, method: Method) -> NBest:
    best, trace = second_level(table, grammar, count=count, method=method)
    proved = best.scores[-1] >= (-jnp.inf if trace is None else trace.upper_bound[0])
    symbols, lengths, alignments = best.candidates
    lengths = jnp.where(best.rows >= 0, lengths, 0)
    symbols = jnp.where(jnp.arange(symbols.shape[1]) < lengths[:, None], symbols, 0)
    return NBest(best.rows, best.scores, symbols, lengths, alignments, proved)


@jax.jit
def align(
    table: Table, symbols: Int[Array, " characters"], length: Int[Array, ""] | None = None
) -> Alignment:
    """The best path of the first `length` symbols. Its score is `-inf` if they cannot fit."""
    table = checked(table)
    symbols, length, spelled = checked_spelling(table, symbols, length)
    path = dispatch.align(table, symbols, length)
    return path._replace(score=jnp.where(spelled, path.score, -jnp.inf))


# Sums over alignments and over a lexicon. Each has a gradient.


@jax.jit
def log_likelihood(
    table: Table, symbols: Int[Array, " characters"], length: Int[Array, ""] | None = None
) -> Float[Array, ""]:
    """The first `length` symbols, summed over all their alignments.

    It is `-inf` if they cannot fit, or if the table lacks one of them.
    """
    table = checked(table)
    symbols, length, spelled = checked_spelling(table, symbols, length)
    return jnp.where(spelled, dispatch.log_likelihood(table, symbols, length), -jnp.inf)


def entry_log_likelihoods(table: Table, tree: Tree) -> Float[Array, " rows"]:
    """Each word's `log_likelihood` plus its log prior, by row. Spare rows of `-inf` follow."""
    if not isinstance(tree, Tree):
        raise HwrjaxError("the tree is of the wrong kind. Pass what lexical_tree returns.")
    return _score_all(checked(table, len(tree.groups)), tree)


def lexicon_log_likelihood(table: Table, tree: Tree) -> Float[Array, ""]:
    """The sum over all words and their alignments. Its negative is a loss that needs no label."""
    return _total(entry_log_likelihoods(table, tree))


def lexicon_loss(table: Table, tree: Tree, row: Int[Array, ""]) -> Float[Array, ""]:
    """Minus the log of one word's share of the lexicon: maximum mutual information (Bahl, 1986).

    A word that cannot fit the table has an infinite loss and no gradient.
    """
    scores = entry_log_likelihoods(table, tree)
    own = scores.at[row].get(mode="fill", fill_value=-jnp.inf, wrap_negative_indices=False)
    return jnp.where(own > -jnp.inf, _total(scores) - own, jnp.inf)


@jax.jit
def _score_all(table: Table, tree: Tree) -> Float[Array, " rows"]:
    return score_all(dispatch.summing_step(table, tree.depth, tree.backward), tree, padding=True)


def _total(scores: Float[Array, " rows"]) -> Float[Array, ""]:
    # The gradient of logsumexp is NaN where nothing fits.
    fits = scores.max() > -jnp.inf
    return jnp.where(fits, jax.nn.logsumexp(jnp.where(fits, scores, 0)), -jnp.inf)
