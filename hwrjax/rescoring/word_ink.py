"""The probability that a word is right, from its own frames and letters: a logistic regression."""

import numpy as np
from jaxtyping import Float, Int

from hwrjax.rescoring.confidence import sigmoid

BY_INK = np.array([0.98, -0.6, 0.18, -0.61, -0.04, -0.19])
BY_INK_AND_SPELLING = np.array([-1.57, -0.85, 0.28, -0.48, -0.01, 0.43, 2.05, -0.33, 1.27])
"""Both are fitted by `python -m experiments.word_confidence`, on validation lines."""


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
    written = posteriors[:, 1:] + 1e-12
    entropies = -(written * np.log(written / written.sum(1, keepdims=True))).sum(1)
    entropies = np.bincount(before, entropies, len(symbols))

    def features(first: int, last: int) -> list[float]:
        near = slice(max(first - 1, 0), last + 1)
        amounts = doubts[near].sum(), doubts[near].max(), entropies[near].sum(), doubts.mean()
        return [1, *np.log(np.add(amounts, 0.003)), last - first < 3]

    return np.array([features(*word) for word in words])


def spelling_features(
    gains: list[Float[np.ndarray, "_ languages"]],
) -> Float[np.ndarray, "words features"]:
    """How usual each word's spelling is in the line's language, from its `letter_gains`."""
    language = np.vstack(gains).sum(0).argmax()

    def features(own: Float[np.ndarray, " letters"]) -> list[float]:
        return [own.sum() / max(len(own), 1), np.log1p(-own.clip(max=0).sum()), not len(own)]

    return np.array([features(word[:, language]) for word in gains])


def ink_confidences(features: Float[np.ndarray, "words features"]) -> Float[np.ndarray, " words"]:
    """From each word's `ink_features`, which its `spelling_features` may follow."""
    return sigmoid(features @ (BY_INK if features.shape[1] == len(BY_INK) else BY_INK_AND_SPELLING))
