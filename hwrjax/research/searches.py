"""Search a table, or align a known spelling with it."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from hwrjax.core.arrays import AnyArray
from hwrjax.core.guards import Method, check_search
from hwrjax.core.limits import MAX_TOP
from hwrjax.errors import HwrjaxError
from hwrjax.first_level.tables import Table
from hwrjax.grammar.pattern_graph import PatternGraph
from hwrjax.lexicon.tree import Tree
from hwrjax.research.tables import checked, checked_spelling
from hwrjax.search import steps
from hwrjax.search.alignment import Alignment
from hwrjax.search.second_level import second_level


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
    path = steps.align(table, symbols, length)
    return path._replace(score=jnp.where(spelled, path.score, -jnp.inf))
