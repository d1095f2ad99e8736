"""Count how Europe's languages are spelled, for reading with no lexicon."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
from wordfreq import get_frequency_dict

from hwrjax.grammar.letter_model import LETTERS, WORD_START, LetterModel, costs_of, letters_of

_CONTEXTS, _LONGEST = 24_000, 6
_USUAL, _SCALE = 3.0, 0.65
"""Chosen on the validation lines of ten sets."""
_DAMPING = 0.8
"""The power of a word's count. A few collections repeat their formulas very often."""
_LISTED = 0.15
"""The dictionary's weight, as a share of the texts'."""
_SMOOTHING = 3.0


class Language(NamedTuple):
    """The sets that have its transcriptions, and its files below a Debian system's /usr/share."""

    sets: tuple[str, ...]
    prose: tuple[str, ...]
    dictionary: str


_ENGLISH = "literature people science wisdom work education food law art politics love pets sports"
LANGUAGES = (
    Language(
        ("gnhk_lines", "stanford", "bentham", "american_letters"),
        tuple(_ENGLISH.split()),
        "american-english",
    ),
    Language(
        ("poilus", "cremma19", "cremma20", "peraire", "celestine", "timeus", "lectaurep"),
        (),
        "french",
    ),
    Language(("bundesrat", "dhsd"), ("de/zitate",), "ngerman"),
)
FAMILIES = ("pl cs sk sl sh", "es it pt ca ro nl sv da nb is fi hu tr lt lv")
"""Languages of wordfreq that share one model, which the start of a word steers to the right one."""
_FAMILY_WORDS, _FAMILY_SAY = 600_000, 0.6
"""The size of the text that a family counts as, and its say in which contexts are kept."""


def letter_model(texts_of: Callable[[str], list[str]], share: Path) -> LetterModel:
    """From the training texts of each set, and from prose and dictionaries."""
    known = [
        word_counts(one, [text for name in one.sets for text in texts_of(name)], share)
        for one in LANGUAGES
    ]
    others = [family_counts(codes.split()) for codes in FAMILIES]
    return count_letters(known + others, says=[1.0] * len(known) + [_FAMILY_SAY] * len(others))


def family_counts(codes: Sequence[str]) -> Counter[str]:
    """The weight of each word of some languages, spelled in `LETTERS`."""
    weights = Counter[str]()
    for code in codes:
        common = list(islice(get_frequency_dict(code).items(), 100_000 // len(codes)))
        scale = _FAMILY_WORDS / len(codes) / sum(x**_DAMPING for _, x in common)
        for text, frequency in common:
            weights.update(dict.fromkeys(_words([text]), scale * frequency**_DAMPING))
    return weights


def word_counts(language: Language, texts: Iterable[str], share: Path) -> Counter[str]:
    """The weight of each word, spelled in `LETTERS`."""
    prose = [(share / "games/fortunes" / name).read_text("utf-8") for name in language.prose]
    counts = {word: n**_DAMPING for word, n in Counter(_words([*texts, *prose])).items()}
    listed = set(_words([(share / "dict" / language.dictionary).read_text("utf-8")]))
    weights = Counter(dict.fromkeys(sorted(listed), _LISTED * sum(counts.values()) / len(listed)))
    weights.update(counts)
    return weights  # type: ignore[return-value]


def count_letters(
    languages: Sequence[Mapping[str, float]], size: int = _CONTEXTS, says: Sequence[float] = ()
) -> LetterModel:
    """The `size` commonest contexts. Each leans on the next shorter (Witten and Bell, 1991)."""
    grams = [_grams(words) for words in languages]
    shares = Counter[str]()
    for own, say in zip(grams, says or [1.0] * len(grams), strict=True):
        total = own[""] / say
        shares.update({gram: n / total for gram, n in own.items() if " " not in gram[1:]})
    # No part of a context is rarer than the whole, so its parts are kept too.
    ranked = sorted(shares, key=lambda gram: (-round(shares[gram], 12), len(gram), gram))
    kept = [gram for gram in ranked if 0 < len(gram) <= _LONGEST and gram != " "][: size - 2]
    contexts = [" ", "", *sorted(kept, key=len)]
    numbers = {context: number for number, context in enumerate(contexts)}
    assert numbers[" "] == WORD_START

    def longest_end(text: str) -> int:
        return next(numbers[text[at:]] for at in range(len(text) + 1) if text[at:] in numbers)

    chances = np.empty((len(contexts), len(LETTERS), len(grams)))
    for context in sorted(contexts, key=len):
        counts = np.array([[own.get(context + x, 0) for own in grams] for x in LETTERS], float)
        shorter = chances[longest_end(context[1:])] if context else 1 / len(LETTERS)
        kinds = _SMOOTHING * (np.minimum(counts, 1).sum(0) + 0.1)
        chances[numbers[context]] = (counts + kinds * shorter) / (counts.sum(0) + kinds)
    after = [[WORD_START, *(longest_end(one + x) for x in LETTERS[1:])] for one in contexts]
    costs = costs_of(chances)
    return LetterModel(np.array(after, np.uint16), costs, np.float32(_USUAL), np.float32(_SCALE))


def _words(texts: Sequence[str]) -> list[str]:
    text = " ".join(texts)
    chars = "".join(sorted(set(text)))
    return text.translate(
        str.maketrans(chars, "".join(LETTERS[x] for x in letters_of(chars)))
    ).split()


def _grams(words: Mapping[str, float]) -> dict[str, float]:
    """The weight of each run of letters, with a space for either end of a word."""
    grams: dict[str, float] = {}
    for word, weight in words.items():
        text = f" {word} "
        for end in range(2, len(text) + 1):
            for start in range(max(0, end - _LONGEST - 1), end + 1):
                grams[text[start:end]] = grams.get(text[start:end], 0) + weight
    return grams
