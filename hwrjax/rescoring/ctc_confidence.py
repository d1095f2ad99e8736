"""A confidence for the output of any CTC network, which comes with no calibration."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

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
    scores, blank = np.asarray(table.scores)[: table.length], table.blank[: table.length]
    symbols = scores.argmax(1)
    best = scores[np.arange(len(scores)), symbols]
    path = np.where(best > blank, symbols, -1)
    starts = np.count_nonzero((path[1:] != path[:-1]) & (path[1:] >= 0)) + (path[:1] >= 0).sum()
    return BestPath(float(np.maximum(best, blank).sum()), int(starts))


def shares(scores: Float[np.ndarray, " entries"], path: BestPath) -> Float[np.ndarray, " entries"]:
    """The chance that each entry was written, against the others and a text that is not listed.

    That text scores as the network's own reading does, less an allowance for misread characters.
    """
    allowed = _ALLOWED_IN_ALL + _ALLOWED_A_CHARACTER * path.characters
    # The reading's probability, over all its paths, lies between that of the best and 1.
    unlisted = path.score / 2 - min(allowed, _MOST_A_CHARACTER * path.characters)
    softened = _SOFTENING * np.append(scores, unlisted)
    return np.exp(softened[:-1] - np.logaddexp.reduce(softened))


def is_hopeless(score: float, path: BestPath) -> bool:
    """Whether an entry fits so badly that it has little to do with what the network read."""
    allowed = max(_HOPELESS_IN_ALL, _HOPELESS_A_CHARACTER * path.characters)
    return path.characters > 0 and path.score - score > allowed
