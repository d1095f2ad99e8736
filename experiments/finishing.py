"""From a stage's network to a whole model: its rescorer, and a confidence fitted on strangers."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from experiments.harness.hands import cut_words, examples, word_list
from hwrjax import Model
from hwrjax.lexicon.places import place_names
from hwrjax.recipes.lines import Lines
from hwrjax.rescoring.confidence import ConfidenceNetwork
from hwrjax.training.confidence import fit_confidence
from hwrjax.training.examples import Example
from hwrjax.training.nbest_lists import NBestReader, Outcomes, distorted, lexicon_with, outcomes_of
from hwrjax.training.run import TrainingRun
from hwrjax.training.span_rescorer import WEIGHT, Contest, contests_of, fit_rescorer


class Part(NamedTuple):
    """Up to `rows` rows of a split, and the lexicon that they are read against.

    Lines are cut into words for a lexicon. "places" stands for GeoNames' names.
    """

    name: str
    split: str
    rows: int
    lexicon: str | None = None


_ENGLISH, _FRENCH = "en-counts.tsv", "fr-counts.tsv"
CONTESTS = (
    [
        Part("dhsd", "train", 700, "places"),
        Part("csafe", "train", 60, _ENGLISH),
        Part("poilus", "train", 250, _FRENCH),
    ],
    [
        Part("dhsd", "train", 1500, "places"),
        Part("gnhk_words", "train", 5000, _ENGLISH),
        Part("stanford", "train", 160, _ENGLISH),
        Part("poilus", "train", 200, _FRENCH),
    ],
    [
        Part("dhsd", "train", 1500, "places"),
        Part("gnhk_words", "train", 4000, _ENGLISH),
        Part("stanford", "train", 80, _ENGLISH),
        Part("poilus", "train", 150, _FRENCH),
    ],
)
"""For each stage and then the `STUDENT`, the training words whose rivals teach the rescorer."""
STUDENT = 2
STRANGERS = [
    Part("stanford", "train", 160, _ENGLISH),
    Part("codeocr", "train", 150, _ENGLISH),
    Part("cremma20", "train", 60, _FRENCH),
    Part("celestine", "train", 25, _FRENCH),
    Part("dhsd", "valid", 461, "de-80k.txt"),
    Part("stanford", "train", 80),
    Part("codeocr", "train", 200),
    Part("dhsd", "valid", 200),
    Part("lectaurep", "valid", 200),
]
"""The first stage's model has seen none of these writers, and nothing of most of these sets."""
GNHK = [Part("gnhk_words", "train", 800, _ENGLISH), Part("gnhk_words", "train", 400)]
"""Strangers too, but kept out of the first stage's own confidence, which is tested on them."""
VALID = [
    Part("dhsd", "valid", 461, "de-80k.txt"),
    Part("gnhk_words", "valid-lower", 477, "en-80k.txt"),
    Part("gnhk_lines", "valid", 74),
    Part("lectaurep", "valid", 200),
]
STUDENT_VALID = [
    *VALID,
    Part("stanford", "valid", 83, _ENGLISH),
    Part("poilus", "valid", 80, _FRENCH),
    Part("dhsd", "valid", 200),
    Part("gnhk_words", "valid", 300),
]
"""The fast model learns from every set, so only validation writers are strangers to it."""
_WORD_SETS = ("dhsd", "gnhk_words")
_DISTORTION = 0.8
_FORM_WEIGHT = 4
"""So names on forms count about as much as all the strangers, who are far harder to read."""


def with_rescorer(stage: int, recogniser: Lines, data: Path, run: TrainingRun) -> Model:
    """A model with no confidence yet."""
    contests = list(contests_for(CONTESTS[stage], recogniser, data, run))
    rescorer = fit_rescorer(
        recogniser.rescorer, recogniser.alphabet, contests, run, f"rescorer {stage}"
    )
    return uncalibrated(recogniser.replace(rescorer=rescorer))


def contests_for(
    parts: Sequence[Part], recogniser: Lines, data: Path, run: TrainingRun
) -> Iterator[Contest]:
    """The words are distorted, as the network gets its own training words too right."""
    for part in parts:
        words, reader = _reading(part, uncalibrated(recogniser), data, run)
        worse = distorted(recogniser, words, run.random(part.name), _DISTORTION)
        yield from contests_of(reader.with_inputs(worse, part.name))


def outcomes(
    parts: Sequence[Part], model: Model, data: Path, run: TrainingRun
) -> list[tuple[Part, Outcomes]]:
    """How the model fares on each part."""
    found = []
    for part in parts:
        words, reader = _reading(part, model, data, run)
        found.append(
            (part, outcomes_of(reader(words, part.name), reader, words, run.random(part.name)))
        )
    return found


def with_confidence(model: Model, found: Sequence[tuple[Part, Outcomes]]) -> Model:
    """One confidence for reading with a lexicon, and one for reading with none."""

    def fitted(listed: bool) -> ConfidenceNetwork:
        own = [
            one._replace(weights=one.weights * (_FORM_WEIGHT if part.name == "dhsd" else 1))
            for part, one in found
            if bool(part.lexicon) == listed
        ]
        features, right, weights = map(np.concatenate, zip(*own, strict=True))
        return fit_confidence(features, right, weights)

    return model.replace(confidence=fitted(True), free_confidence=fitted(False))


def uncalibrated(recogniser: Lines) -> Model:
    """The bigram is flat: one counted on mostly French lines would harm other languages."""
    flat = np.zeros((len(recogniser.alphabet) + 1,) * 2, np.float32)
    return Model(recogniser, np.array(WEIGHT, np.float32), flat, None, None)  # type: ignore[arg-type]


def _reading(
    part: Part, model: Model, data: Path, run: TrainingRun
) -> tuple[list[Example], NBestReader]:
    rows = examples(data, part.name, part.split)
    words = list(rows.pick(run.random("rows").permutation(len(rows))[: part.rows]))
    if part.lexicon is None:
        return words, NBestReader(model, None, run.track)
    if part.name not in _WORD_SETS:
        assert isinstance(model.recogniser, Lines)
        words = list(cut_words(model.recogniser, words))
    rivals = place_names() if part.lexicon == "places" else word_list(data, part.lexicon).entries
    if part.name == "gnhk_words":
        words = [one for one in words if one.text.isalpha()]
    return words, NBestReader(model, lexicon_with((one.text for one in words), rivals), run.track)
