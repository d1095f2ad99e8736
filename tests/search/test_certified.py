"""The certified search against the exhaustive one, on lexicons that overflow its beams."""

import jax
import numpy as np
import pytest

from hwrjax.lexicon.tree import build_trees, encode
from hwrjax.pipeline.decoding import ctc_table
from hwrjax.search.certified import certified_search
from hwrjax.search.first_pass import bounded_step, first_pass
from tests import oracles
from tests.factories import ALPHABET, random_log_probs, random_spans, random_words, spoken

WORDS = random_words(np.random.default_rng(1), 6000, 12)
PRIORS = np.random.default_rng(2).normal(-8, 2, len(WORDS)).astype(np.float32)
TREE, BACKWARD = (build_trees(WORDS, ALPHABET, PRIORS, backward=way)[0] for way in (False, True))


def table_of(kind, seed):
    random = np.random.default_rng(seed)
    sharpness = (0.3, 2, 6)[seed % 3]
    if kind == "spans":
        return random_spans(random, random.integers(4, 16), sharpness=sharpness)
    return ctc_table(
        random_log_probs(random, random.integers(4, 32), len(ALPHABET) + 1, sharpness), 0
    )


@pytest.mark.parametrize(("count", "backward"), [(1, True), (10, True), (10, False)])
@pytest.mark.parametrize("kind", ["spans", "ctc"])
def test_it_finds_what_the_exhaustive_scan_finds(kind, count, backward):
    for seed in range(30):
        table = table_of(kind, seed)
        tree, rivals = BACKWARD if backward else TREE, 2 * (count == 1)
        ours = first_pass(table, tree, count=count, method="certified", rivals=rivals)
        full = first_pass(table, TREE, count=10, method="exhaustive")
        np.testing.assert_array_equal(ours.rows[:count], full.rows[:count])
        np.testing.assert_allclose(ours.scores[:count], full.scores[:count], atol=1e-4)
        assert (ours.scores <= full.scores[: count + rivals] + 1e-4).all()


def test_the_exhaustive_scan_matches_a_plain_recurrence_with_priors():
    table = table_of("spans", 1)
    found = first_pass(table, TREE, count=10, method="exhaustive")
    rows = [*found.rows.tolist(), *range(0, len(WORDS), 10)]
    scores = [oracles.span_score(table, encode(WORDS[row], ALPHABET)) + PRIORS[row] for row in rows]
    np.testing.assert_allclose(found.scores, scores[:10], atol=1e-4)
    assert all(
        score <= scores[9] + 1e-4 or row in rows[:10]
        for row, score in zip(rows, scores, strict=True)
    )


def test_an_easy_word_visits_few_nodes_and_a_hard_one_is_still_proved():
    search = jax.jit(
        lambda table: certified_search(bounded_step(table, TREE.depth, TREE.backward), TREE, 1)
    )
    easy = search(ctc_table(spoken(next(w for w in WORDS if len(w) == 10), ALPHABET), 0))
    hard = search(ctc_table(random_log_probs(np.random.default_rng(0), 30, 7, 2), 0))
    assert easy.proved and hard.proved
    assert easy.visited < len(TREE.rows) / 10 < hard.visited


def test_padding_and_batching_change_nothing():
    tables = [table_of("spans", seed) for seed in range(4)]
    wider = [
        t.replace(scores=np.pad(t.scores, ((0, 0),) * 3 + ((0, 8),), constant_values=50))
        for t in tables
    ]
    stacked = jax.tree.map(lambda *x: np.stack(x), *wider)
    batch = jax.vmap(lambda table: first_pass(table, TREE, count=10, method="certified"))(stacked)
    for index, table in enumerate(tables):
        alone = first_pass(table, TREE, count=10, method="certified")
        for ours, theirs in zip(jax.tree.leaves(batch), jax.tree.leaves(alone), strict=True):
            np.testing.assert_allclose(ours[index], theirs, atol=1e-4)


def test_entries_of_over_a_hundred_characters():
    words = ["ab" * 60, "ab" * 60 + "a", "ab" * 58 + "ba", "a b-" * 30, "a"]
    tree = build_trees(words, ALPHABET)[0]
    found = first_pass(ctc_table(spoken(words[1], ALPHABET), 0), tree, count=2, method="certified")
    assert found.rows.tolist() == [1, 0]
    assert found.candidates.lengths.tolist() == [121, 120]
    assert found.candidates.alignments.begins[0, 120] == 360
