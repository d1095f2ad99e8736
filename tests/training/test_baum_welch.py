import jax
import numpy as np
import pytest
from scipy.special import logsumexp, softmax

from hwrjax.ops.shapes import stack_padded
from hwrjax.training.baum_welch import expected_counts, fit_hmms, label
from hwrjax.training.forced import outliers
from hwrjax.training.run import TrainingRun
from tests import oracles
from tests.factories import ALPHABET, random_hmms


@pytest.mark.parametrize("seed", range(3))
def test_counts_are_the_expectation_over_every_path(seed):
    random = np.random.default_rng(seed)
    hmms = random_hmms(random)
    # The last word cannot fit: one character takes three segments at most.
    words = [
        (random.integers(7, size=(size, 2)), text)
        for size, text in ((4, "aB"), (2, "b-a"), (5, "a"))
    ]
    batch = stack_padded([label(observed, text, ALPHABET) for observed, text in words])
    counts, likelihoods = expected_counts(hmms, batch, np.ones(3, np.float32))

    outputs = np.zeros(hmms.outputs.shape)
    for (observed, text), likelihood in zip(words[:2], likelihoods, strict=False):
        scores, paths = zip(*oracles.arc_paths(hmms, observed, text), strict=True)
        assert likelihood == pytest.approx(logsumexp(scores), abs=1e-4)
        for share, steps in zip(softmax(scores), paths, strict=True):
            for _, model, _, arc, frame in steps:
                np.add.at(outputs[:, model, arc], observed[frame], share)
    assert likelihoods[2] == -np.inf
    np.testing.assert_allclose(counts.outputs, outputs, atol=1e-4)
    np.testing.assert_allclose(counts.emitting, outputs.sum(0) / 2, atol=1e-4)
    assert counts.null.sum() == pytest.approx(5, abs=1e-3)
    assert counts.case_changes.sum() == pytest.approx(5, abs=1e-3)


def test_training_learns_from_words_alone_and_exposes_a_wrong_label():
    random = np.random.default_rng(0)
    texts = ["".join(random.choice(list("abA"), random.integers(4, 9))) for _ in range(100)]
    written = [
        np.array([["abA".index(char), 3 + "abA".index(char)] for char in text]) for text in texts
    ]
    texts[0], written[0] = "aaaaaa", np.array([[1, 4], [2, 5]] * 3)
    words = [label(observed, text, ALPHABET) for observed, text in zip(written, texts, strict=True)]
    hmms, alignment_costs = fit_hmms(words, ALPHABET, [3, 4], TrainingRun(epochs=8))

    assert np.flatnonzero(outliers(alignment_costs)).tolist() == [0]
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(hmms))
    assert np.isfinite(hmms.outputs).all()
    table = hmms.table(np.array([[0, 3], [1, 4], [2, 5]]), 3)
    as_spelled = np.asarray(table.scores)[[0, 1, 2], [1, 1, 0], 1, 1:]
    assert as_spelled.argmax(0).tolist() == [0, 1, 2]
