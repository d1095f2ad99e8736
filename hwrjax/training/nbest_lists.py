"""Readings whose truth is known, to learn from. Real words alone give too few wrong ones."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

import jax
import numpy as np

from hwrjax.grammar.definitions import Pattern
from hwrjax.lexicon.entries import Lexicon, make_lexicon
from hwrjax.models.model import Model, Recogniser
from hwrjax.reading.hypotheses import spelling_of
from hwrjax.reading.reader import Ranker
from hwrjax.reading.views import BATCH, observe_all
from hwrjax.rescoring.confidence import features
from hwrjax.rescoring.ranking import Ranking, select
from hwrjax.results import Track, no_progress
from hwrjax.text import canonical, logical_order
from hwrjax.training.augmentation import distort, scribble
from hwrjax.training.examples import Example

_DISTORTED_SHARE, _ABSENT_SHARE, _SCRIBBLE_SHARE = 0.25, 0.04, 0.01
"""The weight of each kind of list, against 1 for the real words."""
_ENOUGH_ERRORS, _MOST_SCRIBBLES = 40, 60


class NBestList(NamedTuple):
    """A ranking, and which of its candidates are right."""

    ranking: Ranking
    right: np.ndarray


class Outcomes(NamedTuple):
    """What a confidence is fitted to: for each list its features, its outcome and its weight."""

    features: np.ndarray
    right: np.ndarray
    weights: np.ndarray


class NBestReader:
    """Reads examples against a lexicon, under a pattern, or with neither."""

    def __init__(
        self, model: Model, grammar: Lexicon | Pattern | None, track: Track = no_progress
    ) -> None:
        self.model, self._track = jax.device_put(model), track
        self.lexicon = grammar if isinstance(grammar, Lexicon) else None
        self._rank = Ranker(model, grammar)
        self._listed = set(map(canonical, self.lexicon.entries if self.lexicon else ()))

    def __call__(self, examples: Sequence[Example], name: str) -> list[NBestList]:
        """A list for each example."""
        return [nbest for _, nbest in self.with_inputs(examples, name)]

    def with_inputs(
        self, examples: Sequence[Example], name: str
    ) -> Iterator[tuple[Any, NBestList]]:
        """Rank each word, with one candidate to spare in case the right one is taken away."""
        recogniser = self.model.recogniser
        rows = iter(self._track(range(len(examples)), name))
        while batch := [examples[row] for row in islice(rows, BATCH)]:
            inputs = [seen.inputs for seen in observe_all(recogniser, (one.ink for one in batch))]
            rankings = self._rank(inputs, recogniser.shortlist + 1)
            for one, own, ranking in zip(batch, inputs, rankings, strict=True):
                yield own, NBestList(ranking, self._right(ranking, one.text) & (ranking.rows >= 0))

    def _right(self, ranking: Ranking, truth: str) -> np.ndarray:
        if self.lexicon is None:
            places = range(len(ranking.rows))
            spelled = (spelling_of(ranking.candidates, at, self.model.alphabet) for at in places)
            return np.array([canonical(logical_order(text)) == truth for text in spelled])
        same = str if truth in self._listed else str.lower
        entries = (canonical(self.lexicon.entries[entry]) for entry in ranking.entries)
        return np.array([same(text) == same(truth) for text in entries])


def lexicon_with(truths: Iterable[str], rivals: Sequence[str]) -> Lexicon:
    """The rivals, and each truth that they lack in any letter case."""
    listed = {canonical(rival).lower() for rival in rivals}
    missing = [truth for truth in truths if truth.lower() not in listed]
    return make_lexicon(((text, None) for text in (*missing, *rivals)), "the validation list")


def pattern_of(truths: Sequence[str]) -> Pattern:
    """Any string of their characters. Every truth then has near twins, as a date has."""
    characters = "".join(sorted(set("".join(truths))))
    return Pattern(f"[{re.escape(characters)}]+")


def distorted(
    recogniser: Recogniser,
    examples: Iterable[Example],
    random: np.random.Generator,
    strength: float,
) -> list[Example]:
    """The same words in a worse hand."""
    worse = []
    for one in examples:
        pixels = one.ink.pixels.astype(np.float32) / one.ink.pixels.max()
        pixels = distort(np.pad(pixels, 2 + len(pixels) // 5), random, strength)
        if ink := recogniser.find_ink((255 - 230 * pixels.clip(0, 1)).astype(np.uint8)):
            worse.append(one._replace(ink=ink))
    return worse


def scribbles(recogniser: Recogniser, count: int, random: np.random.Generator) -> list[Example]:
    """Examples that say nothing."""
    inks = (recogniser.find_ink(scribble(random)) for _ in range(count))
    return [Example(f"scribble {index}", ink, "") for index, ink in enumerate(inks) if ink]


def without_truth(nbest: NBestList) -> NBestList:
    """What the search would have found if the lexicon lacked the right entry."""
    return NBestList(select(nbest.ranking, np.flatnonzero(~nbest.right)), nbest.right[~nbest.right])


def outcomes_of(
    real: list[NBestList],
    reader: NBestReader,
    examples: Sequence[Example],
    random: np.random.Generator,
) -> Outcomes:
    """The real lists of `examples`, and distorted words, absent words and scribbles besides."""
    recogniser = reader.model.recogniser
    noise = scribbles(recogniser, min(1 + len(real) // 8, _MOST_SCRIBBLES), random)
    kinds = [(real, 1.0), (reader(noise, "scribbles"), _SCRIBBLE_SHARE)]
    if sum(not nbest.right[0] for nbest in real) < _ENOUGH_ERRORS:
        worse = distorted(recogniser, examples, random, 1.5)
        kinds.append((reader(worse, "distorted words"), _DISTORTED_SHARE))
    if reader.lexicon is not None:
        kinds.append(([without_truth(nbest) for nbest in real], _ABSENT_SHARE))
    rows = [
        (features(nbest.ranking), nbest.right[0], share * len(real) / len(lists))
        for lists, share in kinds
        for nbest in lists
        if len(nbest.right) and nbest.ranking.rows[0] >= 0
    ]
    return Outcomes(*map(np.array, zip(*rows, strict=True)))
