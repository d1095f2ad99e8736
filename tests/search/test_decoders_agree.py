"""Viterbi, level building and both two-level decoders, against every path of tiny models."""

from itertools import product

import jax
import numpy as np
import pytest

from experiments.baselines import LevelBuildingStep, flat_viterbi, flatten
from hwrjax.lexicon.tree import build_trees
from hwrjax.models.hybrid import best_states, case_models
from hwrjax.search.tree_search import score_all
from tests import oracles
from tests.factories import ALPHABET, first_pass, random_hmms, random_observed, random_words

WORDS = random_words(np.random.default_rng(0), 24, 3)
TREE, BACKWARD = (build_trees(WORDS, ALPHABET, backward=way)[0] for way in (False, True))
FLAT = build_trees(WORDS, ALPHABET, share_prefixes=False)[0]
PACKED = flatten(WORDS, ALPHABET)
viterbi = jax.jit(flat_viterbi)
tabulate = jax.jit(lambda hmms, *word: hmms.table(*word))


@jax.jit(static_argnames="local")
def level_building(hmms, observed, length, local):
    return score_all(LevelBuildingStep(hmms, observed, length, local=local), TREE)[: len(WORDS)]


def case(seed):
    random = np.random.default_rng(seed)
    hmms, (observed, length) = random_hmms(random), random_observed(random, 1 + seed % 5)
    scores = [oracles.best_arc_score(hmms, observed[:length], word) for word in WORDS]
    return hmms, observed, length, scores


@pytest.mark.parametrize("seed", range(10))
def test_all_decoders_give_the_scores_of_enumeration(seed):
    hmms, observed, length, expected = case(seed)
    np.testing.assert_allclose(viterbi(hmms, observed, length, PACKED), expected, atol=1e-4)
    np.testing.assert_allclose(level_building(hmms, observed, length, False), expected, atol=1e-4)

    best_rows, best_scores = oracles.n_best(expected, 10)
    for tree, method in (
        (FLAT, "exhaustive"),
        *product((TREE, BACKWARD), ("exhaustive", "certified")),
    ):
        found = first_pass(tabulate(hmms, observed, length), tree, count=10, method=method)
        np.testing.assert_allclose(found.scores, best_scores, atol=1e-4)
        # Two entries tie when they differ only in where a character is omitted.
        np.testing.assert_allclose(
            [expected[row] for row in found.rows], [expected[row] for row in best_rows], atol=1e-4
        )
        assert len(set(found.rows.tolist()) - {-1}) == sum(row >= 0 for row in best_rows)


@pytest.mark.parametrize("seed", range(5))
def test_boundaries_and_states_are_those_of_the_best_path(seed):
    hmms, observed, length, _ = case(seed)
    found = jax.device_get(
        first_pass(tabulate(hmms, observed, length), TREE, count=10, method="exhaustive")
    )
    symbols, size, (_, begins, ends, cases) = jax.tree.map(lambda x: x[0], found.candidates)
    emissions = np.asarray(hmms.emissions(observed))
    ours = []
    for position in range(size):
        model = case_models(ALPHABET)[symbols[position], cases[position]]
        states = best_states(emissions[begins[position] : ends[position], model], hmms.null[model])
        ours += [(position, model, state) for state in states[1:-1]]
    paths = oracles.arc_paths(hmms, observed[:length], WORDS[found.rows[0]])
    best = [
        [step[:3] for step in steps] for score, steps in paths if score > found.scores[0] - 1e-4
    ]
    assert ours in best


def test_the_local_case_decision_never_gains_and_sometimes_loses():
    losses = []
    for seed in range(10):
        hmms, observed, length, exact = case(seed)
        local = np.asarray(level_building(hmms, observed, length, True))
        losses += list(np.array(exact)[np.isfinite(exact)] - local[np.isfinite(exact)])
    assert min(losses) > -1e-4
    assert max(losses) > 0.1
    assert np.median(losses) < 1e-4
