"""The pure functions give a clear error or an honest infinity, however they are called."""

import chex
import jax
import numpy as np
import pytest

from hwrjax import HwrjaxError, research
from tests.factories import ALPHABET, random_log_probs, random_spans

RANDOM = np.random.default_rng(0)
LOG_PROBS = random_log_probs(RANDOM, 10, len(ALPHABET) + 1).astype("f4")
TABLES = research.ctc_table(LOG_PROBS, 6), random_spans(RANDOM, 4)


class TestSymbolsOutsideTheTable(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_they_score_minus_infinity_unless_they_are_padding(self):
        def scores(table, symbols, length):
            summed = research.log_likelihood(table, symbols, length)
            return summed, research.align(table, symbols, length).score

        scores = self.variant(scores)
        for table in TABLES:
            plain = scores(table, np.array([0, 1, 2]), 2)
            assert np.isfinite(plain).all() and scores(table, np.array([0, 1, 50]), 2) == plain
            for last, length in ((len(ALPHABET), 3), (-1, 3), (2, 4), (2, -1)):
                assert scores(table, np.array([0, 1, last]), length) == (-np.inf, -np.inf)


@pytest.mark.parametrize("filling", [np.nan, np.inf, -np.inf])
def test_what_the_padding_holds_changes_neither_value_nor_gradient(filling):
    def likelihood(log_probs):
        return research.log_likelihood(research.ctc_table(log_probs, 6), np.array([0, 1, 2]))

    spoiled = np.where(np.arange(10)[:, None] < 6, LOG_PROBS, filling)
    ours, plain = map(jax.value_and_grad(likelihood), (spoiled, LOG_PROBS))
    chex.assert_trees_all_equal(ours, plain)
    assert not ours[1][6:].any() and ours[1].sum() == pytest.approx(6, rel=1e-4)


@pytest.mark.parametrize(
    ("table", "symbols", "cause"),
    [
        (TABLES[0], np.zeros((2, 3), int), "one string of integers"),
        (TABLES[0], np.zeros(3), "one string of integers"),
        (TABLES[0].replace(blank=np.zeros(3)), np.zeros(3, int), "blank has the shape"),
        (TABLES[1].replace(transitions=np.zeros((2, 2))), np.zeros(3, int), "transitions have"),
    ],
    ids=["batch", "floats", "blank", "transitions"],
)
def test_a_wrong_shape_is_named(table, symbols, cause):
    with pytest.raises(HwrjaxError, match=cause):
        research.log_likelihood(table, symbols)


def test_other_words_and_lengths_need_no_new_trace():
    search = jax.jit(chex.assert_max_traces(lambda *both: research.search(*both).rows, n=1))
    for words, length in ((["ab", "ba"], 6), (["Ab", "b a", "B"], 9)):
        tree = research.lexical_tree(words, ALPHABET)
        assert search(research.ctc_table(LOG_PROBS, length), tree)[0] in range(len(words))
