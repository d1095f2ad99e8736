import jax
import numpy as np
import pytest

from hwrjax.first_level.tables import CtcTable
from hwrjax.rescoring.ranking import gather_evidence
from hwrjax.search.candidates import Alignment

FRAMES, SYMBOLS, PLACES = 120, 14, 40


def plainly(table, symbols, spans):
    ranks, worst, covered = [0] * 6, 0.0, set()
    for symbol, (begin, end) in zip(symbols, spans, strict=False):
        rivals = table.scores[begin:end].max(0)
        if (rank := 1 + sum(rivals > rivals[symbol])) <= 10:
            ranks[min(rank, 6) - 1] += 1
        worst = max(worst, rivals.max() - rivals[symbol])
        covered.update(range(begin, end))
    frames = range(table.length)
    unaided = sum(max(table.blank[at], *table.scores[at]) for at in frames)
    deleted = sum(at not in covered and table.scores[at].max() > table.blank[at] for at in frames)
    return unaided, worst, deleted, ranks


@pytest.mark.parametrize("length", [0, 1, 15, 16, 17, 33, PLACES])
def test_the_evidence_of_a_ctc_path_is_that_of_plain_loops(length):
    random = np.random.default_rng(length)
    scores = random.normal(size=(FRAMES, SYMBOLS)).astype("f4")
    table = CtcTable(scores, random.normal(1.5, size=FRAMES).astype("f4"), np.int32(100))
    symbols = random.integers(SYMBOLS, size=PLACES)
    spans = np.sort(random.choice(101, 2 * length, replace=False)).reshape(-1, 2)
    begins, ends = np.pad(spans, ((0, PLACES - length), (0, 0)), constant_values=100).T
    alignment = Alignment(np.float32(0), begins, ends, np.zeros_like(ends))

    found = jax.jit(gather_evidence)(table, symbols, length, alignment)
    for ours, expected in zip(found, plainly(table, symbols, spans), strict=True):
        np.testing.assert_allclose(ours, expected, rtol=1e-5)
