import itertools

import jax
import numpy as np
import pytest

from hwrjax.grammar.acceptor import count_bigram
from hwrjax.reading.decoding import ctc_table
from hwrjax.search import ctc_steps
from hwrjax.search.ctc_steps import BAND, score_and_align
from hwrjax.search.second_level import AnyString, second_level
from tests import oracles
from tests.factories import random_log_probs
from tests.grammar import enumeration

ALPHABET = "abcd"
BIGRAM = count_bigram(["ab", "abb", "b", "aab", "cd"], ALPHABET)
read_all = jax.jit(jax.vmap(lambda table: second_level(table, AnyString(BIGRAM), count=3)))
by_levels = jax.jit(lambda table: second_level(table, AnyString(BIGRAM, by_levels=True), count=3))


def prior(text):
    symbols = [4, *map(ALPHABET.index, text), 4]
    return sum(BIGRAM[pair] for pair in itertools.pairwise(symbols))


def read_batch(cases):
    """Under vmap. Every batch here has eight tables, so there is one program."""
    tables = jax.tree.map(lambda *arrays: np.stack(arrays), *(table for table, _ in cases))
    batch = jax.device_get(read_all(tables))
    return [jax.tree.map(lambda array, at=at: array[at], batch) for at in range(len(cases))]


def check(found, scores):
    expected = enumeration.ranked(scores, prior)
    enumeration.assert_same(enumeration.listed(found, ALPHABET), expected[:3])
    enumeration.assert_upper_bound_holds(found, ALPHABET, expected)


def test_ctc_strings_are_the_best_of_all_strings():
    cases = [enumeration.ctc_case(seed, ALPHABET) for seed in range(8)]
    for found, (_, scores) in zip(read_batch(cases), cases, strict=True):
        check(found, scores)


@pytest.mark.parametrize("case", [enumeration.ctc_case, enumeration.span_case])
def test_strings_built_by_levels_are_the_best_of_all_strings(case):
    for seed in range(8):
        table, scores = case(seed, ALPHABET)
        check(by_levels(table), scores)


def test_sharp_frames_are_proved_and_flat_ones_are_not():
    settings = itertools.product((0.3, 5), range(4))
    cases = [enumeration.ctc_case(seed, ALPHABET, 6, sharpness) for sharpness, seed in settings]
    proved = []
    for found, (_, scores) in zip(read_batch(cases), cases, strict=True):
        enumeration.assert_upper_bound_holds(found, ALPHABET, enumeration.ranked(scores, prior))
        proved.append(found.best.scores[-1] >= found.trace.upper_bound[0])
    assert sum(proved[:4]) <= 1 and sum(proved[4:]) >= 3


def test_the_band_scores_and_aligns_a_long_string_as_the_whole_trellis_does():
    random, length = np.random.default_rng(0), 2 * BAND + 7
    symbols = random.integers(4, size=128).astype(np.int32)
    log_probs = random_log_probs(random, 3 * length, 5, sharpness=1)
    log_probs[3 * np.arange(length) + 1, symbols[:length] + 1] += 5
    table = ctc_table(log_probs, 0)
    progress = np.minimum((np.arange(len(table.blank)) + 2) // 3, length)
    score, alignment, fit = jax.jit(score_and_align)(table, symbols, length, progress)
    assert score == pytest.approx(oracles.ctc_score(log_probs, symbols[:length]), abs=1e-3)
    whole = jax.jit(ctc_steps.align)(table, symbols, length)
    np.testing.assert_array_equal(alignment[1:], whole[1:])
    np.testing.assert_allclose([alignment.score, fit.sum()], whole.score, atol=1e-3)


def test_the_bigram_is_a_smoothed_distribution():
    np.testing.assert_allclose(np.exp(BIGRAM).sum(1), 1, rtol=1e-5)
    assert BIGRAM[0, 1] > BIGRAM[1, 0] > -np.inf
