"""The whole recogniser as one pure function: two levels, backtracking and rescoring.

The papers' own steps are in `first_level/tables.py` (the first level over all begin frames),
`search/tree_search.py` (the second level over a lexical tree) and `rescoring/rescorers.py`.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from hwrjax.first_level.substitutions import bind_initials, close_gaps
from hwrjax.first_level.tables import Table
from hwrjax.grammar.letter_model import LetterAcceptor, letters_of
from hwrjax.grammar.pattern_graph import PatternGraph
from hwrjax.grammar.token_tree import Context, TokenTree
from hwrjax.grammar.word_loop import WordLoop
from hwrjax.kind import Kind, kind_of
from hwrjax.lexicon.shards import Shard
from hwrjax.models.model import Model
from hwrjax.ops.compiler import in_turn
from hwrjax.ops.placement import portable
from hwrjax.ops.shapes import Method, check_inputs, check_search
from hwrjax.rescoring.ranking import (
    Ranking,
    character_posteriors,
    gather_evidence,
    select,
    spelling_scores,
    weighted_sum,
)
from hwrjax.search.candidates import Found
from hwrjax.search.second_level import AnyString, Backward, Graph, second_level

PreparedGrammar = Shard | PatternGraph | WordLoop | TokenTree | Backward | None
"""A part of a list, a pattern, running text, or any string."""


@portable("top", "search", "rivals")
def recognize(
    model: Model,
    shard: PreparedGrammar,
    inputs: PyTree[Array],
    *,
    top: int = 10,
    search: Method = "auto",
    rivals: int = 0,
    context: Context | None = None,
) -> Ranking:
    """Rank what may have been written in one image. Pure, jitted, and ready for `jax.vmap`.

    Args:
        model: From `load_model`.
        shard: One of those from `prepare_lexicon`, for a list, a pattern, running text or None.
        inputs: One image of those from `prepare_images`.
        top: How many of the search's best spellings to prove, rescore and return.
        search: "certified", "exhaustive", or "auto" for the faster. All give the same result.
        rivals: In a list, rescore and return up to so many more, if they come close to the best.
        context: Under a causal model, what `read_pages` gives a line of the lines before it.
    """
    check_search(top, search)
    check_inputs(model.recogniser.length_of(inputs), shard, PreparedGrammar)
    if kind_of(shard) != Kind.LIST:
        rivals = 0
    # An image with no frames only fills a batch.
    wanted = model.recogniser.length_of(inputs) > 0

    encoded = model.recogniser.encode(inputs)
    table = in_turn(first_level, wanted, (model, shard), encoded)
    graph = graph_of(model, shard)
    found = second_level(
        table, graph, wanted, context=context, count=top, method=search, rivals=rivals
    )
    return in_turn(rescore, wanted, (model, shard), encoded, table, found)


def first_level(shared: tuple[Model, PreparedGrammar], encoded: PyTree[Array]) -> Table:
    """Score every character on every stretch of the image, once for all the words that have it.

    This is the first level of two-level decoding (Koerich, Sabourin and Suen, 2004, eq. 8 to 10).
    In a list or a pattern a letter may stand for a relative. In a transcription the ink decides.
    """
    model, shard = shared
    if not isinstance(shard, Shard | PatternGraph):
        return model.recogniser.as_written(encoded)
    table = model.recogniser.first_level(encoded)
    if isinstance(shard, PatternGraph) and shard.bound_initials is not None:
        written = model.recogniser.as_written(encoded)
        table = bind_initials(table, written, model.alphabet, shard.bound_initials)
    return close_gaps(table, model.alphabet, shard.closes_gaps)


def rescore(
    shared: tuple[Model, PreparedGrammar], encoded: PyTree[Array], table: Table, found: Found
) -> Ranking:
    """Reorder the N best by an MLP's opinion of each character, between its boundaries.

    The two scores are joined by a weighted sum (Koerich et al., 2002, section 4). Where a
    language's vocabulary has no counts, how usual a spelling is stands in for them.
    """
    (model, shard), (best, trace) = shared, found
    recogniser, symbols = model.recogniser, len(model.alphabet)
    if isinstance(shard, Shard):
        entries, log_priors = shard.entries[best.rows], shard.log_priors
    else:
        # The grammar already holds the characters' priors, so the MLP gets even ones.
        entries, log_priors = best.rows, jnp.full(symbols, -jnp.log(symbols))
    second = jnp.full_like(best.scores, -jnp.inf)
    if kind_of(shard).is_closed or recogniser.rescores_transcriptions:
        second = recogniser.rescore(encoded, best.candidates, log_priors)
    spelling = jnp.zeros_like(best.scores)
    if isinstance(shard, Shard) and shard.languages is not None and model.letters is not None:
        spelling = spelling_scores(model.letters, model.alphabet, best.candidates, shard.languages)
    second += spelling
    scores = weighted_sum(best.scores - best.priors, second, model.weight) + best.priors
    ranking = Ranking(
        entries=jnp.where(best.rows >= 0, entries, -1),
        scores=scores,
        first_pass_scores=best.scores,
        second_scores=second,
        priors=best.priors,
        rows=best.rows,
        candidates=best.candidates,
        evidence=jax.vmap(gather_evidence, (None, 0, 0, 0))(table, *best.candidates),
        trace=trace,
        spelling_scores=spelling,
        posteriors=character_posteriors(table, best.candidates),
    )
    return select(ranking, jnp.argsort(-scores, stable=True))


def graph_of(model: Model, shard: PreparedGrammar) -> Graph:
    """What the second level searches. With no grammar, the model has a say in the spelling."""
    if shard is None and model.letters is not None:
        return LetterAcceptor(model.letters, letters_of(model.alphabet))
    if shard is None:
        own = model.recogniser
        return AnyString(model.bigram, own.transcribes_by_levels, own.follows_best_path)
    return shard.tree if isinstance(shard, Shard) else shard
