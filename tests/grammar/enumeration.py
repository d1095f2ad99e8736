"""Score every string of a tiny table, to hold a search against."""

import functools
import itertools

import jax
import numpy as np

from hwrjax.first_level.tables import CtcTable, SpanTable
from hwrjax.reading.hypotheses import spelling_of
from hwrjax.runtime.programs import run_cached
from hwrjax.search.second_level import second_level
from tests import oracles
from tests.factories import random_log_probs


@functools.cache
def ctc_case(seed, alphabet, frames=5, sharpness=3):
    """A table padded with noise, and the log likelihood of each string that it can hold."""
    log_probs = random_log_probs(np.random.default_rng(seed), 64, len(alphabet) + 1, sharpness)
    paths = oracles.ctc_paths(log_probs[:frames])
    scores = {
        "".join(alphabet[s] for s in key): np.logaddexp.reduce(own) for key, own in paths.items()
    }
    padded = log_probs.astype(np.float32)
    return CtcTable(padded[:, 1:], padded[:, 0], np.int32(frames)), scores


@functools.cache
def span_case(seed, alphabet, segments=4):
    """The same for a span table in which no character may be omitted."""
    scores = np.random.default_rng(seed).normal(-2, 2, (len(alphabet), 1, 4, 8)).astype(np.float32)
    scores[:, :, 0] = -np.inf
    table = SpanTable(scores, np.zeros((len(alphabet), 1, 1), np.float32), np.int32(segments))
    return table, {
        "".join(alphabet[s] for s in string): oracles.span_score(table, string)
        for size in range(1, segments + 1)
        for string in itertools.product(range(len(alphabet)), repeat=size)
    }


def search(table, graph, count=3):
    """Through the programs that `decode` runs, so that its tests compile nothing more."""
    return jax.device_get(run_cached(second_level, table, graph, count=count))


def ranked(scores, prior):
    """Texts and their total scores, best first."""
    totals = {text: score + prior(text) for text, score in scores.items() if text}
    return sorted(((t, s) for t, s in totals.items() if s > -np.inf), key=lambda pair: -pair[1])


def listed(found, alphabet):
    """The same of a search's result."""
    best = jax.device_get(found.best)
    places = np.flatnonzero(best.rows >= 0)
    return [(spelling_of(best.candidates, at, alphabet), best.scores[at]) for at in places]


def assert_same(found, expected):
    assert [text for text, _ in found] == [text for text, _ in expected]
    np.testing.assert_allclose([s for _, s in found], [s for _, s in expected], atol=2e-4)


def assert_upper_bound_holds(found, alphabet, expected):
    """Each score is exact, and no string that is missing beats the upper bound."""
    given, truth = dict(listed(found, alphabet)), dict(expected)
    np.testing.assert_allclose(list(given.values()), [truth[text] for text in given], atol=2e-4)
    missing = [score for text, score in expected if text not in given]
    assert max(missing, default=-np.inf) <= found.trace.upper_bound[0] + 1e-3
