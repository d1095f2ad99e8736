"""What suits each kind of table. No search tells the kinds apart for itself."""

import jax
from jaxtyping import Array, Float, Int

from hwrjax.first_level.tables import CtcTable, Table
from hwrjax.lexicon.tree import Tree
from hwrjax.ops.semiring import LOG, REAL
from hwrjax.search import ctc_steps, span_steps
from hwrjax.search.candidates import Alignment, Candidates
from hwrjax.search.ctc_lanes import CtcLanes
from hwrjax.search.ctc_steps import BoundedCtcStep, CtcStep
from hwrjax.search.span_steps import SpanLanes
from hwrjax.search.step import BoundedStep, SharedStep, Step


def bounded_step(table: Table, depth: int, backward: bool = False) -> BoundedStep:
    """The fastest step for a table."""
    if isinstance(table, CtcTable):
        return BoundedCtcStep(table, backward)
    return span_steps.SpanStep(table, depth, backward)


def exact_step(table: Table, depth: int, backward: bool = False) -> Step:
    """A step that has no floor."""
    if isinstance(table, CtcTable):
        return CtcStep(table, backward)
    return span_steps.SpanStep(table, depth, backward)


def summing_step(table: Table, depth: int, backward: bool = False) -> Step:
    """A step that sums over all alignments, and has a gradient."""
    if isinstance(table, CtcTable):
        return CtcStep(table, backward, padding=True)
    return span_steps.SpanStep(table, depth, backward, LOG)


def shared_step(tables: Table, tree: Tree, *, exact: bool = False) -> SharedStep:
    """The step of a whole batch. An `exact` one has no floor."""
    if isinstance(tables, CtcTable):
        return CtcLanes(tables, tree, LOG if exact else REAL)
    return SpanLanes(tables, tree)


def log_likelihood(
    table: Table, symbols: Int[Array, " characters"], length: Int[Array, ""]
) -> Float[Array, ""]:
    """One spelling's score, summed over all its alignments, or `-inf` if it cannot fit."""
    if isinstance(table, CtcTable):
        return ctc_steps.score(table, symbols, length)
    return span_steps.score(table, symbols, length, LOG)


def first_pass_score(
    table: Table, symbols: Int[Array, " characters"], length: Int[Array, ""]
) -> Float[Array, ""]:
    """One spelling's score as a search gives it."""
    if isinstance(table, CtcTable):
        return ctc_steps.score(table, symbols, length)
    return span_steps.score(table, symbols, length)


def align(table: Table, symbols: Int[Array, " characters"], length: Int[Array, ""]) -> Alignment:
    """The best path of one spelling."""
    if isinstance(table, CtcTable):
        return ctc_steps.align(table, symbols, length)
    return span_steps.align(table, symbols, length)


def backtrack(
    table: Table, symbols: Int[Array, "count characters"], lengths: Int[Array, " count"]
) -> Candidates:
    """Find the character boundaries of some spellings."""
    return Candidates(symbols, lengths, jax.vmap(align, (None, 0, 0))(table, symbols, lengths))
