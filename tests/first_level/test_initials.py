import numpy as np
import pytest

from hwrjax import Pattern, research
from hwrjax.first_level.substitutions import bind_initials, free_initials, sharp_s_as_written
from hwrjax.grammar.pattern_graph import needless_initials

ALPHABET = "Hhe "


@pytest.mark.parametrize(
    ("regex", "is_needless"),
    [("H[he]+", True), ("[Hhe ]+", True), ("[he]+", False), ("He+( [he]+)?", False)],
)
def test_a_capital_is_free_only_where_the_pattern_needs_it(regex, is_needless):
    automaton = Pattern(regex).expression.compile(ALPHABET)
    assert needless_initials(automaton, ALPHABET)[ALPHABET.index("h")] == is_needless


def test_a_long_capital_is_not_read_twice():
    frames = np.eye(5, dtype=np.float32)[[1, 1, 1, 0, 3]] * 0.995 + 0.001
    written = research.ctc_table(np.log(frames))
    free = np.maximum(frames[:, 1:], free_initials(frames[:, 1:], ALPHABET))
    free = written.replace(scores=np.log(free))
    bound = bind_initials(free, written, ALPHABET, np.ones(4, bool))
    once, twice = zip(*research.encode(["He", "Hhe"], ALPHABET), strict=True)
    assert research.log_likelihood(free, *once) < research.log_likelihood(free, *twice)
    assert research.log_likelihood(bound, *once) > research.log_likelihood(bound, *twice) + 2


def test_the_rescorer_is_shown_an_s_only_for_a_sharp_s_in_capitals():
    symbols, written = np.array([1, 1, 0]), np.array([[0, 0, 0.9], [0, 0.9, 0.1], [0, 0, 0.9]])
    assert sharp_s_as_written(symbols, written, "aßS").tolist() == [2, 1, 0]
