"""The certified search against the exhaustive one, on lexicons that overflow its beams."""

from functools import cache, partial

import jax
import numpy as np
import pytest

from hwrjax.lexicon.spelling import encode
from hwrjax.lexicon.tree import build_trees
from hwrjax.ops.shapes import stack_padded
from hwrjax.reading.decoding import ctc_table
from hwrjax.search.candidates import RIVAL_MARGIN, Request
from hwrjax.search.dispatch import shared_step
from hwrjax.search.tree_search import Plan, certified_search, search_tree
from tests import oracles
from tests.factories import (
    ALPHABET,
    first_pass,
    random_log_probs,
    random_spans,
    random_words,
    spoken,
)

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


def batch_of(kind, seeds):
    return stack_padded([table_of(kind, seed) for seed in seeds])


@partial(jax.jit, static_argnames=("count", "method", "rivals"))
def best_of(tables, tree, **options):
    best, statistics = search_tree(tables, tree, np.ones(len(tables.length), bool), **options)
    return best.scores, tree.at(best.nodes).rows, statistics


@cache
def scanned(kind):
    return jax.device_get(best_of(batch_of(kind, range(40)), TREE, count=10, method="exhaustive"))


@pytest.mark.parametrize(("count", "backward"), [(1, True), (10, False)])
@pytest.mark.parametrize("kind", ["spans", "ctc"])
def test_words_that_share_lanes_get_what_the_exhaustive_scan_finds(kind, count, backward):
    tables, tree, rivals = (
        batch_of(kind, range(40)),
        BACKWARD if backward else TREE,
        2 * (count == 1),
    )
    lowest = scanned(kind)[0][:, 0] - np.linspace(-1, 15, 40, dtype="f4")
    scores, rows, _ = best_of(
        tables, tree, count=count, method="certified", rivals=rivals, lowest_rivals=lowest
    )
    full, their_rows = (array[:, : count + rivals] for array in scanned(kind)[:2])
    kept = (np.arange(count + rivals) < count) | (
        full >= np.maximum(full[:, :1] - RIVAL_MARGIN, lowest[:, None])
    )
    np.testing.assert_allclose(scores, np.where(kept, full, -np.inf), atol=1e-4)
    kept &= np.isfinite(full)
    np.testing.assert_array_equal(np.asarray(rows)[kept], their_rows[kept])


def test_a_walk_whose_store_fills_up_claims_no_proof():
    tables, plan = batch_of("ctc", range(8)), Plan(8, 16, 3, 0, 1)
    proof = jax.jit(
        lambda tables, tree: certified_search(
            shared_step(tables, tree),
            tree,
            np.ones(8, bool),
            Request(1, 1, jax.numpy.zeros(8)),
            plan,
        )
    )(tables, TREE)
    right = np.isclose(proof.best.scores[:, 0], scanned("ctc")[0][:8, 0], atol=1e-4)
    assert not proof.proved.all() and right[proof.proved].all()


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


def test_easy_words_visit_few_nodes():
    words = [word for word in WORDS if len(word) == 10][:40]
    tables = stack_padded([ctc_table(spoken(word, ALPHABET), 0) for word in words])
    plain = build_trees(WORDS, ALPHABET, backward=True)[0]
    _, rows, statistics = best_of(
        tables, plain, count=1, method="certified", rivals=2, lowest_rivals=np.zeros(40, "f4")
    )
    assert [WORDS[row] for row in rows[:, 0]] == words
    assert statistics.nodes / len(words) < TREE.nodes.children[:, 1].sum() / 20


def test_padding_and_vmap_change_nothing():
    tables = batch_of("spans", range(4))
    wider = np.pad(tables.scores, ((0, 0),) * 4 + ((0, 8),), constant_values=50)
    search = partial(first_pass, tree=TREE, count=10, method="certified")
    found, (scores, rows, _) = jax.vmap(search)(tables.replace(scores=wider)), scanned("spans")
    np.testing.assert_allclose(found.scores, scores[:4], atol=1e-4)
    np.testing.assert_array_equal(found.rows, rows[:4])


def test_entries_of_over_a_hundred_characters():
    words = ["ab" * 60, "ab" * 60 + "a", "ab" * 58 + "ba", "a b-" * 30, "a"]
    tree = build_trees(words, ALPHABET)[0]
    found = first_pass(ctc_table(spoken(words[1], ALPHABET), 0), tree, count=2, method="certified")
    assert found.rows.tolist() == [1, 0]
    assert found.candidates.lengths.tolist() == [121, 120]
    assert found.candidates.alignments.begins[0, 120] == 360
    matrix = spoken(words[1], ALPHABET)
    scores = [oracles.ctc_score(matrix, encode(words[row], ALPHABET)) for row in (1, 0)]
    np.testing.assert_allclose(found.scores, scores, atol=1e-3)
