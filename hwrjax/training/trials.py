"""Readings whose truth is known, to learn from. Real words alone give too few wrong ones."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from hwrjax.direction import logical_order
from hwrjax.lexicon.words import Lexicon, make_lexicon
from hwrjax.model import Model
from hwrjax.pipeline.hypotheses import spelling_of
from hwrjax.pipeline.observing import observe
from hwrjax.pipeline.preparing import sharded
from hwrjax.recipes.recogniser import Recogniser
from hwrjax.recognize import recognize, recognize_freely
from hwrjax.rescoring.confidence import features
from hwrjax.rescoring.ranking import Ranking, select
from hwrjax.runtime.programs import run_cached
from hwrjax.text import canonical
from hwrjax.training.distort import distort
from hwrjax.training.examples import Example
from hwrjax.training.illegible import scribble
from hwrjax.training.run import Track, no_progress

_DISTORTED_SHARE, _ABSENT_SHARE, _SCRIBBLE_SHARE = 0.25, 0.04, 0.01
"""The weight of each kind of trial, against 1 for the real words."""
_ENOUGH_ERRORS, _MOST_SCRIBBLES = 40, 60


class Trial(NamedTuple):
    """A ranking, and which of its candidates are right."""

    ranking: Ranking
    right: np.ndarray


class Outcomes(NamedTuple):
    """What a confidence is fitted to: for each trial its features, its outcome and its weight."""

    features: np.ndarray
    right: np.ndarray
    weights: np.ndarray


class Trier:
    """Reads examples against a lexicon, or with none."""

    def __init__(self, model: Model, lexicon: Lexicon | None, track: Track = no_progress) -> None:
        # The judges take no part, and may not be fitted yet.
        self.model = jax.device_put(model.replace(judge=None, free_judge=None))
        self.lexicon, self._track = lexicon, track
        if lexicon is not None:
            self._shard = sharded(lexicon, model.alphabet, 1).shards[0]
            self._listed = set(map(canonical, lexicon.entries))

    def __call__(self, examples: Sequence[Example], name: str) -> list[Trial]:
        """A trial for each example."""
        return [trial for _, trial in self.with_inputs(examples, name)]

    def with_inputs(self, examples: Sequence[Example], name: str) -> Iterator[tuple[Any, Trial]]:
        """Rank each word, with one candidate to spare in case the right one is taken away."""
        model, top = self.model, self.model.recogniser.shortlist + 1
        for index in self._track(range(len(examples)), name):
            _, ink, truth = examples[index]
            inputs = observe(model.recogniser, ink).inputs
            if self.lexicon is None:
                ranking = jax.device_get(run_cached(recognize_freely, model, inputs, top=top))
                spelled = (spelling_of(ranking.candidates, at, model.alphabet) for at in range(top))
                right = [canonical(logical_order(text)) == truth for text in spelled]
            else:
                ranking = jax.device_get(run_cached(recognize, model, self._shard, inputs, top=top))
                same = str if truth in self._listed else str.lower
                entries = (canonical(self.lexicon.entries[entry]) for entry in ranking.entries)
                right = [same(text) == same(truth) for text in entries]
            yield inputs, Trial(ranking, np.array(right) & (ranking.rows >= 0))


def lexicon_with(truths: Iterable[str], rivals: Sequence[str]) -> Lexicon:
    """The rivals, and each truth that they lack in any letter case."""
    listed = {canonical(rival).lower() for rival in rivals}
    missing = [truth for truth in truths if truth.lower() not in listed]
    return make_lexicon(((text, None) for text in (*missing, *rivals)), "the validation list")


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


def without_truth(trial: Trial) -> Trial:
    """What the search would have found if the lexicon lacked the right entry."""
    return Trial(select(trial.ranking, np.flatnonzero(~trial.right)), trial.right[~trial.right])


def outcomes_of(
    real: list[Trial], trier: Trier, examples: Sequence[Example], random: np.random.Generator
) -> Outcomes:
    """The real trials of `examples`, and distorted words, absent words and scribbles besides."""
    recogniser = trier.model.recogniser
    noise = scribbles(recogniser, min(1 + len(real) // 8, _MOST_SCRIBBLES), random)
    kinds = [(real, 1.0), (trier(noise, "scribbles"), _SCRIBBLE_SHARE)]
    if sum(not trial.right[0] for trial in real) < _ENOUGH_ERRORS:
        worse = distorted(recogniser, examples, random, 1.5)
        kinds.append((trier(worse, "distorted words"), _DISTORTED_SHARE))
    if trier.lexicon is not None:
        kinds.append(([without_truth(trial) for trial in real], _ABSENT_SHARE))
    rows = [
        (features(trial.ranking), trial.right[0], share * len(real) / len(trials))
        for trials, share in kinds
        for trial in trials
        if len(trial.right) and trial.ranking.rows[0] >= 0
    ]
    return Outcomes(*map(np.array, zip(*rows, strict=True)))
