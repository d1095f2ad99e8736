import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from hwrjax import research
from tests.factories import ALPHABET, random_log_probs, random_spans, random_words

WORDS = random_words(np.random.default_rng(0), 300, 6)
PRIORS = np.random.default_rng(1).normal(size=len(WORDS))
TREE = research.lexical_tree(WORDS, ALPHABET, PRIORS)
SYMBOLS, LENGTHS = research.encode(WORDS, ALPHABET)


def test_the_loss_and_its_gradient_match_one_optax_loss_for_each_word():
    logits = np.float32(random_log_probs(np.random.default_rng(2), 20, 7, 1))

    def ours(logits, length=14):
        return research.lexicon_loss(
            research.ctc_table(jax.nn.log_softmax(logits), length), TREE, 7
        )

    def theirs(logits):
        batch = jnp.broadcast_to(logits[:14], (len(WORDS), 14, 7))
        padding = 1.0 * (np.arange(SYMBOLS.shape[1]) >= LENGTHS[:, None])
        scores = PRIORS - optax.ctc_loss(batch, jnp.zeros(batch.shape[:2]), SYMBOLS + 1, padding)
        return jax.nn.logsumexp(scores) - scores[7]

    differentiated = jax.jit(jax.value_and_grad(ours))
    expected = jax.jit(jax.value_and_grad(theirs))(logits)
    for found, wanted in zip(differentiated(logits, 14), expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=2e-4)
    loss, gradient = differentiated(logits, 0)
    assert loss == np.inf and not gradient.any()


def test_a_span_tables_sum_and_its_gradient_are_those_of_its_words():
    table = random_spans(np.random.default_rng(3), 6, sharpness=1)

    def by_tree(scores):
        return research.lexicon_log_likelihood(table.replace(scores=scores), TREE)

    def by_word(scores):
        each = jax.vmap(research.log_likelihood, (None, 0, 0))
        return jax.nn.logsumexp(each(table.replace(scores=scores), SYMBOLS, LENGTHS) + PRIORS)

    (total, gradient), (wanted, counts) = (
        jax.jit(jax.value_and_grad(function))(table.scores) for function in (by_tree, by_word)
    )
    np.testing.assert_allclose(total, wanted, atol=1e-4)
    np.testing.assert_allclose(gradient, counts, atol=1e-4)
    # Every path covers each of the six segments once.
    assert np.asarray(gradient).sum((0, 1, 3)) @ np.arange(4) == pytest.approx(6, abs=1e-3)
