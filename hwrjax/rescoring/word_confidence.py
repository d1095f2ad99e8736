"""The probability that a word of running text is right: a logistic regression on the search."""

import numpy as np
from jaxtyping import Float

from hwrjax.core.arrays import AnyArray
from hwrjax.rescoring.confidence import sigmoid

COEFFICIENTS = np.array([-0.42, 0.43, -0.74, -0.11, -2.24, 0.63, -0.19])
"""Fitted by `python -m experiments grammars`, on validation lines."""


def word_features(
    text: str, known: bool, agreement: float, fit: Float[AnyArray, " characters"]
) -> list[float]:
    """How far the beam agreed on a word, how well its frames fit, and what kind of word it is."""
    share = min(max(agreement, 1e-3), 1 - 1e-3)
    return [
        1.0,
        np.log(share / (1 - share)),
        np.log(0.1 - min(float(fit.sum()), 0)),
        np.log(0.1 - min(float(fit.min()), 0)),
        float(not known),
        np.log(len(text)),
        float(not text.isalpha()),
    ]


def word_confidences(features: list[list[float]]) -> Float[np.ndarray, " words"]:
    """From each word's features."""
    return sigmoid(np.array(features) @ COEFFICIENTS)
