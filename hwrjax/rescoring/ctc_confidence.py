"""A confidence for the output of any CTC network, which comes with no calibration."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hwrjax.first_level.tables import CtcTable

_SOFTENING = 0.4
"""Networks are too sure of themselves. These constants were fitted on validation words."""
_ALLOWED_IN_ALL, _ALLOWED_A_CHARACTER, _MOST_A_CHARACTER = 12.0, 0.5, 4.0
_HOPELESS_IN_ALL, _HOPELESS_A_CHARACTER = 10.0, 2.5


class BestPath(NamedTuple):
    """The likeliest class of every frame: the network's own reading, which needs no alphabet."""

    score: float
    characters: int


def best_path(table: CtcTable) -> BestPath:
    """Its log probability, and how many characters it spells."""
    scores, blank = table.scores[: table.length], table.blank[: table.length]
    symbols = scores.argmax(1)
    best = scores[np.arange(len(symbols)), symbols]
    written = best > blank
    repeats = written[1:] & written[:-1] & (symbols[1:] == symbols[:-1])
    characters = np.count_nonzero(written) - np.count_nonzero(repeats)
    return BestPath(float(np.maximum(best, blank).sum()), int(characters))


def unlisted_score(path: BestPath) -> float:
    """That of the network's own reading, less an allowance for misread characters."""
    allowed = _ALLOWED_IN_ALL + _ALLOWED_A_CHARACTER * path.characters
    # The reading's probability, over all its paths, lies between that of the best and 1.
    return path.score / 2 - min(allowed, _MOST_A_CHARACTER * path.characters)


def shares(scores: Sequence[float], path: BestPath) -> list[float]:
    """The chance that each entry was written, against the others and a text that is not listed."""
    scores = [*scores, unlisted_score(path)]
    best = max(scores)
    odds = [math.exp(_SOFTENING * (score - best)) for score in scores]
    total = sum(odds)
    return [one / total for one in odds[:-1]]


def is_hopeless(score: float, path: BestPath) -> bool:
    """Whether an entry fits so badly that it has little to do with what the network read."""
    allowed = max(_HOPELESS_IN_ALL, _HOPELESS_A_CHARACTER * path.characters)
    return path.characters > 0 and path.score - score > allowed
