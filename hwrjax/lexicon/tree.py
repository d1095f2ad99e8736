"""The lexical tree as flat arrays, how it is grown, and the order in which it is scanned."""

from collections.abc import Iterator, Sequence
from itertools import pairwise, takewhile
from operator import eq
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Int32, UInt32

from hwrjax.lexicon.spelling import Spellings
from hwrjax.ops import compiler, loops
from hwrjax.ops.pytrees import Node
from hwrjax.ops.shapes import AnyArray, aligned_zeros, bucket
from hwrjax.text import base_letters

ROOT = 0
NO_ROW = -1
NO_SYMBOL = -1
GROUPS = 32
BLOCK = 248
"""Not a power of two, whose strides would collide in the cache."""
RECORD = np.dtype(
    [
        ("children", "<i4", 2),
        ("symbols", "<i4"),
        ("rows", "<i4"),
        ("priors", "<f4"),
        ("best_priors", "<f4"),
        ("remaining", "<i2", 2),
        ("letters", "<u4"),
    ]
)
"""All that a search asks of a node lies in one line of the processor's cache."""


class Nodes(NamedTuple):
    """Some nodes of a tree.

    Attributes:
        children: Each node's first child and its number of children.
        symbols: The symbol that leads to it.
        rows: The spelling that ends at it, or `NO_ROW`.
        priors: That spelling's log prior, or `-inf`.
        best_priors: The best log prior strictly below it.
        remaining: The fewest and the most characters that a longer spelling adds.
        letters: A bit for each group of symbols that occurs strictly below it.
    """

    children: Int[AnyArray, "*nodes 2"]
    symbols: Int[AnyArray, " *nodes"]
    rows: Int[AnyArray, " *nodes"]
    priors: Float[AnyArray, " *nodes"]
    best_priors: Float[AnyArray, " *nodes"]
    remaining: Int[AnyArray, "*nodes 2"]
    letters: UInt32[AnyArray, " *nodes"]


class Schedule(Node):
    """The steps of the exhaustive scan, each of which extends one block of nodes.

    Scores live in a stack of blocks. Slot `i` is lane `i % BLOCK` of block `i // BLOCK`, and the
    root starts in slot 0.

    Attributes:
        symbols: The symbol of each step's nodes. Spare lanes hold 0.
        doubled: Whether it repeats the parent's.
        sources: The slot of each node's parent.
        targets: The block that each step writes.
        endings: Where in the flattened steps and lanes each spelling ends, in order of row.
        ending_nodes: The same as nodes. The padding is the root, at which nothing ends.
        steps: The number of real steps.
        blocks: The height that the stack may reach.
    """

    symbols: Int[AnyArray, "steps lanes"]
    doubled: Bool[AnyArray, "steps lanes"]
    sources: Int[AnyArray, "steps lanes"]
    targets: Int[AnyArray, " steps"]
    endings: Int[AnyArray, " spellings"]
    ending_nodes: Int[AnyArray, " spellings"]
    steps: Int[AnyArray, ""]
    blocks: int = struct.field(pytree_node=False)


class Tree(Node):
    """One shard of spellings, as a pytree. Its fields are not public.

    Attributes:
        records: Each node's `RECORD`. Nodes lie level by level, so siblings are neighbours.
        parents: Each node's parent. The root is its own.
        groups: Each symbol's group. A letter shares one with its other case and its accents.
        schedule: The order in which the exhaustive scan takes the nodes.
        depth: No spelling is longer than this.
        backward: Whether paths from the root spell from the last character to the first.
    """

    records: Int32[AnyArray, "nodes 8"]
    parents: Int[AnyArray, " nodes"]
    groups: Int[AnyArray, " symbols"]
    schedule: Schedule
    depth: int = struct.field(pytree_node=False)
    backward: bool = struct.field(pytree_node=False)

    @property
    def nodes(self) -> Nodes:
        """All of them, as views on the host."""
        return view_of(np.asarray(self.records))

    def at(self, nodes: Int[Array, " *nodes"] | int) -> Nodes:
        """Some of them, on the device."""
        found = compiler.rows(self.records, jnp.ravel(nodes)).reshape(*jnp.shape(nodes), -1)
        symbols, row, prior, best_prior, remaining, letters = jnp.unstack(found[..., 2:], axis=-1)
        return Nodes(
            found[..., :2],
            symbols,
            row,
            lax.bitcast_convert_type(prior, jnp.float32),
            lax.bitcast_convert_type(best_prior, jnp.float32),
            jnp.stack([remaining & 0xFFFF, remaining >> 16], axis=-1),
            lax.bitcast_convert_type(letters, jnp.uint32),
        )

    def with_priors(self, priors: Float[Array, " rows"]) -> "Tree":
        """The same with other log priors, on the device. Any later rows are left out."""
        none = jnp.full(len(self.parents), -jnp.inf, jnp.float32)
        own = none.at[self.schedule.ending_nodes[: len(priors)]].set(priors.astype(none.dtype))
        own = own.at[ROOT].set(-jnp.inf)

        def raised(_: Array, below: Array) -> Array:
            return none.at[self.parents].max(jnp.maximum(below, own))

        both = jnp.stack([own, loops.fori_loop(0, self.depth, raised, none)], axis=1)
        bits = lax.bitcast_convert_type(both, jnp.int32)
        return self.replace(records=jnp.asarray(self.records).at[:, 4:6].set(bits))


def view_of(records: Int32[np.ndarray, "nodes 8"]) -> Nodes:
    """The fields of the records, in the same memory."""
    return Nodes(*(records.view(RECORD)[:, 0][name] for name in Nodes._fields))


# Grow lexical trees, a level at a time.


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


# Plan a depth-first walk of the tree in full blocks, so that the scan's memory stays in cache.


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
