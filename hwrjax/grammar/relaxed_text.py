"""Running text as a finite automaton under which no string weighs less than under `WordLoop`.

It forgets the words before this one and the costs of shapes, and it may choose any way to part a
string into words. Its states are the last two letters of a word that is spelled out, and then the
nodes of the lexical tree.
"""

import numpy as np
from flax import struct
from jaxtyping import Float, Int

from hwrjax.core.arrays import AnyArray
from hwrjax.grammar.letters import DIGIT, EDGE, GROUPS
from hwrjax.grammar.vocabulary import Vocabulary
from hwrjax.lexicon.tree import ROOT

FIRST_NODE = GROUPS * GROUPS
AFTER_MARK, AFTER_SPACE = EDGE, FIRST_NODE + ROOT
"""The two states between words."""
CLASSES = GROUPS + 1
"""A class is a group of letters, the space, or from here on a symbol of the tree."""


class RelaxedText(struct.PyTreeNode):
    """Weights are probabilities.

    Attributes:
        members: The two classes of each symbol.
        classes: The class of the symbols that lead to each state.
        sources, targets, weights: The arcs into a word and within it.
        endings: The weight of ending the word in each state.
    """

    members: Int[AnyArray, "2 symbols"]
    classes: Int[AnyArray, " states"]
    sources: Int[AnyArray, " arcs"]
    targets: Int[AnyArray, " arcs"]
    weights: Float[AnyArray, " arcs"]
    endings: Float[AnyArray, " states"]


def relaxed_text(
    vocabulary: Vocabulary,
    words: Float[np.ndarray, " nodes"],
    letters: Float[np.ndarray, "groups*groups groups"],
    unknown: tuple[float, float],
    space: int,
) -> RelaxedText:
    """From the log weights of the `words` and `letters`, and of an `unknown` word and number."""
    histories, nodes = np.arange(FIRST_NODE), np.arange(1, len(vocabulary.parents))
    last = histories % GROUPS
    written = np.isin(np.arange(GROUPS), np.setdiff1d(vocabulary.groups, [EDGE]))
    reached = (histories == AFTER_MARK) | written[last]
    before, group = np.nonzero(reached[:, None] & written)
    parents = vocabulary.parents[nodes]
    sources = np.r_[before, np.where(parents == ROOT, AFTER_MARK, FIRST_NODE + parents)]
    targets = np.r_[last[before] * GROUPS + group, FIRST_NODE + nodes]
    weights = np.r_[letters[before, group], np.zeros(len(nodes))]

    classes = np.r_[last, GROUPS, CLASSES + vocabulary.symbols[nodes], np.zeros(len(words), int)]
    endings = np.r_[letters[:, EDGE] + np.where(last == DIGIT, *unknown[::-1]), words]
    endings[[AFTER_MARK, AFTER_SPACE]] = 0
    groups = np.where(np.arange(len(vocabulary.groups)) == space, GROUPS, vocabulary.groups)
    return RelaxedText(
        np.stack([groups, CLASSES + vocabulary.folded]).astype(np.int32),
        classes[: len(endings)].astype(np.int32),
        sources.astype(np.int32),
        targets.astype(np.int32),
        np.exp(weights).astype(np.float32),
        np.exp(np.minimum(endings, 88)).astype(np.float32),
    )
