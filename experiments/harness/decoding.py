"""The hybrid model's decoders behind one interface, and word accuracy for any recogniser."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np

from experiments.baselines import LevelBuildingStep, flat_viterbi, flatten
from experiments.harness.corpus import subset
from experiments.harness.study import Rate
from hwrjax import load_lexicon, research
from hwrjax.lexicon.shards import shard_lexicon
from hwrjax.lexicon.tree import build_trees
from hwrjax.models.model import Recogniser
from hwrjax.ops.compiler import jit_outermost
from hwrjax.search.span_steps import SpanStep
from hwrjax.search.tree_search import score_all, search_tree
from hwrjax.training.examples import Example

Word = tuple[Any, Any]
"""A word's discrete symbols, and their number."""


def observe(recogniser: Recogniser, examples: Sequence[Example]) -> list[Word]:
    """The observation sequences of the hybrid recipe."""
    return [recogniser.observe(example.ink).inputs[:2] for example in examples]


def lexicon_around(
    texts: Sequence[str], entries: Sequence[str], size: int, seed: int = 0
) -> list[str]:
    """The texts and seeded random others, `size` in all."""
    return list(dict.fromkeys([*texts, *subset(entries, size, seed)]))[: max(size, len(set(texts)))]


class Decoders:
    """Each method scores one word against the entries, from its observation sequence on."""

    def __init__(self, hmms: Any, entries: Sequence[str]) -> None:
        self.hmms, self.entries = jax.device_put(hmms), entries
        self.tree: Any = research.lexical_tree(entries, hmms.alphabet)

    @cached_property
    def forward(self) -> Any:
        """The tree from the first letter on, as level building needs. `tree` may run backward."""
        return jax.device_put(build_trees(self.entries, self.hmms.alphabet, backward=False)[0])

    @cached_property
    def flat(self) -> Any:
        """The entries as chains that share nothing."""
        return jax.device_put(
            build_trees(self.entries, self.hmms.alphabet, share_prefixes=False)[0]
        )

    @cached_property
    def _packed(self) -> Any:
        return jax.device_put(flatten(self.entries, self.hmms.alphabet))

    def viterbi(self, word: Word) -> jax.Array:
        """Every entry's score."""
        return _viterbi(self.hmms, *word, self._packed)

    def level_building(self, word: Word) -> jax.Array:
        """Every entry's score under the local case decision, then padding."""
        return _level_building(self.hmms, *word, self.forward)

    def flat_two_level(self, word: Word, *, banded: bool = True) -> jax.Array:
        """Every entry's score, then padding. Without the band, every duration is tried."""
        return _two_level(self.hmms, *word, self.flat, banded)

    def tree_two_level(self, word: Word) -> jax.Array:
        """Every entry's score, then padding."""
        return _two_level(self.hmms, *word, self.tree, True)

    def certified(self, word: Word, count: int = 1) -> tuple[jax.Array, jax.Array]:
        """The best rows, and the number of nodes that the proof visited."""
        return _certified(self.hmms, *word, self.tree, count)

    def best_row(self) -> dict[str, Callable[[Word], Any]]:
        """Every decoder, as a function that gives the best entry's row."""
        full = {
            "flat Viterbi": self.viterbi,
            "level building": self.level_building,
            "flat two-level": self.flat_two_level,
            "tree two-level": self.tree_two_level,
        }
        best = {name: partial(_best, method) for name, method in full.items()}
        return best | {"certified": lambda word: np.asarray(self.certified(word)[0])[0]}


def word_accuracy(
    recogniser: Recogniser, examples: Sequence[Example], entries: Sequence[str]
) -> Rate:
    """Top-1 of the first pass."""
    lexicon = load_lexicon(entries)
    shard = jax.device_put(shard_lexicon(lexicon, recogniser.alphabet).shards[0])
    on_device, hits = jax.device_put(recogniser), []
    for example in examples:
        table = _first_level(on_device, recogniser.observe(example.ink).inputs)
        hits.append(lexicon.entries[int(_best_entry(table, shard))] == example.text)
    return Rate(hits)


def _best(method: Callable[[Word], jax.Array], word: Word) -> int:
    return int(np.asarray(method(word)).argmax())


_viterbi = jit_outermost(flat_viterbi)
_first_level = jax.jit(lambda recogniser, inputs: recogniser.first_level(inputs))


@jit_outermost
def _best_entry(table: Any, shard: Any) -> jax.Array:
    return shard.entries[research.search(table, shard.tree).rows[0]]


@jit_outermost
def _level_building(hmms: Any, observed: Any, length: Any, tree: Any) -> jax.Array:
    return score_all(LevelBuildingStep(hmms, observed, length, local=True), tree)


@partial(jit_outermost, static_argnums=4)
def _two_level(hmms: Any, observed: Any, length: Any, tree: Any, banded: bool) -> jax.Array:
    table = hmms.table(observed, length)
    if not banded:
        padding = ((0, 0), (0, 0), (0, len(observed) + 1 - table.scores.shape[2]), (0, 0))
        scores = jax.numpy.pad(table.scores, padding, constant_values=-1e30)
        table = table.replace(scores=scores)
    return score_all(SpanStep(table, tree.depth, tree.backward), tree)


@partial(jit_outermost, static_argnums=4)
def _certified(hmms: Any, observed: Any, length: Any, tree: Any, count: int) -> tuple:
    tables = jax.tree.map(lambda array: array[None], hmms.table(observed, length))
    best, statistics = search_tree(
        tables, tree, jax.numpy.ones(1, bool), count=count, method="certified"
    )
    return tree.at(best.nodes[0]).rows, statistics.nodes
