"""A pattern's automaton and the lexical tree behind `{lexicon}`, as arrays for the search."""

from typing import ClassVar

import numpy as np
from flax import struct
from jaxtyping import Bool, Float, Int

from hwrjax.first_level.substitutions import sides_of_gaps
from hwrjax.grammar.regex import DEAD, Automaton
from hwrjax.kind import Kind
from hwrjax.lexicon.tree import ROOT, Tree
from hwrjax.ops.pytrees import Node
from hwrjax.ops.shapes import AnyArray, bucket
from hwrjax.text import GAPS

LOOKAHEAD = 7
"""Bounds tell apart entries that need up to this many more characters."""
_LONGEST = 512


class Entries(Node):
    """The lexical tree, which grows from the first letter, and where the automaton enters it.

    Attributes:
        symbols, children, priors: As in `Tree`.
        best_priors: The best log prior at or below each node.
        needed: The fewest characters that an entry adds to each node, up to `LOOKAHEAD`.
        after: For each state, the state after an entry, or `DEAD`.
        inside: For each state after an entry, the first of its states in `PatternGraph.relaxed`.
    """

    symbols: Int[AnyArray, " nodes"]
    children: Int[AnyArray, "nodes 2"]
    priors: Float[AnyArray, " nodes"]
    best_priors: Float[AnyArray, " nodes"]
    needed: Int[AnyArray, " nodes"]
    after: Int[AnyArray, " states"]
    inside: Int[AnyArray, " states"]


class PatternGraph(Node):
    """A pattern, spelled for one alphabet.

    Attributes:
        arcs: Each state's first arc and its number of arcs.
        symbols, targets: What each arc writes, and where it leads.
        relaxed: The targets of an automaton that accepts more, and so gives bounds. In place of
            an entry it takes any of the entries' characters, and only counts them.
        finals: Its final states. Its first states are the pattern's own.
        closes_gaps: The kinds of gap in a number that it forgives.
        bound_initials: The small letters that need no free capital, from `needless_initials`.
        depth: No longer string is searched.
    """

    kind: ClassVar[Kind] = Kind.PATTERN

    arcs: Int[AnyArray, "states 2"]
    symbols: Int[AnyArray, " arcs"]
    targets: Int[AnyArray, " arcs"]
    relaxed: Int[AnyArray, "ways states symbols"]
    finals: Bool[AnyArray, " states"]
    entries: Entries | None
    closes_gaps: Bool[AnyArray, " kinds"]
    depth: int = struct.field(pytree_node=False)
    bound_initials: Bool[AnyArray, " symbols"] | None = None


def pattern_graph(
    automaton: Automaton, tree: Tree | None, closes_gaps: Bool[np.ndarray, " kinds"] | None = None
) -> PatternGraph:
    """Pad to size buckets, so that patterns of a like size share one compiled program."""
    literal, after = automaton.targets[:, :-1], automaton.targets[:, -1]
    exits = np.unique(after[after != DEAD])
    size = bucket(len(literal) + len(exits) * (LOOKAHEAD + 1))
    relaxed = np.full((3 if tree else 1, size, literal.shape[1]), DEAD, np.int32)
    relaxed[0, : len(literal)] = literal
    finals = np.pad(automaton.finals, (0, size - len(literal)))
    states, symbols = np.nonzero(literal != DEAD)
    counts = np.bincount(states, minlength=size)
    spare = (0, bucket(len(states), smallest=1024) - len(states))

    entries = None
    if tree:
        nodes = 1 + tree.nodes.children[:, 1].sum()
        needed = np.where(
            tree.nodes.priors > -np.inf, 0, np.minimum(tree.nodes.remaining[:, 0], LOOKAHEAD)
        )
        inside = np.zeros(size, np.int32)
        inside[exits] = len(literal) + np.arange(len(exits)) * (LOOKAHEAD + 1)
        used, opening = np.unique(tree.nodes.symbols[1:nodes]), np.flatnonzero(after != DEAD)
        relaxed[1][np.ix_(opening, used)] = inside[after[opening], None] + needed[ROOT] - 1
        for state, first in zip(exits, inside[exits], strict=True):
            relaxed[:, first], finals[first] = relaxed[:, state], finals[state]
            for count in range(LOOKAHEAD + 1):
                relaxed[2, first + count, used] = first + max(count - 1, 0)
        best_priors = np.maximum(tree.nodes.priors, tree.nodes.best_priors)
        after = np.pad(after, (0, size - len(after)), constant_values=DEAD)
        own = tree.nodes
        entries = Entries(own.symbols, own.children, own.priors, best_priors, needed, after, inside)
    return PatternGraph(
        np.stack([counts.cumsum() - counts, counts], axis=1).astype(np.int32),
        np.pad(symbols, spare).astype(np.int32),
        np.pad(literal[states, symbols], spare),
        relaxed,
        finals,
        entries,
        np.zeros(len(GAPS), bool) if closes_gaps is None else closes_gaps,
        bucket(_longest_match(automaton, tree.depth if tree else 1)),
    )


def gaps_in_pattern(automaton: Automaton, alphabet: str) -> Bool[np.ndarray, "2 kinds"]:
    """For each of `GAPS`: whether a match has room for one, and whether it may also have one."""
    targets, found = automaton.targets, []
    # An entry is taken to begin and end with a letter.
    for before, after in sides_of_gaps(alphabet + "a"):
        states = np.setdiff1d(targets[:, before], [DEAD])
        spaced = targets[states, alphabet.find(" ")]
        room = targets[states][:, after] != DEAD
        both = room & (targets[spaced][:, after] != DEAD) & (spaced != DEAD)[:, None]
        found.append((room.any(), " " in alphabet and both.any()))
    return np.array(found).T


def needless_initials(automaton: Automaton, alphabet: str) -> Bool[np.ndarray, " symbols"]:
    """The small letters that begin no word of a match, unless their capital may begin it too."""
    targets = automaton.targets
    breaks = [place for place, char in enumerate(alphabet) if char in " -"]
    allowed = targets[np.setdiff1d(np.append(targets[:, breaks], 0), [DEAD])] != DEAD
    capitals = [max(alphabet.find(char.upper()[0]), 0) for char in alphabet]
    needed = (allowed[:, :-1] & ~allowed[:, capitals]).any(0)
    # The last column stands for an entry of a list, which may begin with anything.
    return ~needed & (targets[:, -1] == DEAD).all()


def _longest_match(automaton: Automaton, entry: int) -> int:
    states, symbols = np.nonzero(automaton.targets != DEAD)
    steps = np.where(symbols == automaton.targets.shape[1] - 1, entry, 1)
    targets, reached = automaton.targets[states, symbols], np.zeros(len(automaton.finals), int)
    while reached.max() < _LONGEST:
        before = reached.copy()
        np.maximum.at(reached, targets, before[states] + steps)
        if (reached == before).all():
            return int(reached.max())
    return _LONGEST
