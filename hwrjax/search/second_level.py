"""The second level: chain the first level's scores into the best strings of any grammar."""

from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from flax import struct
from jax import lax
from jaxtyping import ArrayLike, Bool, Float

from hwrjax.errors import HwrjaxError
from hwrjax.first_level.tables import CtcTable, Table
from hwrjax.grammar.acceptor import Bigram
from hwrjax.grammar.letter_model import LetterAcceptor
from hwrjax.grammar.pattern_graph import PatternGraph
from hwrjax.grammar.token_tree import Context, TokenTree
from hwrjax.grammar.word_loop import WordLoop
from hwrjax.kind import Kind
from hwrjax.lexicon.tree import NO_ROW, Tree
from hwrjax.ops.compiler import as_batch, in_turn
from hwrjax.ops.pytrees import Node
from hwrjax.ops.shapes import AnyArray, Method
from hwrjax.search.beams import level_beam, prefix_beam
from hwrjax.search.candidates import (
    Alignment,
    Best,
    Candidates,
    FirstPass,
    Found,
    Trace,
    in_order,
    spell,
    stray_spaces,
)
from hwrjax.search.dispatch import backtrack
from hwrjax.search.pattern_search import search_pattern
from hwrjax.search.sentence_search import search_sentences
from hwrjax.search.text_proof import prove_text
from hwrjax.search.tree_search import search_tree

_LINES_TOGETHER = 64
"""On an accelerator. They wait for the hardest among them, and each has its own store."""


class AnyString(Node):
    """Reading with no lexicon, under a character bigram if there is one (thesis, chapter 3).

    Attributes:
        by_levels: Read a CTC table as a span table is read, which suits only short words.
        by_best_path: Score each string by its best path alone, and lead with the best of all.
    """

    bigram: Float[AnyArray, "symbols+1 symbols+1"] | None = None
    by_levels: bool = struct.field(pytree_node=False, default=False)
    by_best_path: bool = struct.field(pytree_node=False, default=False)


class Backward(Node):
    """Running text in a script that runs from the right, whose frames are searched from there."""

    kind: ClassVar[Kind] = Kind.RUNNING_TEXT
    graph: WordLoop | TokenTree


Graph = Tree | PatternGraph | WordLoop | TokenTree | Backward | LetterAcceptor | AnyString | None
"""A grammar as the search takes it. None is any string, and all weigh the same."""


@partial(jax.jit, static_argnames=("count", "method", "rivals", "trace_rivals"))
def second_level(
    table: Table,
    graph: Graph,
    wanted: Bool[ArrayLike, ""] = True,
    lowest_rival: Float[ArrayLike, ""] = -jnp.inf,
    context: Context | None = None,
    *,
    count: int,
    method: Method = "auto",
    rivals: int = 0,
    trace_rivals: bool = True,
) -> Found:
    """The `count` best strings with their boundaries. Scores include the priors.

    A tree is searched by level building, and the words of a batch share its lanes. Up to so many
    `rivals` above `lowest_rival` follow its best, with boundaries only if `trace_rivals`.
    Under a causal model, a line may come with its `context`.
    """
    if isinstance(graph, Backward):
        if not isinstance(table, CtcTable):
            raise HwrjaxError("text from the right needs frames, and this model has none.")
        flipped = table.replace(
            **{x: _flipped(getattr(table, x), table.length) for x in ("scores", "blank")}
        )
        found = second_level(
            flipped, graph.graph, wanted, context=context, count=count, method=method
        )
        return _from_the_left(found, table.length)
    if isinstance(graph, TokenTree):
        if not isinstance(table, CtcTable):
            raise HwrjaxError("a causal model needs frames, and this model has none. Leave it out.")
        line = lax.stop_gradient(table), graph.opening if context is None else context, wanted
        return as_batch(partial(search_sentences, count=count), graph, line)
    if not isinstance(graph, Tree):
        strings = partial(_best_strings, count=count, prune=method != "exhaustive")
        return in_turn(strings, wanted, graph, lax.stop_gradient(table), together=_LINES_TOGETHER)

    def best_nodes(tree: Tree, batch: tuple) -> Best:
        tables, wanted, lowest = batch
        options = {"count": count, "method": method, "rivals": rivals}
        return search_tree(tables, tree, wanted, lowest_rivals=lowest, **options)[0]  # type: ignore[arg-type]

    best = as_batch(best_nodes, *lax.stop_gradient((graph, (table, wanted, lowest_rival))))
    traced = count + rivals * trace_rivals
    return Found(in_turn(partial(_trace_back, count=traced), wanted, graph, table, best), None)


def _trace_back(tree: Tree, table: Table, best: Best, count: int) -> FirstPass:
    """The rows of the best nodes, and the spellings and boundaries of the first `count`."""
    found, nodes = best.scores > -jnp.inf, tree.at(best.nodes)
    return FirstPass(
        jnp.where(found, nodes.rows, NO_ROW),
        best.scores,
        jnp.where(found, nodes.priors, 0),
        backtrack(table, *spell(tree, best.nodes[:count])),
    )


def _best_strings(
    graph: PatternGraph | WordLoop | LetterAcceptor | AnyString | None,
    table: Table,
    count: int,
    prune: bool,
) -> Found:
    if isinstance(graph, PatternGraph):
        return search_pattern(table, graph, count=count, prune=prune)
    if isinstance(graph, WordLoop):
        return _best_text(graph, table, count)
    if isinstance(graph, LetterAcceptor):
        assert isinstance(table, CtcTable)
        return prefix_beam(table, graph, count=count)[0]
    graph = graph or AnyString()
    bigram = Bigram(table.symbols, graph.bigram)
    if isinstance(table, CtcTable) and not graph.by_levels:
        found = prefix_beam(table, bigram, count=count)[0]
        return _by_best_path(table, found) if graph.by_best_path else found
    return level_beam(table, bigram, count=count)


def _best_text(loop: WordLoop, table: Table, count: int) -> Found:
    agreement = None
    if isinstance(table, CtcTable):
        found, votes = prefix_beam(table, loop, count=count, space=loop.space)
        found = found if loop.relaxed is None else prove_text(table, loop, found)
        agreement = jax.vmap(votes.agreement, (0, None))(found.best.candidates, loop.space)
    else:
        found = level_beam(table, loop, count=count)
    assert found.trace is not None
    stray = stray_spaces(found.best.candidates, loop.space)
    return Found(found.best, found.trace._replace(agreement=agreement, stray=stray))


def _by_best_path(table: CtcTable, found: Found) -> Found:
    """The best path's string takes the last place, unless the beam has it."""
    (rows, _, priors, (symbols, lengths, _)), places = (
        found.best,
        found.best.candidates.symbols.shape[1],
    )
    scores = jnp.asarray(table.scores)
    is_written = (scores.max(1) > table.blank) & (jnp.arange(len(scores)) < table.length)
    path = jnp.where(is_written, scores.argmax(1), -1)
    begins = is_written & (jnp.diff(path, prepend=-1) != 0)
    own = (
        jnp.zeros(places, symbols.dtype)
        .at[jnp.where(begins, begins.cumsum() - 1, places)]
        .set(path, mode="drop")
    )
    length = jnp.minimum(begins.sum(), places)
    same = (symbols == own) | (jnp.arange(places) >= length)
    is_there = (same.all(1) & (lengths == length) & (rows >= 0)).any()
    new = (jnp.arange(len(rows)) == len(rows) - 1) & ~is_there
    candidates = backtrack(
        table, jnp.where(new[:, None], own, symbols), jnp.where(new, length, lengths)
    )
    best = jnp.where(new | (rows >= 0), candidates.alignments.score, -jnp.inf)
    return in_order(best, priors, candidates, Trace(jnp.full(len(rows), best.max())))


def _flipped(array: AnyArray, length: Any) -> jax.Array:
    """With its first `length` rows in reverse."""
    rows = jnp.arange(len(array))
    return jnp.asarray(array)[jnp.where(rows < length, length - 1 - rows, rows)]


def _from_the_left(found: Found, frames: Any) -> Found:
    """The spellings as they stand on paper. Of the trace, only the stray spaces follow them."""
    (symbols, lengths, (score, begins, ends, cases)), trace = found.best.candidates, found.trace
    flipped, real = (
        partial(jax.vmap(_flipped), length=lengths),
        jnp.arange(symbols.shape[1]) < lengths[:, None],
    )
    spans = (jnp.where(real, frames - flipped(x), frames) for x in (ends, begins))
    candidates = Candidates(flipped(symbols), lengths, Alignment(score, *spans, flipped(cases)))  # type: ignore[call-arg]
    if trace and trace.stray is not None:
        trace = trace._replace(stray=flipped(trace.stray))
    return Found(found.best._replace(candidates=candidates), trace)
