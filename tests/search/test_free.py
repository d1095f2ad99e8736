import itertools

import jax
import numpy as np
import pytest
from scipy.special import logsumexp

from hwrjax.first_level.tables import SpanTable
from hwrjax.pipeline.decoding import ctc_table
from hwrjax.search.free import count_bigram, free_pass
from tests import oracles
from tests.factories import random_log_probs

BIGRAM = count_bigram(["ab", "abb", "b", "aab"], "ab")
read_freely = jax.jit(free_pass, static_argnames="count")


def prior(symbols):
    return sum(BIGRAM[pair] for pair in itertools.pairwise([2, *symbols, 2]))


def check(table, scores):
    expected = sorted(
        ((score + prior(string), string) for string, score in scores.items() if string),
        reverse=True,
    )[:5]
    found = jax.device_get(read_freely(table, BIGRAM, count=5))
    np.testing.assert_allclose(found.scores, [score for score, _ in expected], atol=1e-4)
    strings = zip(found.candidates.symbols, found.candidates.lengths, strict=True)
    assert [tuple(row[:length]) for row, length in strings] == [string for _, string in expected]


@pytest.mark.parametrize("seed", range(5))
def test_ctc_strings_are_the_best_of_all_strings(seed):
    log_probs = random_log_probs(np.random.default_rng(seed), 6, 3)
    check(
        ctc_table(log_probs, 0), {k: logsumexp(v) for k, v in oracles.ctc_paths(log_probs).items()}
    )


@pytest.mark.parametrize("seed", range(5))
def test_chunk_strings_are_the_best_of_all_strings(seed):
    scores = np.random.default_rng(seed).normal(-2, 2, (2, 1, 4, 8)).astype(np.float32)
    scores[:, :, 0] = -np.inf
    table = SpanTable(scores, np.zeros((2, 1, 1), np.float32), np.int32(5))
    strings = [
        string for size in range(1, 6) for string in itertools.product(range(2), repeat=size)
    ]
    check(table, {string: oracles.span_score(table, string) for string in strings})


def test_the_bigram_is_a_smoothed_distribution():
    np.testing.assert_allclose(np.exp(BIGRAM).sum(1), 1, rtol=1e-5)
    assert BIGRAM[0, 1] > BIGRAM[1, 0] > -np.inf
