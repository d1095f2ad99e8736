import re

import numpy as np
import pytest
from scipy.special import log_softmax

import hwrjax
from hwrjax.first_level.tables import CtcTable
from hwrjax.formats.images import Picture
from hwrjax.grammar.definitions import Pattern
from hwrjax.reading.finding import Finder
from hwrjax.reading.frames import LineFrames
from hwrjax.reading.spotters import spotter_of
from tests import oracles
from tests.factories import random_log_probs, spoken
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


def test_other_accents_count_for_half():
    log_probs = random_log_probs(np.random.default_rng(0), 64, 5, 1).astype(np.float32)
    # Where one letter changes its accent twice in three frames, the sum is only close.
    log_probs[2] = np.log([0.6, 1e-20, 1e-20, 0.3, 0.1])
    paths = oracles.ctc_paths(log_probs[:5])
    scores = {"".join("aä ,"[s] for s in k): np.logaddexp.reduce(own) for k, own in paths.items()}
    words = spotter_of(["a", "äa", "aa"], "aä ,")
    expected = [
        (share_that_holds(query, scores) + share_that_holds("[aä]" * len(query), scores)) / 2
        for query in words.queries
    ]
    table = CtcTable(log_probs[:, 1:], log_probs[:, 0], np.int32(5))
    np.testing.assert_allclose(words(table).probabilities, expected, rtol=1e-4)


def hits_in(texts, queries, model):
    """For lines that are written beyond doubt, with one pixel a frame."""
    finder = Finder(queries, model, 10)
    for number, text in enumerate(texts):
        log_probs = log_softmax(3 * spoken(text, model.alphabet), axis=1)
        boxes = np.arange(len(log_probs))[:, None, None] * [1, 0, 1, 0] + [0, 0, 1, 1]
        finder.add(LineFrames(str(number), Picture(np.zeros((1, 1))), log_probs, boxes))
    hits = [hit for hit in finder.hits() if hit.probability > 0.01]
    return {(hit.text, int(hit.input)): (round(hit.probability, 2), hit.box) for hit in hits}


def test_sharp_s_and_ligatures_are_found_however_they_are_typed_or_written(neural):
    hits = hits_in(["GRUSS", "Gruß", "cœur"], ["Gruß", "gruss", "coeur"], neural)
    assert {key: chance for key, (chance, _) in hits.items()} == {
        ("Gruß", 0): 1,
        ("Gruß", 1): 1,
        ("gruss", 0): 1,
        ("gruss", 1): 0.5,
        ("coeur", 2): 0.5,
    }


def test_a_broken_word_is_found_on_the_line_where_it_begins(neural):
    lines = ["a win-", "ter, well-", "known in", "to sum=", "=mer", "win-"]
    hits = hits_in(lines, ["winter", "well-known", "into", "summer", "known"], neural)
    assert set(hits) == {("winter", 0), ("well-known", 1), ("summer", 3), ("known", 2)}
    assert hits["winter", 0] == (1, (4, 0, 18, 1))
    assert set(hits_in(lines, Pattern("win[a-z]+"), neural)) == {("winter", 0)}
