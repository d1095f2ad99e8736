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
from hwrjax import (
    Model,
    RunningText,
    common_words,
    load_language_model,
)
from hwrjax.formats.causal_models import DEFAULTS
from hwrjax.formats.word_lists import place_names
from hwrjax.grammar.definitions import Grammar
from hwrjax.image.ink import Ink
from hwrjax.models.line_model import LineModel
from hwrjax.models.model import Recogniser
from hwrjax.rescoring.calibrator import Calibrator, ConfidenceNetwork, Subject
from hwrjax.rescoring.confidence import INK_FEATURES
from hwrjax.training.calibration import labelled_outcomes
from hwrjax.training.examples import Example
from hwrjax.training.fit_confidence import Outcomes, fit_confidence, joined
from hwrjax.training.fit_rescorer import (
    WEIGHT,
    NBestExample,
    fit_rescorer,
    nbest_examples,
    untrained_rescorer,
)
from hwrjax.training.nbest_lists import (
    NBestReader,
    distorted,
    lexicon_with,
    pattern_of,
)
from hwrjax.training.run import TrainingRun


class Part(NamedTuple):
    """Up to `rows` rows of a split, and the grammar that they are read under.

    A list has its lexicon's file, running text its language, and a pattern a regular expression
    that picks the words to read. For a list or a pattern, lines are cut into words. A
    pattern that `is_tight` allows few characters, as that of a real code does.
    """

    name: str
    split: str
    rows: int
    subject: Subject = Subject.STRING
    grammar: str = ""
    is_tight: bool = False


_ENGLISH, _FRENCH = "en-counts.tsv", "fr-counts.tsv"
_NUMBERS, _CODES = r"[\d ./,-]+", r"[A-Za-z\d]{1,5}"
RESCORER_WORDS = {"dhsd": 900, "gnhk_words": 1500, "words": 2200, "stitched": 800, "foreign": 1500}
"""How many training words of each source teach the rescorer, with their rivals in a list."""
RESCORER_CELLS = {"lectaurep": 400, "codes": 400}
"""The same under a pattern."""
_LIST, _PATTERN = Subject.ENTRY, Subject.MATCH
VALID = [
    Part("dhsd", "valid", 461, _LIST, "de-80k.txt"),
    Part("gnhk_words", "valid-lower", 477, _LIST, "en-80k.txt"),
    Part("stanford", "valid", 83, _LIST, _ENGLISH),
    Part("poilus", "valid", 50, _LIST, _FRENCH),
    Part("lectaurep", "valid", 693, _PATTERN, _NUMBERS),
    Part("parish_numbers", "valid", 215, _PATTERN, _NUMBERS),
    Part("gnhk_words", "valid", 572, _PATTERN, _CODES),
    Part("stanford", "valid", 83, _PATTERN, _CODES),
    Part("gnhk_words", "valid", 572, _PATTERN, _CODES, is_tight=True),
    Part("stanford", "valid", 83, _PATTERN, _CODES, is_tight=True),
    Part("poilus", "valid", 100, _PATTERN, _CODES, is_tight=True),
    Part("dhsd", "valid", 150),
    Part("gnhk_words", "valid", 300),
    Part("gnhk_lines", "valid", 74),
    Part("stanford", "valid", 83),
    Part("poilus", "valid", 100),
    Part("lectaurep", "valid", 150),
    Part("gnhk_lines", "valid", 74, Subject.WORD_IN_TEXT, "en"),
    Part("stanford", "valid", 83, Subject.WORD_IN_TEXT, "en"),
    Part("poilus", "valid", 100, Subject.WORD_IN_TEXT, "fr"),
    Part("cremma19", "valid", 60, Subject.WORD_IN_TEXT, "fr"),
    Part("gnhk_lines", "valid", 74, Subject.WORD_IN_SENTENCE, "en"),
    Part("stanford", "valid", 83, Subject.WORD_IN_SENTENCE, "en"),
    Part("bentham", "valid", 60, Subject.WORD_IN_SENTENCE, "en"),
]
"""No model has seen these writers."""
HELD_OUT = [
    Part("fondue18", "train", 50, _LIST, _FRENCH),
    Part("cremma17", "train", 40, _LIST, _FRENCH),
    Part("cremma17", "train", 60, _PATTERN, _CODES),
    Part("fondue18", "train", 60),
]
"""The model of the stage `HELD_OUT_STAGE` has seen nothing of these collections."""
HELD_OUT_STAGE = 3
Found = list[tuple[Subject, Outcomes]]
_WORD_SETS = ("dhsd", "gnhk_words", "lectaurep", "parish_numbers")
_DISTORTION, _TIGHT = 0.8, 12
_DAMPING, _TELLING_FEATURES = 20.0, (0, 13, 14, 16, 17, 18, 19)
"""The others say less of an unseen collection. Chosen by leaving out one part at a time."""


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
) -> Found:
    """How the model fares on each part. A fast one needs a neural `cutter` of lines into words."""
    found: Found = []
    for part in parts:
        words, grammar = words_of_part(part, cutter or model, data)
        for own, allowed in _under_tight_patterns(words) if part.is_tight else [(words, grammar)]:
            reader = NBestReader(model, allowed, run.track)
            found += labelled_outcomes(reader, own, run.random(part.name))
    return found


def _under_tight_patterns(words: Sequence[Example]) -> Iterator[tuple[list[Example], Grammar]]:
    """Groups that share few characters. Now and then one word breaks its group's pattern."""
    groups: list[list[Example]] = []
    for word in words:
        sizes = [len({*word.text, *"".join(x.text for x in group)}) for group in groups]
        if min(sizes, default=np.inf) > _TIGHT:
            groups.append([word])
        else:
            groups[np.argmin(sizes)].append(word)
    for at, group in enumerate(groups):
        yield group + groups[at - 1][: at % 4 == 1], pattern_of([one.text for one in group])


def with_confidence(model: Model, found: Found) -> Model:
    """With a new calibrator."""

    def fitted(subject: Subject) -> ConfidenceNetwork:
        own = joined([one for name, one in found if name == subject])
        if subject == Subject.WORD_BY_INK:
            own = own._replace(features=own.features[:, :INK_FEATURES])
        damping = np.ones(own.features.shape[1])
        if subject in (_LIST, _PATTERN, Subject.STRING):
            damping[~np.isin(np.arange(len(damping)), _TELLING_FEATURES)] = _DAMPING
        return fit_confidence(own, damping=damping, bounded=False)

    return model.replace(calibrator=Calibrator(*map(fitted, Subject)))


def uncalibrated(recogniser: Recogniser) -> Model:
    """The bigram is flat, as the model of letters will take its place."""
    flat = np.zeros((len(recogniser.alphabet) + 1,) * 2, np.float32)
    return Model(recogniser, np.array(WEIGHT, np.float32), flat)


def words_of_part(part: Part, model: Model, data: Path) -> tuple[list[Example], Grammar]:
    """What to read, and under which grammar."""
    assert isinstance(model.recogniser, LineModel)
    rows = examples(data, part.name, part.split, model.recogniser.front_end, part.rows)
    if part.subject == Subject.STRING:
        return list(rows), None
    if part.subject not in (_LIST, _PATTERN):
        is_causal = part.subject == Subject.WORD_IN_SENTENCE
        causal = load_language_model(DEFAULTS[part.grammar]) if is_causal else None
        return list(rows), RunningText(common_words(part.grammar), causal)
    words = list(rows if part.name in _WORD_SETS else cut_words(model.recogniser, rows))
    if part.subject == _PATTERN:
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
