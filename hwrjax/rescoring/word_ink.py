"""The probability that a word is right, from its own frames alone: a logistic regression."""

import numpy as np
from jaxtyping import Float, Int

from hwrjax.rescoring.confidence import sigmoid

COEFFICIENTS = np.array([0.84, -1.24, 0.55, -0.1, -0.08])
"""Fitted by `python -m experiments.word_confidence`, on validation lines."""


def ink_features(
    posteriors: Float[np.ndarray, "frames classes"],
    symbols: Int[np.ndarray, " characters"],
    begins: Int[np.ndarray, " characters"],
    words: list[tuple[int, int]],
) -> Float[np.ndarray, "words features"]:
    """For each range of characters with the spaces beside it, how much the network doubts it.

    A character may be missing, as no frame shows it, or another may have been passed over. Where
    exactly each one is marked does not count.
    """
    classes, frames = symbols + 1, np.arange(len(posteriors))
    before = np.maximum(np.searchsorted(begins, frames, "right") - 1, 0)
    after = np.minimum(before + 1, len(symbols) - 1)
    own, following = posteriors[frames, classes[before]], posteriors[frames, classes[after]]
    following = following * (classes[before] != classes[after])
    shown = np.bincount(before, own, len(symbols)) + np.bincount(after, following, len(symbols))
    strays = -np.log(np.clip(posteriors[:, 0] + own + following, 1e-4, 1))
    doubts = np.bincount(before, strays, len(symbols)) - np.log(np.clip(shown, 1e-4, 1))
    line = np.log(doubts.mean() + 0.003)

    def features(first: int, last: int) -> list[float]:
        near = doubts[max(first - 1, 0) : last + 1]
        return [1, np.log(near.sum() + 0.003), np.log(near.max() + 0.003), line, last - first < 3]

    return np.array([features(*word) for word in words])


def ink_confidences(features: Float[np.ndarray, "words features"]) -> Float[np.ndarray, " words"]:
    """From each word's features."""
    return sigmoid(features @ COEFFICIENTS)
