"""The public searches against plain recurrences."""

import itertools
import re
from functools import partial

import jax
import numpy as np
import pytest

import hwrjax
from hwrjax import HwrjaxError, research
from tests import oracles
from tests.factories import (
    ALPHABET,
    TEXT,
    TOWNS,
    WORD,
    random_log_probs,
    random_spans,
    random_words,
)

WORDS = random_words(np.random.default_rng(0), 50, 5)
TREE = research.lexical_tree(WORDS, ALPHABET)
TABLE = research.ctc_table(random_log_probs(np.random.default_rng(0), 6, 7))


def spelled(found, alphabet=ALPHABET):
    pairs = zip(found.symbols.tolist(), found.lengths.tolist(), strict=True)
    return ["".join(alphabet[symbol] for symbol in own[:length]) for own, length in pairs]


def test_a_batch_of_mixed_lengths_with_the_blank_last():
    random, lengths = np.random.default_rng(1), np.array([9, 0, 4, 1])
    batch = np.stack([random_log_probs(random, 9, 7) for _ in lengths])
    tables = research.ctc_table(np.roll(batch, -1, axis=2), lengths, blank=-1)
    found = jax.vmap(partial(research.search, count=3), (0, None))(tables, TREE)
    for index, (matrix, length) in enumerate(zip(batch, lengths, strict=True)):
        own = jax.tree.map(lambda array, index=index: array[index], found)
        scores = [oracles.ctc_score(matrix[:length], list(map(ALPHABET.index, w))) for w in WORDS]
        rows, scores = oracles.n_best(scores, 3)
        assert own.rows.tolist() == rows and own.proved
        assert spelled(own) == [WORDS[row] if row >= 0 else "" for row in rows]
        np.testing.assert_allclose(own.scores, scores, atol=1e-4)


@pytest.mark.parametrize(("kind", "method"), [("ctc", "exhaustive"), ("spans", "certified")])
def test_an_automaton_gives_the_best_of_its_strings(kind, method):
    random, regex = np.random.default_rng(2), "[ab]{1,3}-?[AB]"
    matrix, spans = random_log_probs(random, 8, 7), random_spans(random, 7)
    table = research.ctc_table(matrix) if kind == "ctc" else spans
    score = (
        partial(oracles.ctc_score, matrix) if kind == "ctc" else partial(oracles.span_score, spans)
    )
    strings = (
        "".join(one) for size in range(6) for one in itertools.product(ALPHABET, repeat=size)
    )
    scores = {
        one: score(list(map(ALPHABET.index, one))) for one in strings if re.fullmatch(regex, one)
    }
    grammar = research.pattern_automaton(regex, ALPHABET)
    found = research.search(table, grammar, count=4, method=method)
    assert found.proved and spelled(found) == sorted(scores, key=scores.get, reverse=True)[:4]
    np.testing.assert_allclose(found.scores, sorted(scores.values())[::-1][:4], atol=1e-4)


def test_an_automaton_with_a_loop_from_plain_arrays():
    matrix = random_log_probs(np.random.default_rng(3), 6, 3)
    even_number_of_a = research.automaton([[1, 0], [0, 1]], [True, False])
    paths = {
        symbols: np.logaddexp.reduce(scores)
        for symbols, scores in oracles.ctc_paths(matrix).items()
        if symbols and symbols.count(0) % 2 == 0
    }
    found = research.search(research.ctc_table(matrix), even_number_of_a)
    assert tuple(found.symbols[0, : found.lengths[0]].tolist()) == max(paths, key=paths.get)


def test_a_models_table_is_searched_and_aligned(hybrid):
    inputs = jax.tree.map(lambda array: array[0], hwrjax.prepare_images(hybrid, WORD))
    words = list(filter(set(hybrid.alphabet).issuperset, TOWNS))
    table = research.first_level(hybrid, inputs)
    found = research.search(table, research.lexical_tree(words, hybrid.alphabet))
    assert words[found.rows[0]] == TEXT
    (symbols,), (length,) = research.encode([TEXT], hybrid.alphabet)
    path = research.align(table, symbols, length)
    np.testing.assert_allclose(path.score, found.scores[0], atol=1e-3)
    assert (path.begins[0], path.ends[length - 1]) == (0, table.length)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: research.lexical_tree(["ab", "ab"], "ab"), "more than once"),
        (lambda: research.lexical_tree(["abc"], "ab"), "'c', which the alphabet lacks"),
        (lambda: research.lexical_tree(["a", ""], "ab"), "empty"),
        (lambda: research.lexical_tree("ab", "ab"), "list"),
        (lambda: research.lexical_tree(["a"], "ab", [0, 0]), "log_priors"),
        (lambda: research.lexical_tree({"x": []}, "ab"), "no spelling"),
        (lambda: research.lexical_tree([["a", "CH"]], ["a", "SH"]), "'CH', which"),
        (lambda: research.with_priors(TREE, [0, 0]), "50 finite"),
        (lambda: research.lexicon_loss(TABLE, TREE, [0, 1]), "one row"),
        (lambda: research.sample(jax.random.key(0), TABLE, TREE, 0), "from 1"),
        (lambda: research.encode(["a"], "aa"), "distinct"),
        (lambda: research.automaton([[2]], [True]), "last state"),
        (lambda: research.ctc_table(np.zeros(5)), "frames, classes"),
        (lambda: research.search(np.zeros((5, 7)), TREE), "ctc_table"),
        (lambda: research.search(research.ctc_table(np.zeros((5, 6))), TREE), "5 symbols"),
        (lambda: research.search(research.ctc_table(np.zeros((2, 5, 7))), TREE), "vmap"),
        (lambda: research.search(TABLE, TREE, method="beam"), "one of auto, certified"),
        (lambda: research.search(TABLE, WORDS), "lexical_tree"),
        (lambda: research.lexicon_loss(TABLE, hwrjax.load_lexicon(WORDS), 0), "lexical_tree"),
    ],
)
def test_mistakes_are_named(call, cause):
    with pytest.raises(HwrjaxError, match=cause):
        call()
