"""Level building as a scan over the whole lexical tree (Koerich et al., section 4).

A level is one character, and each node of the tree stands for a prefix. A node takes the scores
with which its parent's level ends at each frame (eq. 3), and runs its own character from there
(eq. 6 and 8), with the cost of a change of letter case (eq. 13 and 14). So words share the work on
their common prefix.

The `Step` looks the character up in the first level's table, and does not run its HMM again. It
also keeps both letter cases, where eq. 10 keeps the better one, so the result is exact.
`hwrjax.research.baselines.LevelBuildingStep` is the paper's own step.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from hwrjax.core.xla_hints import item, take
from hwrjax.lexicon.tree import BLOCK, Tree
from hwrjax.search.best import Best
from hwrjax.search.step import Step, new_store, save


class _ScanState(NamedTuple):
    store: Float[Array, "prefixes scores"]  # The levels that later nodes still build on.
    scores: Float[Array, " nodes"]


def score_all(step: Step, tree: Tree, *, padding: bool = False) -> Float[Array, " spellings"]:
    """The log score and prior of each spelling of the shard in order of row, then `-inf`.

    Running the schedule's `padding` too gives the loop a fixed length, as a gradient needs.
    """
    schedule = tree.schedule

    def advance(index: Array, state: _ScanState) -> _ScanState:
        store, scores = state
        symbols, doubled, sources, target = (
            item(array, index)
            for array in (schedule.symbols, schedule.doubled, schedule.sources, schedule.targets)
        )
        prefixes = step.extend(store, sources.astype(jnp.int32), symbols.astype(jnp.int32), doubled)
        return _ScanState(save(store, target, prefixes), save(scores, index, step.finish(prefixes)))

    start = _ScanState(new_store(step, schedule.blocks * BLOCK), jnp.zeros(schedule.symbols.size))
    _, scores = lax.fori_loop(
        0, len(schedule.targets) if padding else schedule.steps, advance, start
    )
    return take(scores, schedule.endings) + tree.at(schedule.ending_nodes).priors


def exhaustive_search(step: Step, tree: Tree, count: int) -> Best:
    """The `count` best spellings. Ties go to the earlier row."""
    scores = score_all(step, tree).astype(float)
    spare = (0, max(0, count - len(scores)))
    scores, places = lax.top_k(jnp.pad(scores, spare, constant_values=-jnp.inf), count)
    return Best(scores, jnp.pad(tree.schedule.ending_nodes, spare)[places])
