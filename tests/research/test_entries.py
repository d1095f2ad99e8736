"""Entries with several spellings, tokens, and priors that are traced."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp, softmax

from hwrjax import research
from tests import oracles
from tests.factories import ALPHABET, random_log_probs, random_spans, random_words, spoken

WORDS = random_words(np.random.default_rng(0), 60, 4)
SYMBOLS = [list(map(ALPHABET.index, word)) for word in WORDS]
OWNED = [sorted({(7 * row + 11 * n * n) % 60 for n in range(1 + row % 3)}) for row in range(40)]
ENTRIES = {f"entry {row}": [WORDS[at] for at in own] for row, own in enumerate(OWNED)}


@pytest.mark.parametrize(
    ("kind", "method"), [("ctc", "auto"), ("ctc", "exhaustive"), ("spans", "auto")]
)
@settings(max_examples=20)
@given(seed=st.integers(0, 2**31), sharpness=st.sampled_from([0.01, 0.3, 3]))
def test_an_entry_scores_the_sum_of_its_spellings(kind, method, seed, sharpness):
    random = np.random.default_rng(seed)
    matrix, priors = random_log_probs(random, 6, 7, sharpness), random.normal(0, 0.1, len(OWNED))
    table = research.ctc_table(matrix) if kind == "ctc" else random_spans(random, 6, 8, sharpness)
    own = np.array(
        [
            oracles.ctc_score(matrix, x) if kind == "ctc" else oracles.span_score(table, x)
            for x in SYMBOLS
        ]
    )
    rows, scores = oracles.n_best(priors + [logsumexp(own[at]) for at in OWNED], 2)
    found = research.search(
        table, research.lexical_tree(ENTRIES, ALPHABET, priors), count=2, method=method
    )
    assert found.rows.tolist() == rows
    np.testing.assert_allclose(found.scores, scores, atol=1e-4)
    best = OWNED[rows[0]][own[OWNED[rows[0]]].argmax()]
    assert found.symbols[0, : found.lengths[0]].tolist() == SYMBOLS[best]


def test_pronunciations_in_tokens():
    phones = ["R", "IY", "EH", "D"]
    read, red = ["R", "IY", "D"], ["R", "EH", "D"]
    tree = research.lexical_tree({"read": [read, red], "red": [red], "ear": [read[1::-1]]}, phones)
    table = research.ctc_table(spoken("acd", "abcd"))
    found = research.search(table, tree, count=2)
    assert found.rows.tolist() == [0, 1] and found.scores[0] > found.scores[1] > -0.1
    assert research.encode([red], phones)[0][0, :3].tolist() == [0, 2, 3]
    shown = research.character_posteriors(table, found)
    np.testing.assert_allclose(shown[0, :4], [0.9987] * 3 + [0], atol=1e-4)


@pytest.mark.parametrize("method", ["certified", "exhaustive"])
def test_traced_priors_steer_the_search_and_have_a_gradient(method):
    random, tree = np.random.default_rng(1), research.lexical_tree(WORDS, ALPHABET)
    matrix = random_log_probs(random, 8, 7)
    table, own = research.ctc_table(matrix), [oracles.ctc_score(matrix, x) for x in SYMBOLS]

    @jax.jit
    def step(tree, priors):
        def loss(priors):
            return research.lexicon_loss(table, research.lexical_tree(WORDS, ALPHABET, priors), 3)

        weighted = research.with_priors(tree, priors)
        return research.search(table, weighted, count=3, method=method).rows, jax.grad(loss)(priors)

    for priors in np.float32(random.normal(0, 8, (5, len(WORDS)))):
        rows, gradient = step(tree, priors)
        assert rows.tolist() == oracles.n_best(priors + own, 3)[0]
        np.testing.assert_allclose(gradient, softmax(priors + own) - np.eye(60)[3], atol=1e-4)
