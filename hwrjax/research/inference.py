"""Search a table, or align a spelling with it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from hwrjax.errors import HwrjaxError
from hwrjax.first_level.tables import Table
from hwrjax.limits import MAX_TOP
from hwrjax.ops.placement import portable
from hwrjax.ops.pytrees import exportable
from hwrjax.ops.shapes import AnyArray, Method, check_search
from hwrjax.rescoring import ranking
from hwrjax.research.inputs import Grammar, check_kinds, checked, checked_spelling, symbols_of
from hwrjax.search import dispatch
from hwrjax.search.candidates import Alignment, Candidates
from hwrjax.search.entry_search import EntryTree, search_entries
from hwrjax.search.second_level import second_level


@exportable
class NBest(NamedTuple):
    """The best strings, best first. An empty place has the row -1 and the score `-inf`.

    Attributes:
        rows: In a list, each entry's place in it. In an automaton, its place here.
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


def search(table: Table, grammar: Grammar, *, count: int = 1, method: Method = "auto") -> NBest:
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
    check_kinds(table, grammar)
    return _search(table, grammar, count=count, method=method)


@portable("count", "method")
def _search(table: Table, grammar: Grammar, *, count: int, method: Method) -> NBest:
    table, grammar = lax.stop_gradient((checked(table, symbols_of(grammar)), grammar))
    if isinstance(grammar, EntryTree):
        best, trace = search_entries(table, grammar, count, method), None
    else:
        best, trace = second_level(table, grammar, count=count, method=method)
    proved = best.scores[-1] >= (-jnp.inf if trace is None else trace.upper_bound[0])
    symbols, lengths, alignments = best.candidates
    lengths = jnp.where(best.rows >= 0, lengths, 0)
    symbols = jnp.where(jnp.arange(symbols.shape[1]) < lengths[:, None], symbols, 0)
    return NBest(best.rows, best.scores, symbols, lengths, alignments, proved)


@portable()
def align(
    table: Table, symbols: Int[Array, " characters"], length: Int[Array, ""] | None = None
) -> Alignment:
    """The best path of the first `length` symbols. Its score is `-inf` if they cannot fit."""
    table = checked(table)
    symbols, length, spelled = checked_spelling(table, symbols, length)
    path = dispatch.align(table, symbols, length)
    return path._replace(score=jnp.where(spelled, path.score, -jnp.inf))


@portable()
def character_posteriors(table: Table, found: NBest) -> Float[Array, "count characters"]:
    """How surely the table shows each character of the strings found, where it was aligned."""
    candidates = Candidates(found.symbols, found.lengths, found.alignments)
    return ranking.character_posteriors(checked(table), candidates)
