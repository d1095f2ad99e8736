"""Gaussian HMMs against hmmlearn, which has no exit state: ours becomes an absorbing one."""

import jax
import numpy as np
import pytest
from hmmlearn.hmm import GMMHMM

from hwrjax.models.gaussian import (
    Topology,
    bakis,
    best_path,
    chain_score,
    fixed,
    hist2nskip,
    quantile,
)
from hwrjax.ops.semiring import LOG
from hwrjax.search import span_steps
from hwrjax.training.fit_gaussian import (
    VARIANCE_FLOOR,
    baum_welch,
    flat_start,
    make_chain,
    split_mixtures,
)
from hwrjax.training.run import TrainingRun

FAR = 100.0


def random_hmms(random):
    hmms = split_mixtures(
        flat_start([Topology(5, 2), Topology(3)], [random.normal(size=(9, 2))] * 2)
    )
    return hmms.replace(
        means=random.normal(size=hmms.means.shape).astype(np.float32),
        variances=random.uniform(0.3, 2, hmms.means.shape).astype(np.float32),
    )


def as_hmmlearn(hmms, states):
    size = len(states)
    means, variances, weights, moves = (
        array.reshape(-1, *array.shape[2:])[states].astype(float)
        for array in (hmms.means, hmms.variances, np.exp(hmms.log_weights), np.exp(hmms.moves))
    )
    transitions = np.zeros((size + 1, size + 3))
    for state in range(size):
        transitions[state, state : state + 3] = moves[state] / moves[state].sum()
    transitions[size, size] = 1
    peer = GMMHMM(size + 1, n_mix=2, covariance_type="diag")
    peer.startprob_, peer.transmat_ = np.eye(size + 1)[0], transitions[:, : size + 1]
    peer.means_ = np.concatenate([means, np.full((1, 2, 2), FAR)])
    peer.covars_ = np.concatenate([variances, np.full((1, 2, 2), 1 / (2 * np.pi))])
    peer.weights_ = np.concatenate([weights, [[0.5, 0.5]]])
    return peer


@pytest.mark.parametrize("seed", range(4))
def test_likelihood_best_path_and_span_table_match_hmmlearn(seed):
    random = np.random.default_rng(seed)
    hmms, frames = random_hmms(random), random.normal(size=(12 + seed, 2)).astype(np.float32)
    chain = make_chain(hmms, frames, [0, 1, 0])
    peer, ended = as_hmmlearn(hmms, chain.states[: chain.size]), np.vstack([frames, [FAR, FAR]])
    score, path = peer.decode(ended)
    assert chain_score(hmms, chain, LOG) == pytest.approx(peer.score(ended), abs=1e-3)
    assert chain_score(hmms, chain) == pytest.approx(score, abs=1e-3)
    assert best_path(hmms, chain)[: len(frames)].tolist() == path[:-1].tolist()
    table = hmms.table(chain.frames[:20], chain.length, 12)
    assert span_steps.score(table, np.array([0, 1, 0]), 3) == pytest.approx(score, abs=1e-3)


def test_seven_states_with_two_skips_emit_at_least_five_frames():
    hmms = flat_start([Topology(7, 2)], [np.random.default_rng(0).normal(size=(9, 2))])
    scores = [
        chain_score(hmms, make_chain(hmms, np.zeros((n, 2), np.float32), [0])) for n in (4, 5)
    ]
    assert scores[0] == -np.inf < scores[1]


def test_baum_welch_finds_the_states_and_floors_their_variances():
    random = np.random.default_rng(0)
    samples = [
        np.repeat([[-2.0, 0], [0, 1], [3, 0]], random.integers(2, 7, 3), axis=0) for _ in range(30)
    ]
    samples = [(x + random.normal(0, 0.01, x.shape)).astype(np.float32) for x in samples]
    start = flat_start([Topology(3), Topology(2)], [np.concatenate(samples)] * 2)
    chains = [make_chain(start, frames, [0]) for frames in [*samples, samples[0][:2]]]
    hmms = baum_welch(start, chains, TrainingRun(), "test", 10)
    np.testing.assert_allclose(hmms.means[0, :3, 0], [[-2, 0], [0, 1], [3, 0]], atol=0.05)
    assert (hmms.variances[0, :3] >= 0.9 * VARIANCE_FLOOR * np.concatenate(samples).var(0)).all()
    np.testing.assert_allclose(hmms.means[1], start.means[1], rtol=1e-5)
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(hmms))


def test_the_four_topologies():
    lengths = np.array([3, 5, 6, 7, 7, 8, 9, 10, 12, 13])
    assert 26 * fixed(lengths, 4).parameters == 520 * 4
    assert bakis(lengths, 0.5) == Topology(4)
    assert [quantile(lengths, alpha).states for alpha in (0, 0.1, 0.3, 0.7)] == [3, 5, 7, 10]
    assert hist2nskip(lengths, 0) == Topology(3, 0)
    assert hist2nskip(lengths, 0.3) == Topology(7, 2)
    assert hist2nskip(lengths, 0.7) == Topology(10, 4)
    assert Topology(7, 2).parameters == 142
