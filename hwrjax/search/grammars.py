"""The search that suits each grammar and table."""

from functools import partial

import jax

from hwrjax.first_level.tables import CtcTable, Table
from hwrjax.grammar.pattern_graph import PatternGraph
from hwrjax.grammar.word_loop import WordLoop
from hwrjax.search.found import Found
from hwrjax.search.free import free_pass
from hwrjax.search.level_beam import level_beam
from hwrjax.search.pattern_walk import pattern_walk
from hwrjax.search.prefix_beam import prefix_beam

Graph = PatternGraph | WordLoop | None
"""A grammar as a pytree. None is any string, and all weigh the same."""


@partial(jax.jit, static_argnames=("count", "prune"))
def search_grammar(table: Table, graph: Graph, *, count: int, prune: bool = True) -> Found:
    """The `count` best strings of a grammar. Pure, jitted, and ready for `jax.vmap`."""
    if graph is None:
        return free_pass(table, None, count=count)
    if isinstance(graph, PatternGraph):
        # Under vmap each table gets its own loop, so that none waits for the hardest.
        walk = partial(pattern_walk, count=count, prune=prune)
        return jax.custom_batching.sequential_vmap(walk)(table, graph)
    if isinstance(table, CtcTable):
        return prefix_beam(table, graph, count=count, space=graph.space)
    return level_beam(table, graph, count=count)
