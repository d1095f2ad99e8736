"""Sums, marginals and samples against plain enumeration."""

import itertools
import re
from collections import Counter

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp

from hwrjax import research
from tests import oracles
from tests.factories import ALPHABET, random_log_probs, random_spans

FRAMES, SEEDS, KEY = 5, st.integers(0, 2**31), jax.random.key(0)
PATHS = np.array(list(itertools.product(range(4), repeat=FRAMES)))
TEXTS = ["".join(" abc"[x] for x, _ in itertools.groupby(path) if x) for path in PATHS]
ENTRIES = {"one": ["ab", "aab"], "two": ["ab", "c", "cc"], "three": ["bca"], "four": ["abcabc"]}


def random_grammar(kind, random):
    """With the log weight of each string in it."""
    if kind == "automaton":
        targets, finals = random.integers(-1, 3, (3, 3)), random.random(3) < 0.6

        def weight(text):
            state = 0
            for char in text:
                state = targets[state, "abc".index(char)] if state >= 0 else -1
            return 0 if text and state >= 0 and finals[state] else -np.inf

        return research.automaton(targets, finals).replace(depth=16), weight
    entries = ENTRIES if kind == "entries" else {x: [x] for x in ("a", "aa", "ab", "cab", "bcbcbc")}
    priors = random.normal(size=len(entries))

    def weight(text):
        return logsumexp(np.where([text in own for own in entries.values()], priors, -np.inf))

    listed = entries if kind == "entries" else list(entries)
    return research.lexical_tree(listed, "abc", priors), weight


def enumerated(matrix, weight):
    """The log score of every path."""
    weights = {text: weight(text) for text in set(TEXTS)}
    return matrix[range(FRAMES), PATHS].sum(1) + [weights[text] for text in TEXTS]


def padded(matrix):
    return research.ctc_table(np.pad(matrix, ((0, 2), (0, 0)), constant_values=np.nan), FRAMES)


def texts_of(samples, alphabet="abc"):
    rows = zip(samples.symbols.tolist(), samples.lengths.tolist(), strict=True)
    return ["".join(alphabet[symbol] for symbol in own[:length]) for own, length in rows]


def assert_drawn_from(texts, chances):
    counts = Counter(texts)
    assert set(counts) <= {text for text, chance in chances.items() if chance > 0}
    for text, chance in chances.items():
        assert abs(counts[text] - len(texts) * chance) < 5 * np.sqrt(len(texts) * chance) + 2


@pytest.mark.parametrize("kind", ["list", "entries", "automaton"])
@settings(max_examples=15)
@given(seed=SEEDS, sharpness=st.sampled_from([0.5, 3, 40]))
def test_a_ctc_tables_sum_marginals_and_samples(kind, seed, sharpness):
    random = np.random.default_rng(seed)
    grammar, weight = random_grammar(kind, random)
    matrix = random_log_probs(random, FRAMES, 4, sharpness)
    scores, table = enumerated(matrix, weight), padded(matrix)
    whole = logsumexp(scores)
    np.testing.assert_allclose(research.log_partition(table, grammar), whole, 1e-5, 1e-4)

    shares = np.exp(scores - whole) if whole > -np.inf else np.zeros(len(scores))
    expected = np.pad(np.einsum("p,pfc->fc", shares, np.eye(4)[PATHS]), ((0, 2), (0, 0)))
    np.testing.assert_allclose(research.marginals(table, grammar), expected, atol=2e-4)

    samples, chances = research.sample(jax.random.key(seed), table, grammar, 2000), Counter()
    for text, share in zip(TEXTS, shares, strict=True):
        chances[text] += share
    if whole == -np.inf:
        assert (samples.rows == -1).all() and not samples.lengths.any()
        return
    assert_drawn_from(texts := texts_of(samples), chances)
    if kind != "entries":
        np.testing.assert_allclose(
            np.exp(samples.log_probs), [chances[x] for x in texts], atol=2e-4
        )


@settings(max_examples=6)
@given(seed=SEEDS, length=st.integers(0, 6))
def test_a_span_tables_sum_marginals_and_samples_under_an_automaton(seed, length):
    table, regex = random_spans(np.random.default_rng(seed), length, 8, 1), "[ab]{1,2}-?[AB]"
    strings = ("".join(x) for size in range(5) for x in itertools.product(ALPHABET, repeat=size))
    words = [one for one in strings if re.fullmatch(regex, one)]
    scores = [oracles.span_score(table, map(ALPHABET.index, x), np.logaddexp) for x in words]
    grammar = research.pattern_automaton(regex, ALPHABET)
    np.testing.assert_allclose(research.log_partition(table, grammar), logsumexp(scores), atol=1e-4)
    as_list = research.marginals(table, research.lexical_tree(words, ALPHABET))
    np.testing.assert_allclose(research.marginals(table, grammar), as_list, atol=1e-4)
    chances = dict(zip(words, np.exp(scores - logsumexp(scores)), strict=True))
    assert_drawn_from(texts_of(research.sample(KEY, table, grammar, 2000), ALPHABET), chances)


def test_the_loss_over_an_automaton_with_and_without_the_string():
    matrix = random_log_probs(np.random.default_rng(0), FRAMES, 4, 1)
    grammar, table = research.pattern_automaton("a+b?", "abc"), padded(matrix + 0.3)

    def total(regex):
        return logsumexp(enumerated(matrix, lambda x: 0 if re.fullmatch(regex, x) else -np.inf))

    assert research.lexicon_loss(table, grammar) == pytest.approx(-total("a+b?"), abs=1e-4)
    symbols, lengths = research.encode(["aab", "ba"], "abc")
    held, other = jax.vmap(research.lexicon_loss, (None, None, 0, 0))(
        table, grammar, symbols, lengths
    )
    assert held == pytest.approx(total("a+b?") - total("aab"), abs=1e-4) and other == np.inf


def test_marginals_and_samples_have_gradients():
    matrix = random_log_probs(np.random.default_rng(1), FRAMES, 4, 1)
    grammar = research.pattern_automaton("a+b?|c", "abc")
    scores = enumerated(matrix, lambda x: 0 if re.fullmatch("a+b?|c", x) else -np.inf)
    shares, counts = np.exp(scores - logsumexp(scores)), np.eye(4)[PATHS]
    centred = counts - np.einsum("p,pfc->fc", shares, counts)

    gradient = jax.grad(lambda x: research.marginals(research.ctc_table(x), grammar)[2, 1])(matrix)
    covariance = np.einsum("p,p,pfc->fc", shares, centred[:, 2, 1], centred)
    np.testing.assert_allclose(gradient, covariance, atol=1e-4)

    def drawn(matrix):
        samples = research.sample(KEY, research.ctc_table(matrix), grammar, 1)
        return samples.log_probs[0], samples

    gradient, samples = jax.grad(drawn, has_aux=True)(matrix)
    own = shares * (np.array(TEXTS) == texts_of(samples)[0])
    np.testing.assert_allclose(
        gradient, np.einsum("p,pfc->fc", own / own.sum(), centred), atol=1e-4
    )
