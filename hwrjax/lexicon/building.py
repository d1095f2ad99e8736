"""Grow lexical trees, a level at a time."""

from collections.abc import Sequence
from itertools import pairwise, takewhile
from operator import eq
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hwrjax.core.arrays import aligned_zeros
from hwrjax.core.buckets import bucket
from hwrjax.core.text import base_letters
from hwrjax.lexicon.packed import Spellings
from hwrjax.lexicon.schedule import plan_scans
from hwrjax.lexicon.tree import GROUPS, NO_ROW, NO_SYMBOL, ROOT, Nodes, Tree, view_of

_SAMPLE = 5000


class _Level(NamedTuple):
    symbols: Int[np.ndarray, " nodes"]
    parents: Int[np.ndarray, " nodes"]


def build_trees(
    spellings: Sequence[str] | Spellings,
    alphabet: str,
    log_priors: Float[np.ndarray, " spellings"] | None = None,
    *,
    shards: int = 1,
    share_prefixes: bool = True,
    backward: bool | None = None,
) -> list[Tree]:
    """Split distinct, non-empty spellings into trees of one shape. A row is an index into them.

    Without `share_prefixes` each spelling is a chain of its own: the papers' flat lexicon.
    By default the trees grow from whichever end the spellings share more of.
    """
    packed = spellings if isinstance(spellings, Spellings) else Spellings.of(spellings, alphabet)
    sample = packed.sample(_SAMPLE)
    if backward is None:
        # Street names share more of their ends. That tree branches late, when bounds are tight.
        backward = share_prefixes and _shared([one[::-1] for one in sample]) > _shared(sample)
    packed = packed.reversed() if backward else packed
    priors = np.zeros(len(packed.lengths), np.float32) if log_priors is None else log_priors
    parts = np.array_split(packed.sort(alphabet)[0], shards)
    grown = [_grow(packed.pick(rows), share_prefixes) for rows in parts]

    size = bucket(max(sum(len(x.parents) for x in levels) for levels, _ in grown), smallest=1024)
    groups, depth = _letter_groups(sample, alphabet), bucket(int(packed.lengths.max()))
    records, parents = (
        [aligned_zeros((size, *row), np.int32) for _ in parts] for row in ((8,), ())
    )
    for rows, (levels, endings), own, above in zip(parts, grown, records, parents, strict=True):
        nodes = view_of(own)
        count = sum(len(level.parents) for level in levels)
        nodes.rows[:count], nodes.priors[:count] = NO_ROW, -np.inf
        nodes.best_priors[:count] = -np.inf
        nodes.rows[endings], nodes.priors[endings] = rows, priors[rows]
        _fill(nodes, above, levels, groups)
    endings_by_row = [own[rows.argsort()] for rows, (_, own) in zip(parts, grown, strict=True)]
    schedules = plan_scans(list(map(view_of, records)), endings_by_row, depth, len(alphabet))
    return [
        Tree(own, above, groups, schedule, depth, backward)
        for own, above, schedule in zip(records, parents, schedules, strict=True)
    ]


def _shared(spellings: list[list[int]]) -> int:
    """How many letters a tree of them saves."""
    pairs = pairwise(sorted(spellings))
    return sum(sum(takewhile(bool, map(eq, *pair))) for pair in pairs)


def _letter_groups(sample: list[list[int]], alphabet: str) -> Int[np.ndarray, " symbols"]:
    """The commonest letters get a group each, and the others share the last few."""
    bases = [base_letters(char).lower() or char for char in alphabet]
    letters = np.unique(bases, return_inverse=True)[1]
    counts = np.bincount(letters[np.concatenate(sample)], minlength=letters.max() + 1)
    ranks = np.argsort(np.argsort(-counts, kind="stable"))[letters]
    own = GROUPS * 3 // 4 if len(counts) < 8 * GROUPS else 0
    return np.where(ranks < own, ranks, own + ranks % (GROUPS - own)).astype(np.int32)


def _grow(ordered: Spellings, share: bool) -> tuple[list[_Level], Int[np.ndarray, " spellings"]]:
    """The nodes of each level, and the node at which each spelling ends."""
    levels, count = [_Level(np.array([NO_SYMBOL]), np.array([ROOT]))], 1
    reached = np.zeros(len(ordered.lengths), np.int32)
    for rows, symbols in ordered.columns():
        parents, new = reached[rows], np.ones(len(rows), bool)
        if share:
            # The spellings are sorted, so those that share a node are neighbours.
            new[1:] = (symbols[1:] != symbols[:-1]) | (parents[1:] != parents[:-1])
        reached[rows] = new.cumsum(dtype=np.int32) + (count - 1)
        levels.append(_Level(symbols[new], parents[new]))
        count += len(levels[-1].parents)
    return levels, reached


def _fill(nodes: Nodes, parents: np.ndarray, levels: list[_Level], groups: np.ndarray) -> None:
    """From the deepest level up, tell each node what lies below it. It uses up `levels`."""
    children, symbols, rows, priors, best_priors, remaining, letters = map(np.asarray, nodes)
    bits = np.uint32(1) << groups.astype(np.uint32)
    end = sum(len(level.parents) for level in levels)
    symbols[ROOT], children[end - len(levels[-1].parents) : end, 0] = NO_SYMBOL, end
    while len(levels) > 1:
        level = levels.pop()
        start = end - len(level.parents)
        own, upper = slice(start, end), slice(start - len(levels[-1].parents), start)
        symbols[own], parents[own] = level
        counts = np.bincount(level.parents - upper.start, minlength=upper.stop - upper.start)
        firsts = counts.cumsum() - counts
        children[upper, 0], children[upper, 1] = start + firsts, counts
        firsts = firsts[counts > 0]
        above = level.parents[firsts]
        best_priors[above] = np.maximum.reduceat(np.maximum(best_priors[own], priors[own]), firsts)
        fewest = np.where(rows[own] == NO_ROW, remaining[own, 0], 0)
        remaining[above, 0] = 1 + np.minimum.reduceat(fewest, firsts)
        remaining[above, 1] = 1 + np.maximum.reduceat(remaining[own, 1], firsts)
        letters[above] = np.bitwise_or.reduceat(letters[own] | bits[level.symbols], firsts)
        end = start
