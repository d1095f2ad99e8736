import jax
import numpy as np
import optax
import pytest
from scipy.special import logsumexp

from hwrjax.lexicon.spelling import encode, encode_all
from hwrjax.lexicon.tree import build_trees
from hwrjax.reading.decoding import ctc_table
from hwrjax.search import ctc_steps
from tests import oracles
from tests.factories import first_pass, random_log_probs, random_words

ALPHABET = "abc"
WORDS = random_words(np.random.default_rng(0), 60, 6, ALPHABET)
TREE = build_trees(WORDS, ALPHABET, backward=True)[0]
score_each = jax.jit(jax.vmap(ctc_steps.score, (None, 0, 0)))


@pytest.mark.parametrize("method", ["certified", "exhaustive"])
@pytest.mark.parametrize("frames", range(6))
def test_scores_and_best_paths_are_those_of_enumeration(frames, method):
    log_probs = random_log_probs(np.random.default_rng(frames), frames, 4)
    paths = oracles.ctc_paths(log_probs)
    own = [paths.get(tuple(encode(word, ALPHABET)), [-np.inf]) for word in WORDS]
    rows, scores = oracles.n_best([logsumexp(one) for one in own], 10)
    found = jax.device_get(first_pass(ctc_table(log_probs, 0), TREE, count=10, method=method))
    assert found.rows.tolist() == rows
    np.testing.assert_allclose(found.scores, scores, atol=1e-4)

    for place, row in enumerate(row for row in rows if row >= 0):
        labels = np.zeros(frames, int)
        _, begins, ends, _ = jax.tree.map(
            lambda x, place=place: x[place], found.candidates.alignments
        )
        for symbol, begin, end in zip(encode(WORDS[row], ALPHABET), begins, ends, strict=False):
            labels[begin:end] = symbol + 1
        assert log_probs[np.arange(frames), labels].sum() == pytest.approx(max(own[row]), abs=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_scores_match_optax(seed):
    log_probs = random_log_probs(np.random.default_rng(seed), 30, 4)
    symbols, lengths = encode_all(WORDS, ALPHABET)
    padding = 1.0 * (np.arange(symbols.shape[1]) >= lengths[:, None])
    logits = np.broadcast_to(log_probs, (len(WORDS), 30, 4))
    expected = -np.asarray(optax.ctc_loss(logits, np.zeros(logits.shape[:2]), symbols + 1, padding))
    table = ctc_table(log_probs, 0)
    np.testing.assert_allclose(score_each(table, symbols, lengths), expected, rtol=1e-5, atol=1e-4)
    found = first_pass(table, TREE, count=10, method="certified")
    np.testing.assert_allclose(found.scores, np.sort(expected)[::-1][:10], rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("sharpness", [8, 15, 25, 40, 400])
def test_likelihoods_around_and_far_below_the_range_of_float32(sharpness):
    log_probs = random_log_probs(np.random.default_rng(4), 32, 4, sharpness)
    rows, scores = oracles.n_best(
        [oracles.ctc_score(log_probs, encode(w, ALPHABET)) for w in WORDS], 10
    )
    for method in ("certified", "exhaustive"):
        found = first_pass(ctc_table(log_probs, 0), TREE, count=10, method=method)
        assert found.rows.tolist() == rows
        np.testing.assert_allclose(found.scores, scores, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("unlikely", ["symbol", "blank"])
def test_one_frame_below_the_range_of_float32_loses_no_entry(unlikely):
    """The best entry pays -100 in one frame, and its rivals pay more in several."""
    log_probs = np.full((3, 4), -60.0)
    log_probs[:, 0] = 0
    log_probs[:, 1] = -100
    words = ["a", "bc"]
    if unlikely == "blank":
        log_probs = np.array([[-200, 0, -200, -60], [-100, 0, -60, -200], [-200, 0, -200, -200]])
        words = ["aa", "cba"]
    tree = build_trees(words, ALPHABET, backward=True)[0]
    expected = [oracles.ctc_score(log_probs, encode(word, ALPHABET)) for word in words]
    assert expected[0] > expected[1] > -140
    found = first_pass(ctc_table(log_probs, 0), tree, count=1, method="exhaustive")
    assert (found.rows[0], found.scores[0]) == (0, pytest.approx(expected[0], abs=1e-3))


@pytest.mark.parametrize(("classes", "double"), [(300, True), (5000, False)])
def test_any_number_of_classes_and_any_sharpness_in_both_precisions(classes, double):
    random = np.random.default_rng(classes)
    alphabet = "".join(chr(0x4E00 + index) for index in range(classes - 1))
    words = [*random_words(random, 150, 4, alphabet[::33]), *alphabet[1::33]]
    tree = build_trees(words, alphabet)[0]
    for sharpness in (0.01, 3, 30, 300):
        log_probs = random_log_probs(random, 8, classes, sharpness)
        rows, scores = oracles.n_best(
            [oracles.ctc_score(log_probs, encode(word, alphabet)) for word in words], 2
        )
        with jax.enable_x64(double):
            found = first_pass(ctc_table(log_probs, 0), tree, count=2, method="certified")
        np.testing.assert_allclose(found.scores, scores, rtol=1e-5)
        assert sharpness < 1 or found.rows.tolist() == rows
