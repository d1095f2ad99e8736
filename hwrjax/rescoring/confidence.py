"""The thesis's rejection network (chapter 5), extended to give a calibrated confidence."""

import math

import numpy as np
from flax import struct
from jaxtyping import ArrayLike, Float

from hwrjax.rescoring.ranking import Ranking

THESIS_FEATURES = 9
HIDDEN = 8
TELLING_FEATURES = (0, 13, 14, 16, 17, 18, 19)
"""Those that say the same on one collection as on another."""
_FAR, _CERTAIN = 60.0, 12.0


class ConfidenceNetwork(struct.PyTreeNode):
    """A small MLP that says how likely the best candidate is to be right.

    Attributes:
        params: The features' mean and scale, and the weights.
        thresholds: Confidences, from high to low.
        errors: The share of wrong answers, on validation data, among those that reach each one.
    """

    params: dict[str, np.ndarray]
    thresholds: Float[np.ndarray, " points"]
    errors: Float[np.ndarray, " points"]

    def __call__(self, ranking: Ranking) -> float:
        """The probability that the first candidate is right."""
        return float(sigmoid(logits(self.params, features(ranking))))

    def threshold(self, max_error: float) -> float:
        """The lowest confidence to accept, so that about `max_error` of what passes is wrong."""
        allowed = np.asarray(self.thresholds)[np.asarray(self.errors) <= max_error]
        return float(allowed.min(initial=max(self.thresholds[0], 1 - max_error)))


def features(ranking: Ranking) -> Float[np.ndarray, " features"]:
    """The first candidate as the thesis's nine features, and then eleven more.

    The nine compare it with its rivals. The others compare it with the image, which is what
    exposes a scribble, or a word that the lexicon lacks.
    """
    length = max(1, int(ranking.candidates.lengths[0]))
    shortfall, worst, deleted, ranks = (np.asarray(field)[0] for field in ranking.evidence)
    first, second = ranking.first_pass_scores[0], ranking.second_scores[0]
    rivals = np.asarray(ranking.entries) != ranking.entries[0]
    margin = ranking.scores[0] - np.max(ranking.scores[rivals], initial=-np.inf)
    first_margin = first - np.max(ranking.first_pass_scores[rivals], initial=-np.inf)
    odds = _log_odds(float(first - ranking.priors[0]))
    lead = ranking.scores[0] - np.logaddexp.reduce(ranking.scores[rivals], initial=-np.inf)
    values = [
        _squash((first - ranking.priors[0]) / length),
        _squash(margin),
        deleted / length,
        *(ranks / length),
        _squash(first_margin),
        _squash(second / length),
        _squash(shortfall),
        _squash(shortfall / length),
        _squash(worst),
        np.log(length),
        _squash(first - ranking.priors[0]),
        _squash(odds),
        _squash(lead),
        # Squashed, they could not tell a sure reading from a very sure one.
        _clip(odds, _CERTAIN),
        _clip(lead, _CERTAIN),
    ]
    return np.array(values, np.float32)


def logits(params: dict, features: Float[np.ndarray, "*words features"]) -> np.ndarray:
    """The network, in operators alone: JAX trains it, and NumPy runs it with no compilation."""
    # New features go last, so a stored network takes only as many as it was fitted to.
    x = (features[..., : len(params["mean"])] - params["mean"]) / params["scale"]
    hidden = x @ params["hidden"] + params["hidden_bias"]
    return x @ params["direct"] + hidden / (1 + abs(hidden)) @ params["output"] + params["bias"]


def sigmoid(x: np.ndarray) -> np.ndarray:
    """The probability with log odds `x`."""
    return np.exp(-np.logaddexp(0, -np.asarray(x, np.float64)))


def share_out(
    confidence: float, scores: Float[np.ndarray, " count"]
) -> Float[np.ndarray, " count"]:
    """Confidences for a whole list, which follow the scores and sum to one or less."""
    odds = np.exp(0.5 * (np.asarray(scores, np.float64) - scores[0]))
    rest = min(confidence, (1 - confidence) / max(odds[1:].sum(), 1e-300))
    return np.r_[confidence, rest * odds[1:]]


def _log_odds(log_probability: float) -> float:
    below_one = min(log_probability, 0) - 1e-3
    return float(below_one - np.log(-np.expm1(below_one)))


def _squash(value: ArrayLike) -> float:
    return math.asinh(_clip(value, _FAR))


def _clip(value: ArrayLike, limit: float) -> float:
    number = float(np.asarray(value))
    return limit if math.isnan(number) else min(max(number, -limit), limit)
