"""A word's confidence comes from its own frames."""

import numpy as np
import pytest

from hwrjax import Hypothesis
from hwrjax.models.model_files import general_calibrator
from hwrjax.reading.hypotheses import with_words, word_evidence
from hwrjax.rescoring.confidence import ink_features
from hwrjax.search.candidates import Alignment, Candidates
from tests.factories import spoken

ALPHABET, TEXT, WORDS = "abc ", "abababab ab aba", [(0, 8), (9, 11), (12, 15)]
ink_confidences = general_calibrator().word_by_ink


def evidence(posteriors):
    symbols = np.array([ALPHABET.index(char) for char in TEXT])
    return ink_features(posteriors, symbols, 3 * np.arange(len(TEXT)), WORDS)


def with_doubt(frame, shares):
    posteriors = np.exp(spoken(TEXT, ALPHABET))
    posteriors[frame] = shares
    return evidence(posteriors)


@pytest.mark.parametrize(
    ("frame", "shares"),
    [(27, [0, 0.55, 0, 0.45, 0]), (28, [0.55, 0, 0, 0.45, 0]), (27, [0.45, 0.55, 0, 0, 0])],
    ids=["another letter", "one more", "one less"],
)
def test_the_short_word_with_the_doubt_ranks_below_the_long_ones(frame, shares):
    first, doubted, last = ink_confidences(with_doubt(frame, shares))
    assert 1 - doubted > 2 * (1 - min(first, last)) and min(first, last) > 0.8


def test_a_letter_that_is_spread_over_two_frames_is_not_in_doubt():
    posteriors = np.exp(spoken(TEXT, ALPHABET))
    posteriors[27:29] = posteriors[27:29].mean(0)
    assert ink_confidences(evidence(posteriors)).min() > 0.8


def test_of_two_words_with_like_ink_the_one_that_is_no_word_is_doubted(neural):
    text, alphabet = "their thcir", neural.alphabet
    symbols = np.array([[alphabet.index(char) for char in text]])
    begins = 3 * np.arange(len(text))[None]
    candidates = Candidates(symbols, np.array([len(text)]), Alignment(0, begins, begins + 1, 0))
    posteriors = 0.9 * np.exp(spoken(text, alphabet)) + 0.1 / (len(alphabet) + 1)
    by_ink, by_both = (
        network(word_evidence(posteriors, candidates, 0, alphabet, neural.letters))
        for network in (ink_confidences, general_calibrator().word_by_spelling)
    )
    assert by_ink[0] == pytest.approx(by_ink[1], abs=0.02) and by_both[0] > 2 * by_both[1]


def test_under_a_list_the_words_share_the_doubt_of_the_entry():
    entry = Hypothesis(text=TEXT, score=0.0, confidence=0.7)
    words = with_words(
        entry, ink_confidences(with_doubt(27, [0, 0.5, 0, 0.5, 0])), constrained=True
    ).words
    confidences = [word.confidence for word in words]
    assert np.prod(confidences) == pytest.approx(0.7) and np.argmin(confidences) == 1
