"""Sums over alignments and over a grammar, and what follows from them. Each has a gradient."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from hwrjax.errors import HwrjaxError
from hwrjax.first_level.tables import CtcTable, Table
from hwrjax.grammar.pattern_graph import PatternGraph
from hwrjax.lexicon.tree import NO_ROW, Tree
from hwrjax.ops.placement import portable
from hwrjax.ops.pytrees import exportable
from hwrjax.ops.semiring import log_sum
from hwrjax.ops.shapes import AnyArray
from hwrjax.research.inputs import Grammar, List, check_kinds, checked, checked_spelling, symbols_of
from hwrjax.search import dispatch
from hwrjax.search.automaton_sums import Language, accepts, any_string, draw, language_of, total
from hwrjax.search.entry_search import EntryTree, spelled
from hwrjax.search.tree_search import score_all, score_spellings


@exportable
class Samples(NamedTuple):
    """Independent draws. If nothing fits the table, each has the row -1 and the length 0.

    Attributes:
        rows: In a list, each entry's place in it. In an automaton, its place here.
        log_probs: The log of each one's share of `log_partition`. They have a gradient.
        symbols: Each string, padded with 0.
    """

    rows: Int[AnyArray, " count"]
    log_probs: Float[AnyArray, " count"]
    symbols: Int[AnyArray, "count characters"]
    lengths: Int[AnyArray, " count"]


@portable()
def log_likelihood(
    table: Table, symbols: Int[Array, " characters"], length: Int[Array, ""] | None = None
) -> Float[Array, ""]:
    """The first `length` symbols, summed over all their alignments.

    It is `-inf` if they cannot fit, or if the table lacks one of them.
    """
    table = checked(table)
    symbols, length, is_spelled = checked_spelling(table, symbols, length)
    return jnp.where(is_spelled, dispatch.log_likelihood(table, symbols, length), -jnp.inf)


def entry_log_likelihoods(table: Table, tree: List) -> Float[Array, " rows"]:
    """Each entry's `log_likelihood` plus its log prior, by row. Spare rows of `-inf` may follow."""
    if not isinstance(tree, List):
        raise HwrjaxError("the tree is of the wrong kind. Pass what lexical_tree returns.")
    return _by_entry(table, tree)


def log_partition(table: Table, grammar: Grammar) -> Float[Array, ""]:
    """The log sum over all the grammar's strings and their alignments, with their priors."""
    check_kinds(table, grammar)
    return _log_partition(table, grammar)


def lexicon_log_likelihood(table: Table, tree: Grammar) -> Float[Array, ""]:
    """`log_partition`. Its negative is a loss that needs no label."""
    return log_partition(table, tree)


def marginals(table: Table, grammar: Grammar) -> Array:
    """The probability of each score of the table, given that one of the grammar's strings is there.

    For a CTC table they are [frames, 1 + symbols] with the blank first, and a real frame's sum to
    one. For a span table they have the shape of its scores. If nothing fits, all are 0.
    """
    check_kinds(table, grammar)
    return _marginals(table, grammar)


def sample(key: Array, table: Table, grammar: Grammar, count: int = 1) -> Samples:
    """Draw strings exactly, each as often as its share of `log_partition`."""
    check_kinds(table, grammar)
    if count < 1:
        raise HwrjaxError(f"count is {count}. Give a number from 1 up.")
    return _sample(key, table, grammar, count=count)


def lexicon_loss(
    table: Table,
    tree: Grammar,
    row: Int[ArrayLike, " *characters"] | None = None,
    length: Int[ArrayLike, ""] | None = None,
) -> Float[Array, ""]:
    """Minus the log of the truth's share of the grammar: maximum mutual information (Bahl, 1986).

    What cannot fit the table, or is not in the grammar, has an infinite loss and no gradient.

    Args:
        table: A `CtcTable` or a `SpanTable`.
        tree: A list or an automaton.
        row: The truth: a list's row, or for an automaton the string's symbols. With none, all that
            is known is that the grammar holds it, and the share is the grammar's of all strings.
        length: How many of those symbols count.
    """
    check_kinds(table, tree)
    truth = None if row is None else jnp.asarray(row)
    if truth is not None and truth.ndim != isinstance(tree, PatternGraph):
        raise HwrjaxError(
            f"the truth has the shape {truth.shape}. Give one row of a list, one string of "
            "symbols for an automaton, or neither."
        )
    return _loss(table, tree, truth, length)


@portable()
def _by_entry(table: Table, tree: List) -> Float[Array, " rows"]:
    table = checked(table, symbols_of(tree))
    if isinstance(tree, EntryTree):
        return tree.totals(_by_spelling(table, tree.tree))
    return score_all(dispatch.summing_step(table, tree.depth, tree.backward), tree, padding=True)


def _by_spelling(table: Table, tree: Tree) -> Float[Array, " spellings"]:
    return score_spellings(dispatch.summing_step(table, tree.depth, tree.backward), tree, True)


@portable()
def _log_partition(table: Table, grammar: Grammar) -> Float[Array, ""]:
    if isinstance(grammar, PatternGraph):
        return total(checked(table, symbols_of(grammar)), _language(grammar))
    return log_sum(_by_entry(table, grammar))


@portable()
def _marginals(table: Table, grammar: Grammar) -> Array:
    """The gradient of the log sum is the expected count of each step (Eisner, 2016)."""
    table = checked(table)
    shares = jax.grad(_log_partition, allow_int=True)(table, grammar)
    return (
        jnp.column_stack([shares.blank, shares.scores])
        if isinstance(table, CtcTable)
        else shares.scores
    )


@portable("count")
def _sample(key: Array, table: Table, grammar: Grammar, *, count: int) -> Samples:
    table = checked(table, symbols_of(grammar))
    if isinstance(grammar, PatternGraph):
        rows, whole = jnp.arange(count), total(table, _language(grammar))
        symbols, lengths = draw(key, table, _language(grammar), count)
        scores = jax.vmap(dispatch.log_likelihood, (None, 0, 0))(table, symbols, lengths)
    else:
        for_entries, for_spellings = jax.random.split(key)
        tree = grammar.tree if isinstance(grammar, EntryTree) else grammar
        by_spelling = _by_spelling(table, tree) if isinstance(grammar, EntryTree) else None
        totals = _by_entry(table, tree) if by_spelling is None else grammar.totals(by_spelling)  # type: ignore[union-attr]
        rows = spellings = _categorical(for_entries, totals, count)
        if isinstance(grammar, EntryTree) and by_spelling is not None:
            chosen = jax.random.categorical(for_spellings, grammar.shares(by_spelling)[rows])
            spellings = grammar.spellings[rows, chosen]
        (symbols, lengths), scores, whole = spelled(tree, spellings), totals[rows], log_sum(totals)
    fits = whole > -jnp.inf
    log_probs = jnp.where(fits, scores - jnp.where(fits, whole, 0), -jnp.inf)
    return Samples(jnp.where(fits, rows, NO_ROW), log_probs, symbols * fits, lengths * fits)


def _categorical(key: Array, scores: Float[Array, " rows"], count: int) -> Int[Array, " count"]:
    """`jax.random.categorical` would hold a number for each row and each draw."""
    odds = jnp.exp(jax.lax.stop_gradient(scores - scores.max()))
    return jax.random.choice(key, len(scores), (count,), p=odds)


@portable()
def _loss(table: Table, grammar: Grammar, truth: Array | None, length: AnyArray) -> Array:
    if truth is None:
        own, whole = _log_partition(table, grammar), total(checked(table), any_string(table))
    elif isinstance(grammar, PatternGraph):
        symbols, used, _ = checked_spelling(table, truth, length)
        is_held = accepts(_language(grammar), symbols, used)
        own = jnp.where(is_held, log_likelihood(table, truth, length), -jnp.inf)
        whole = _log_partition(table, grammar)
    else:
        scores = _by_entry(table, grammar)
        own = scores.at[truth].get(mode="fill", fill_value=-jnp.inf, wrap_negative_indices=False)
        whole = log_sum(scores)
    return jnp.where(own > -jnp.inf, whole - own, jnp.inf)


def _language(graph: PatternGraph) -> Language:
    if graph.entries is not None:
        raise HwrjaxError(
            "a pattern that holds {lexicon} may spell a string in two ways, so it has no sum. "
            "Write the entries into the pattern."
        )
    return language_of(graph)
