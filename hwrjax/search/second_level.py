"""The second level: chain the first level's scores into the best strings of any grammar."""

from functools import partial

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
from hwrjax.lexicon.tree import NO_ROW, Tree
from hwrjax.ops.compiler import as_batch, in_turn
from hwrjax.ops.pytrees import Node
from hwrjax.ops.shapes import AnyArray, Method
from hwrjax.search.beams import level_beam, prefix_beam
from hwrjax.search.candidates import Best, FirstPass, Found, spell, stray_spaces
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
    """

    bigram: Float[AnyArray, "symbols+1 symbols+1"] | None = None
    by_levels: bool = struct.field(pytree_node=False, default=False)


Graph = Tree | PatternGraph | WordLoop | TokenTree | LetterAcceptor | AnyString | None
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
        return prefix_beam(table, bigram, count=count)[0]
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
