import numpy as np
import pytest

import hwrjax
from experiments.alphabets import LATIN
from hwrjax.formats.word_lists import place_names
from hwrjax.grammar.letter_model import language_of_vocabulary
from hwrjax.lexicon.shards import shard_lexicon
from hwrjax.rescoring.ranking import spelling_scores
from hwrjax.search.candidates import Candidates
from tests.factories import printed
from tests.grammar.test_letter_model import ALPHABET, model, prior


def test_scores_follow_the_plain_sum_over_words_whatever_the_padding():
    random = np.random.default_rng(0)
    symbols, lengths = random.integers(len(ALPHABET), size=(40, 7)), random.integers(8, size=40)
    texts = ["".join(ALPHABET[x] for x in row[:n]) for row, n in zip(symbols, lengths, strict=True)]
    scores = spelling_scores(
        model(), ALPHABET, Candidates(symbols, lengths, None), np.ones(model().costs.shape[2], bool)
    )
    np.testing.assert_allclose(scores, [1.5 * prior(text) for text in texts], atol=1e-4)


@pytest.mark.parametrize(
    ("entries", "weighed"),
    [
        (["there", "thore"], True),
        ({"there": 1, "thore": 1}, False),
        (["THERE", "THORE"], False),
        (["the 12", "tho 12"], False),
    ],
    ids=["words", "counted", "capitals", "codes"],
)
def test_only_a_list_of_words_with_no_counts_is_weighed_by_spelling(entries, weighed):
    shard = shard_lexicon(hwrjax.load_lexicon(entries), LATIN).shards[0]
    assert shard.uncounted_words == weighed


def test_the_usual_spelling_gains_unless_counts_say_otherwise(neural):
    def lead(entries):
        reading = hwrjax.read([printed("there")], neural, hwrjax.load_lexicon(entries), top=2)[0]
        assert reading.text == "there"
        return reading.hypotheses[0].score - reading.hypotheses[1].score

    english = ["there", "thore", *hwrjax.common_words("en").entries[:500]]
    assert lead(english) > 1 + lead(dict.fromkeys(english, 1))
    assert lead(english[:2]) == pytest.approx(lead(dict.fromkeys(english[:2], 1)), abs=0.01)


@pytest.mark.parametrize(
    ("code", "language"), [("en", 0), ("fr", 1), ("de", 2), ("pl", 3), ("es", 4)]
)
def test_a_vocabulary_is_weighed_by_its_own_language_alone(neural, code, language):
    entries = hwrjax.common_words(code).entries[:20_000]
    assert np.flatnonzero(language_of_vocabulary(neural.letters, entries)).tolist() == [language]


def test_a_list_of_names_is_weighed_by_no_language(neural):
    assert not language_of_vocabulary(neural.letters, place_names()).any()
