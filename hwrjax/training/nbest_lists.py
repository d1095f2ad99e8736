"""Readings whose truth is known, to learn from. Real words alone give too few wrong ones."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

import jax
import numpy as np
from rapidfuzz.distance import Levenshtein

from hwrjax.grammar.definitions import Grammar, Pattern
from hwrjax.lexicon.entries import Lexicon, make_lexicon
from hwrjax.models.model import Model, Recogniser
from hwrjax.reading.hypotheses import spelling_of, word_evidence
from hwrjax.reading.metrics import right_words
from hwrjax.reading.reader import Ranker
from hwrjax.reading.spelled_grammars import SpelledText, subject_of
from hwrjax.reading.views import BATCH, observe_all
from hwrjax.rescoring.confidence import features
from hwrjax.rescoring.ranking import Ranking, select
from hwrjax.results import Track, no_progress
from hwrjax.text import canonical, logical_order, visual_order
from hwrjax.training.augmentation import distort, scribble
from hwrjax.training.examples import Example
from hwrjax.training.fit_confidence import Outcomes

_DISTORTED_SHARE, _ABSENT_SHARE, _SCRIBBLE_SHARE = 0.25, 0.02, 0.01
_SHORT_LIST_SHARE, _TWIN_SHARE = 0.15, 0.0075
"""The weight of each kind of list, against 1 for the real words."""
_ENOUGH_ERRORS, _MOST_SCRIBBLES = 40, 60


class NBestList(NamedTuple):
    """A ranking, and which of its candidates are right."""

    ranking: Ranking
    right: np.ndarray


class JudgedWords(NamedTuple):
    """The words of a reading from left to right, and what their confidences rest on."""

    texts: list[str]
    features: np.ndarray


class NBestReader:
    """Reads examples under any grammar."""

    def __init__(self, model: Model, grammar: Grammar, track: Track = no_progress) -> None:
        model = model.narrowed(grammar)
        self.model, self._track = jax.device_put(model), track
        self.lexicon = grammar if isinstance(grammar, Lexicon) else None
        self._rank, self.subject = Ranker(model, grammar), subject_of(grammar)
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

    def words(self, inputs: Any, ranking: Ranking) -> JudgedWords | None:
        """Those of the best candidate, if it has any and the model can judge them."""
        text, spelled = spelling_of(ranking.candidates, 0, self.model.alphabet), self._rank.spelled
        posteriors, trace = self.model.recogniser.posteriors_of(inputs), ranking.trace
        if ranking.rows[0] < 0 or not text.split():
            return None
        if isinstance(spelled, SpelledText):
            is_traced = trace and (trace.agreement is not None or trace.evidence is not None)
            rows = spelled.features(text, trace, 0) if trace and is_traced else None
        elif posteriors is None or len(text.split()) < 2:
            return None
        else:
            parts = ranking.candidates, 0, self.model.alphabet, self.model.letters
            rows = word_evidence(posteriors, *parts).tolist()
        return JudgedWords(text.split(), np.array(rows)) if rows else None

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
        pixels = np.atleast_3d(one.ink.pixels).mean(2, dtype=np.float32) / one.ink.pixels.max()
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


def alone(nbest: NBestList, is_right: bool) -> NBestList:
    """What a short list would have given that holds only the right entry, or only its twin."""
    place = np.flatnonzero(nbest.right == is_right)[:1]
    return NBestList(select(nbest.ranking, place), nbest.right[place])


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
        for is_right, share in ((True, _SHORT_LIST_SHARE), (False, _TWIN_SHARE)):
            kinds.append(([alone(nbest, is_right) for nbest in real], share))
    rows = [
        (
            features(nbest.ranking),
            1.0 * nbest.right[0],
            share * len(real) / len(lists),
            lists is real,
        )
        for lists, share in kinds
        for nbest in lists
        if len(nbest.right) and nbest.ranking.rows[0] >= 0
    ]
    seen, right, weights, is_real = map(np.array, zip(*rows, strict=True))
    return Outcomes(seen, right, weights, np.arange(len(rows)), is_real)


def word_outcomes(lines: Sequence[tuple[JudgedWords, np.ndarray]]) -> Outcomes:
    """From the words of each line, and whether they are right."""
    seen, right = np.vstack([x.features for x, _ in lines]), np.hstack([x for _, x in lines])
    images = np.repeat(np.arange(len(lines)), [len(own) for _, own in lines])
    return Outcomes.of(seen, right)._replace(images=images)


def matched_words(read: Sequence[str], other: Sequence[str]) -> np.ndarray:
    """For each word of a reading, the place of the same word in another text, or else -1."""
    places = np.full(len(read), -1)
    for start, place, size in Levenshtein.opcodes(read, other).as_matching_blocks():
        places[start : start + size] = range(place, place + size)
    return places


def are_right(words: JudgedWords, truth: str) -> np.ndarray:
    """A word that is missing counts against the last, or a line with a gap would pass as right."""
    right = np.array(right_words(" ".join(words.texts), visual_order(truth)))
    right[-1] &= not right.all() or len(right) == len(truth.split())
    return right
