import functools
import math
import re

import numpy as np
import pytest

import hwrjax
from experiments.spelling import count_letters
from hwrjax.grammar.letter_model import (
    LETTERS,
    STEP,
    LetterAcceptor,
    letter_gains,
    letters_of,
    with_language_of,
)
from hwrjax.reading.hypotheses import spelling_of
from hwrjax.recognize import graph_of
from tests.grammar import enumeration

ALPHABET = "abÄ 1"
LANGUAGES = ({"ab": 9, "abab": 3, "a": 2}, {"bba": 5, "b": 4, "aab": 1})


@functools.cache
def model():
    return count_letters(LANGUAGES, size=12)


def prior(text):
    """Word by word under each language, and then their mixture with no language."""
    odds = np.zeros(len(LANGUAGES))
    for word in re.findall("[ab]+", text.replace("Ä", "a")):
        context = 0
        for letter in map(LETTERS.index, word + " "):
            odds += model().usual - STEP * model().costs[context, letter]
            context = model().contexts[context, letter]
    return float(model().scale) * math.log((np.exp(odds).sum() + 1) / 3)


def test_each_language_sums_to_one_after_every_context_and_prefers_its_own_words():
    chances = np.exp(-STEP * model().costs)
    np.testing.assert_allclose(chances.sum(1), 1, atol=0.04)
    a, b = map(LETTERS.index, "ab")
    assert chances[0, a, 0] > 0.6 and chances[0, b, 1] > 0.6
    after_b, after_ab = model().contexts[0, b], model().contexts[model().contexts[0, a], b]
    assert after_b != after_ab and chances[after_ab, 0, 0] > 0.6


@pytest.mark.parametrize("text", ["ab", "bÄ1 a", "1 abab  b", "1", ""])
def test_the_gains_on_the_host_add_up_to_the_prior(text):
    gains = letter_gains(model(), letters_of(ALPHABET)[list(map(ALPHABET.index, text))])
    odds = (np.exp(gains.sum(0)).sum() + 1) / 3
    assert model().scale * math.log(odds) == pytest.approx(prior(text))


def test_a_collections_own_language_favours_its_words_and_leaves_the_others(neural):
    grown = with_language_of(neural.letters, "the Rhododendra of Sikkim, 1849. " * 5)
    np.testing.assert_array_equal(grown.costs[..., :-1], neural.letters.costs)
    np.testing.assert_allclose(np.exp(-STEP * grown.costs[..., -1]).sum(1), 1, atol=0.05)
    own, other = (letter_gains(grown, letters_of(word)).sum(0) for word in ("Sikkim", "would"))
    assert own[-1] > own[:-1].max() + 5
    assert other[-1] == pytest.approx(other[0], abs=2.5) and other[0] > other[1:-1].max() + 2.5


def test_every_score_is_exact_and_the_upper_bound_holds():
    for seed in range(6):
        table, scores = enumeration.ctc_case(seed, ALPHABET, frames=4)
        found = enumeration.search(table, LetterAcceptor(model(), letters_of(ALPHABET)))
        expected = enumeration.ranked(scores, prior)
        enumeration.assert_upper_bound_holds(found, ALPHABET, expected)
        enumeration.assert_same(enumeration.listed(found, ALPHABET)[:1], expected[:1])


@pytest.mark.parametrize(
    ("written", "doubt", "read"),
    [
        ("he said that", ("i", "r", 0.4), "he said that"),
        ("je vous aime", ("u", "n", 0.4), "je vous aime"),
        ("he sard that", ("r", "i", 0.999), "he sard that"),
        ("XQZ7 KWV", ("Q", "O", 0.7), "XQZ7 KWV"),
        ("Szczebrzeszyn", ("b", "h", 0.7), "Szczebrzeszyn"),
    ],
)
def test_the_bundled_spelling_settles_doubts_and_leaves_clear_ink_and_codes(
    neural, written, doubt, read
):
    chances = np.full((128, len(neural.alphabet) + 1), 1e-8)
    chances[:, 0] = 1
    for frame, char in zip(range(1, 128, 3), written, strict=False):
        own = {char: 1} if char != doubt[0] else {char: doubt[2], doubt[1]: 1 - doubt[2]}
        chances[frame, [0, *(1 + neural.alphabet.index(c) for c in own)]] = 1e-8, *own.values()
    logs = np.log(chances, dtype=np.float32)
    table = hwrjax.research.ctc_table(logs, np.int32(3 * len(written)))
    found = enumeration.search(table, graph_of(neural, None))
    assert spelling_of(found.best.candidates, 0, neural.alphabet) == read
