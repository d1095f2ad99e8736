import re

import numpy as np
import pytest

import hwrjax
from hwrjax.finding.spotters import spotter_of
from hwrjax.first_level.tables import CtcTable
from hwrjax.grammar.kinds import Pattern
from tests.factories import spoken
from tests.grammar import enumeration

ALPHABET = "ab ,"


def share_that_holds(regex, scores):
    whole = re.compile(rf"(?<!\w)(?:{regex})(?!\w)")
    return sum(np.exp(score) for text, score in scores.items() if whole.search(text))


@pytest.mark.parametrize("seed", range(4))
def test_a_probability_is_the_sum_over_all_readings_that_hold_the_query(seed):
    table, scores = enumeration.ctc_case(seed, ALPHABET, frames=6, sharpness=1)
    words = spotter_of(["a", "aa", "ab", "bab", "a b"], ALPHABET)
    expected = [share_that_holds(query, scores) for query in words.queries]
    np.testing.assert_allclose(words(table).probabilities, expected, rtol=1e-4)
    for regex in ("a+", "ab?|b,b", "a( a)+"):
        chances, (text,), _, _ = spotter_of(Pattern(regex), ALPHABET)(table)
        assert chances[0] == pytest.approx(share_that_holds(regex, scores), rel=1e-4)
        assert re.fullmatch(regex, text)


def test_a_word_is_placed_between_its_gaps_in_any_case_and_never_inside_another():
    alphabet = "abAB ,"
    log_probs = 3 * spoken("bab Abb, a", alphabet).astype(np.float32)
    table = CtcTable(log_probs[:, 1:], log_probs[:, 0], np.int32(30))
    for query in ("aBB", Pattern("[aA]b+")):
        chances, _, begins, ends = spotter_of(query, alphabet)(table)
        assert (chances[0], begins[0], ends[0]) == (pytest.approx(1, abs=1e-3), 10, 21)
    assert spotter_of("ab", alphabet)(table).probabilities[0] < 1e-3


def test_a_query_that_cannot_be_looked_for_is_named():
    with pytest.warns(hwrjax.HwrjaxWarning, match="'ж'"):
        assert spotter_of(["ж", "a"], ALPHABET).queries == ["a"]
    for queries in ("ж", " ", [], 7, Pattern("{lexicon}", hwrjax.load_lexicon(["a"]))):
        with pytest.raises(hwrjax.HwrjaxError):
            spotter_of(queries, ALPHABET)
