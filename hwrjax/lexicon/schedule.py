"""Plan a depth-first walk of the tree in full blocks, so that the scan's memory stays in cache."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Int

from hwrjax.core.arrays import aligned_zeros
from hwrjax.core.buckets import bucket
from hwrjax.lexicon.tree import BLOCK, Nodes, Schedule


def plan_scans(
    trees: list[Nodes], endings: list[np.ndarray], depth: int, symbols: int
) -> list[Schedule]:
    """Schedules of one shape, given the nodes at which each tree's spellings end."""
    # A block is short only when it empties the stack, which can happen once a level.
    nodes = max(int(tree.children[:, 1].sum()) for tree in trees)
    steps = bucket(nodes // BLOCK + depth + 1)
    spellings = bucket(max(map(len, endings)), smallest=1024)
    slots = np.min_scalar_type((depth + 2) * BLOCK)
    schedules = []
    for tree, ending_nodes in zip(trees, endings, strict=True):
        kinds = (np.min_scalar_type(symbols - 1), np.bool_, slots)
        own, doubled, sources = (aligned_zeros((steps, BLOCK), kind) for kind in kinds)
        targets, places, count = np.zeros(steps, np.int32), np.zeros(spellings, np.int32), 0
        place_of = np.zeros(len(tree.rows), np.int32)
        for step, ((children, parent_slots, parent_symbols), target) in enumerate(_plan(tree)):
            lanes, added = slice(len(children)), tree.symbols[children]
            own[step, lanes], doubled[step, lanes] = added, added == parent_symbols
            sources[step, lanes], targets[step], count = parent_slots, target, step + 1
            place_of[children] = step * BLOCK + np.arange(len(children))
        places[: len(ending_nodes)] = place_of[ending_nodes]
        padded = np.pad(ending_nodes, (0, spellings - len(ending_nodes)))
        schedules.append(
            Schedule(own, doubled, sources, targets, places, padded, np.array(count, np.int32), 0)
        )
    blocks = bucket(1 + max(int(one.targets.max()) for one in schedules))
    return [one.replace(blocks=blocks) for one in schedules]


def _plan(tree: Nodes) -> Iterator[tuple[Int[np.ndarray, "3 lanes"], int]]:
    """Keep a stack of edges, deepest last, and take a block off its end."""
    waiting = _edges(tree, np.zeros(1, int), 0)
    while waiting.size:
        waiting, edges = waiting[:, :-BLOCK], waiting[:, -BLOCK:]
        target = waiting[1, -1] // BLOCK + 1 if waiting.size else 0
        yield edges, target
        waiting = np.concatenate([waiting, _edges(tree, edges[0], target)], axis=1)


def _edges(tree: Nodes, nodes: np.ndarray, block: int) -> Int[np.ndarray, "3 edges"]:
    """Each child of the nodes, its parent's slot and its parent's symbol."""
    first, counts = tree.children[nodes].T
    lanes = np.arange(len(nodes)).repeat(counts)
    children = (first - counts.cumsum() + counts)[lanes] + np.arange(len(lanes))
    return np.array([children, block * BLOCK + lanes, tree.symbols[nodes][lanes]])
