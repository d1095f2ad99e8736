"""The whole recogniser as one pure function."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from hwrjax.errors import HwrjaxError
from hwrjax.first_level.gaps import close_gaps
from hwrjax.first_level.tables import CtcTable, Table
from hwrjax.grammar.pattern_graph import PatternGraph
from hwrjax.grammar.word_loop import WordLoop
from hwrjax.lexicon.shards import Shard
from hwrjax.model import Model
from hwrjax.recipes.lines import Lines
from hwrjax.recipes.neural import Neural
from hwrjax.recipes.recogniser import Recogniser
from hwrjax.rescoring.combine import weighted_sum
from hwrjax.rescoring.evidence import gather_evidence
from hwrjax.rescoring.ranking import Ranking, select
from hwrjax.search.best import Best
from hwrjax.search.first_pass import FirstPass, first_pass, trace_back
from hwrjax.search.found import Found, Trace
from hwrjax.search.free import free_pass
from hwrjax.search.grammars import search_grammar
from hwrjax.search.tree_search import Method, search_tree
from hwrjax.xla_hints import map_used


@partial(jax.jit, static_argnames=("top", "search"))
def recognize(
    model: Model, shard: Shard, inputs: PyTree[Array], *, top: int = 10, search: Method = "auto"
) -> Ranking:
    """Rank one shard's entries for one image. Pure, jitted, and ready for `jax.vmap`.

    Args:
        model: From `load_model`.
        shard: From `prepare_lexicon`.
        inputs: One image of those from `prepare_images`.
        top: How many of the search's best spellings to rescore and return.
        search: "certified", "exhaustive", or "auto" for the faster. All give the same result.
    """
    inputs = model.recogniser.encode(inputs)
    table = _table(model, shard, inputs)
    best = first_pass(table, shard.tree, count=top, method=search)
    return _rescore(model, inputs, table, best, shard.log_priors, shard.entries[best.rows])


def recognize_batch(
    model: Model,
    shard: Shard,
    inputs: PyTree[Array],
    used: Int[Array, ""],
    *,
    top: int,
    rivals: int = 0,
) -> Ranking:
    """`jax.vmap(recognize)` for the first `used` images of a batch. The others cost little.

    Up to so many close `rivals` are rescored with the `top` best.
    """
    inputs = jax.vmap(model.recogniser.encode)(inputs)
    tables = map_used(partial(_table, model, shard), used, inputs)
    wanted = jnp.arange(len(tables.length)) < used

    def rescore(inputs: PyTree[Array], table: Table, nodes: Best) -> Ranking:
        best = trace_back(table, shard.tree, nodes, top + rivals)
        return _rescore(model, inputs, table, best, shard.log_priors, shard.entries[best.rows])

    nodes, _ = search_tree(tables, shard.tree, wanted, count=top, rivals=rivals)
    return map_used(rescore, used, inputs, tables, nodes)


@partial(jax.jit, static_argnames="top")
def recognize_freely(model: Model, inputs: PyTree[Array], *, top: int = 10) -> Ranking:
    """The same with no lexicon. The strings are in the ranking's `candidates`."""
    inputs = model.recogniser.encode(inputs)
    table = model.recogniser.as_written(inputs)
    # Stored models of words had their confidence fitted to that search, and keep its results.
    by_levels = type(model.recogniser) is Neural
    found = free_pass(table, model.bigram, count=top, by_levels=by_levels)
    return _rescore_strings(model, inputs, table, found, transcribing=True)


@partial(jax.jit, static_argnames="top")
def recognize_grammar(
    model: Model, graph: PatternGraph | WordLoop, inputs: PyTree[Array], *, top: int = 10
) -> Ranking:
    """The same for a pattern, whose letters have a list's substitutes, or for running text."""
    recogniser, transcribing = model.recogniser, isinstance(graph, WordLoop)
    inputs = recogniser.encode(inputs)
    table = (
        recogniser.as_written(inputs)
        if isinstance(graph, WordLoop)
        else _table(model, graph, inputs)
    )
    found = search_grammar(table, graph, count=top)
    return _rescore_strings(model, inputs, table, found, transcribing)


def written_frames(recogniser: Recogniser, inputs: PyTree[Array]) -> tuple[Array, Array]:
    """The log scores of one image's frames with the blank first, and how many of them are real."""
    table = recogniser.as_written(recogniser.encode(inputs))
    if not isinstance(table, CtcTable):
        raise HwrjaxError("this model has no frames to sum over. Use the neural model for this.")
    return jnp.column_stack([table.blank, table.scores]), jnp.asarray(table.length)


def _table(model: Model, grammar: Shard | PatternGraph, inputs: PyTree[Array]) -> Table:
    return close_gaps(model.recogniser.first_level(inputs), model.alphabet, grammar.closes_gaps)


def _rescore_strings(
    model: Model, inputs: PyTree[Array], table: Table, found: Found, transcribing: bool
) -> Ranking:
    """The line model's second opinion ignores letter case, so transcriptions go without it."""
    # The grammar already holds the characters' priors, so the second opinion gets even ones.
    even = jnp.full(len(model.alphabet), -jnp.log(len(model.alphabet)))
    priors = None if transcribing and isinstance(model.recogniser, Lines) else even
    return _rescore(model, inputs, table, found.best, priors, found.best.rows, found.trace)


def _rescore(
    model: Model,
    inputs: PyTree[Array],
    table: Table,
    best: FirstPass,
    log_priors: Float[Array, " symbols"] | None,
    entries: Int[Array, " count"],
    trace: Trace | None = None,
) -> Ranking:
    second = jnp.full_like(best.scores, -jnp.inf)
    if log_priors is not None:
        second = model.recogniser.rescore(inputs, best.candidates, log_priors)
    scores = weighted_sum(best.scores - best.priors, second, model.weight) + best.priors
    evidence = jax.vmap(gather_evidence, (None, 0, 0, 0))(table, *best.candidates)
    entries = jnp.where(best.rows >= 0, entries, -1)
    ranking = Ranking(
        entries,
        scores,
        best.scores,
        second,
        best.priors,
        best.rows,
        best.candidates,
        evidence,
        trace,
    )
    return select(ranking, jnp.argsort(-scores, stable=True))
