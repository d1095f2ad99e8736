"""From a network to a whole model: its rescorer, and a confidence fitted on unseen writing."""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from experiments.harness.hands import examples, word_list
from experiments.harness.words import cut_words
from experiments.sources import Sources
from hwrjax import Lexicon, Model, Pattern, load_model
from hwrjax.formats.word_lists import place_names
from hwrjax.image.ink import Ink
from hwrjax.models.line_model import LineModel
from hwrjax.models.model import Recogniser
from hwrjax.rescoring.confidence import ConfidenceNetwork
from hwrjax.training.calibration import fit_confidence
from hwrjax.training.examples import Example
from hwrjax.training.fit_rescorer import (
    WEIGHT,
    NBestExample,
    fit_rescorer,
    nbest_examples,
    untrained_rescorer,
)
from hwrjax.training.nbest_lists import (
    NBestReader,
    Outcomes,
    distorted,
    lexicon_with,
    outcomes_of,
    pattern_of,
)
from hwrjax.training.run import TrainingRun


class Part(NamedTuple):
    """Up to `rows` rows of a split, and the grammar that they are read under.

    That is a lexicon's file, or a regular expression that picks the words to read under a pattern
    of their characters. For either, lines are cut into words.
    """

    name: str
    split: str
    rows: int
    grammar: str | None = None

    @property
    def field(self) -> str:
        """The model's confidence for this kind of grammar."""
        if self.grammar is None:
            return "free_confidence"
        return "confidence" if self.grammar.endswith((".txt", ".tsv")) else "pattern_confidence"


_ENGLISH, _FRENCH = "en-counts.tsv", "fr-counts.tsv"
_NUMBERS, _CODES = r"[\d ./,-]+", r"[A-Za-z\d]{1,5}"
RESCORER_WORDS = {"dhsd": 900, "gnhk_words": 1500, "words": 2200, "stitched": 1200}
"""How many training words of each source teach the rescorer, with their rivals in a list."""
RESCORER_CELLS = {"lectaurep": 400, "codes": 400}
"""The same under a pattern."""
VALID = [
    Part("dhsd", "valid", 461, "de-80k.txt"),
    Part("gnhk_words", "valid-lower", 477, "en-80k.txt"),
    Part("stanford", "valid", 83, _ENGLISH),
    Part("poilus", "valid", 50, _FRENCH),
    Part("lectaurep", "valid", 693, _NUMBERS),
    Part("gnhk_words", "valid", 572, _CODES),
    Part("stanford", "valid", 83, _CODES),
    Part("dhsd", "valid", 150),
    Part("gnhk_words", "valid", 300),
    Part("gnhk_lines", "valid", 74),
    Part("lectaurep", "valid", 150),
]
"""No model has seen these writers."""
HELD_OUT = [
    Part("bentham", "train", 70, _ENGLISH),
    Part("bentham", "train", 70, _CODES),
    Part("bundesrat", "train", 50, _CODES),
    Part("bentham", "train", 70),
]
"""The model of the stage `HELD_OUT_STAGE` has seen nothing of these collections."""
HELD_OUT_STAGE = 1
_WORD_SETS = ("dhsd", "gnhk_words", "lectaurep")
_DISTORTION = 0.8
_DAMPING = 20.0
"""Chosen by leaving out one part at a time."""


def with_rescorer(
    model: Model, sources: Sources, names: Sequence[str], data: Path, run: TrainingRun
) -> Model:
    """The model with a new rescorer, which learns only from the named sources."""
    assert isinstance(model.recogniser, LineModel)
    lists = list(rescorer_examples(model, sources, names, data, run))
    untrained = untrained_rescorer(model.alphabet, run.seed)
    rescorer = fit_rescorer(untrained, model.alphabet, lists, run)
    return model.replace(recogniser=model.recogniser.replace(rescorer=rescorer))


def rescorer_examples(
    model: Model, sources: Sources, names: Sequence[str], data: Path, run: TrainingRun
) -> Iterator[NBestExample]:
    """The words are distorted, as the network gets its own training words too right."""
    random = run.random("rivals")

    def drawn(counts: Mapping[str, int], kind: str) -> list[Example]:
        words = [
            word
            for name, count in counts.items()
            if name in names
            for word in islice(_words(sources, name, kind, random), count)
        ]
        return distorted(model.recogniser, words, random, _DISTORTION)

    words, cells = drawn(RESCORER_WORDS, r"\w+|.*[äöüß].*"), drawn(RESCORER_CELLS, r"\S*\d\S*")
    rivals = [*word_list(data, _ENGLISH).entries, *word_list(data, _FRENCH).entries, *place_names()]
    lexicon = lexicon_with((one.text for one in words), rivals)
    for grammar, own in ((lexicon, words), (pattern_of([one.text for one in cells]), cells)):
        reader = NBestReader(model, grammar, run.track)
        yield from nbest_examples(reader.with_inputs(own, "rivals"))


def outcomes(
    parts: Sequence[Part], model: Model, data: Path, run: TrainingRun, cutter: Model | None = None
) -> list[tuple[Part, Outcomes]]:
    """How the model fares on each part. A fast one needs a neural `cutter` of lines into words."""
    found = []
    for part in parts:
        words, grammar = words_of_part(part, cutter or model, data)
        reader = NBestReader(model, grammar, run.track)
        lists = reader(words, part.name)
        found.append((part, outcomes_of(lists, reader, words, run.random(part.name))))
    return found


def with_confidence(model: Model, found: Sequence[tuple[Part, Outcomes]]) -> Model:
    """One confidence for a lexicon, one for a pattern, and one for neither."""

    def fitted(field: str) -> ConfidenceNetwork:
        own = [one for part, one in found if part.field == field]
        features, right, weights = map(np.concatenate, zip(*own, strict=True))
        return fit_confidence(features, right, weights, damping=_DAMPING)

    return model.replace(**{field: fitted(field) for field in {part.field for part, _ in found}})


def uncalibrated(recogniser: Recogniser) -> Model:
    """With the bundled `fast` model's confidence, until it has its own.

    The bigram is flat, as the model of letters will take its place.
    """
    flat = np.zeros((len(recogniser.alphabet) + 1,) * 2, np.float32)
    lender = load_model("fast")
    networks = lender.confidence, lender.free_confidence
    return Model(recogniser, np.array(WEIGHT, np.float32), flat, *networks)


def words_of_part(
    part: Part, model: Model, data: Path
) -> tuple[list[Example], Lexicon | Pattern | None]:
    """What to read, and under which grammar."""
    assert isinstance(model.recogniser, LineModel)
    rows = examples(data, part.name, part.split, model.recogniser.front_end, part.rows)
    if part.grammar is None:
        return list(rows), None
    words = list(rows if part.name in _WORD_SETS else cut_words(model.recogniser, rows))
    if part.field == "pattern_confidence":
        words = [one for one in words if re.fullmatch(part.grammar, one.text)]
        return words, pattern_of([one.text for one in words])
    words = [one for one in words if one.text.isalpha() or part.name == "dhsd"]
    return words, lexicon_with((one.text for one in words), word_list(data, part.grammar).entries)


def _words(
    sources: Sources, name: str, kind: str, random: np.random.Generator
) -> Iterator[Example]:
    while True:
        canvas, text = sources[name](random)
        if re.fullmatch(kind, text):
            yield Example(name, Ink(canvas, np.eye(3), canvas.shape[::-1]), text)
