"""The probability that a reading, or one of its words, is right."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, Int

from hwrjax.first_level.tables import CtcTable
from hwrjax.ops.pytrees import Node
from hwrjax.ops.shapes import AnyArray
from hwrjax.rescoring.ranking import Ranking

# The thesis's rejection network (chapter 5), extended to give a calibrated confidence.


THESIS_FEATURES = 9
HIDDEN = 8
TELLING_FEATURES = (0, 13, 14, 16, 17, 18, 19)
"""Those that say the same on one collection as on another."""
_FAR, _CERTAIN = 60.0, 12.0


class ConfidenceNetwork(Node):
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


# The probability that a word is right, from its own frames and letters: a logistic regression.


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


# The probability that a word of running text is right: a logistic regression on the search.


COEFFICIENTS = np.array([-0.42, 0.43, -0.74, -0.11, -2.24, 0.63, -0.19])
"""Fitted by `python -m experiments grammars`, on validation lines."""
IN_SENTENCES = np.array(
    [2.68, 0.24, -0.61, 0.19, -0.13, -0.13, -0.72, -0.54, -1.73, -2.1, -2.08, 0.59, 0.96]
)
"""Fitted by `python -m experiments.sentences --fit`, on validation lines."""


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


def sentence_features(
    text: str, known: bool, evidence: Float[np.ndarray, "characters 4"], first: int, last: int
) -> list[float]:
    """The same under a causal model, from a line's `Trace.evidence`. The ink has its own say."""
    doubts, entropies, language, shares = evidence.T
    near, following = slice(max(first - 1, 0), last + 1), language[last : last + 6]
    share = min(max(shares[first:last].min(), 1e-3), 1 - 1e-3)
    amounts = doubts[near].sum(), doubts[near].max(), entropies[near].sum(), doubts.mean()
    return [
        1.0,
        math.log(share / (1 - share)),
        *np.log(np.add(amounts, 0.03)),
        math.log1p(-min(language[first:last].mean(), 0)),
        math.log1p(-min(language[first:last].sum(), 0)),
        math.log1p(-min(following.mean(), 0)) if len(following) else 0.0,
        float(not len(following)),
        float(not known),
        float(not text.isalpha()),
        math.log(len(text)),
    ]


def word_confidences(features: list[list[float]]) -> Float[np.ndarray, " words"]:
    """From each word's `word_features` or `sentence_features`."""
    values = np.array(features)
    return sigmoid(
        values @ (COEFFICIENTS if values.shape[1] == len(COEFFICIENTS) else IN_SENTENCES)
    )


# The probability that a character is right, from its posterior and the confidence of the whole.


_LEAST_DOUBT, _TEMPERING = 0.015, 0.75
"""Chosen on validation words and lines."""


def character_confidences(posteriors: Sequence[float], confidence: float) -> list[float]:
    """If the whole is wrong, at least one character is. The posteriors tell which that may be."""
    return shared_doubt([(1 - _LEAST_DOUBT) * one**_TEMPERING for one in posteriors], confidence)


def shared_doubt(chances: Sequence[float], confidence: float) -> list[float]:
    """Independent chances, given the `confidence` that all of them come true."""
    scale = (1 - confidence) / max(1 - math.prod(chances), 1e-9)
    return [max(1 - scale * (1 - chance), confidence) for chance in chances]


# A confidence for the output of any CTC network, which comes with no calibration.


_SOFTENING = 0.4
"""Networks are too sure of themselves. These constants were fitted on validation words."""
_ALLOWED_IN_ALL, _ALLOWED_A_CHARACTER, _MOST_A_CHARACTER = 12.0, 0.5, 4.0
_HOPELESS_IN_ALL, _HOPELESS_A_CHARACTER = 10.0, 2.5


class BestPath(NamedTuple):
    """The likeliest class of every frame: the network's own reading, which needs no alphabet.

    Attributes:
        unlisted: The log score of that reading, less an allowance for misread characters.
    """

    score: Float[AnyArray, ""]
    characters: Int[AnyArray, ""]
    unlisted: Float[AnyArray, ""]


def best_path(table: CtcTable) -> BestPath:
    """Its log probability, and how many characters it spells. Pure."""
    real, best = jnp.arange(len(table.blank)) < table.length, table.scores.max(1)
    # Two plain reductions take a fraction of the time of `argmax`.
    symbols = jnp.where(table.scores == best[:, None], jnp.arange(table.symbols), -1).max(1)
    written = jnp.where(real & (best > table.blank), symbols, -1)
    characters = ((written >= 0) & (jnp.diff(written, prepend=-1) != 0)).sum()
    score = jnp.where(real, jnp.maximum(best, table.blank), 0).sum()
    allowed = _ALLOWED_IN_ALL + _ALLOWED_A_CHARACTER * characters
    # The reading's probability, over all its paths, lies between that of the best and 1.
    return BestPath(
        score, characters, score / 2 - jnp.minimum(allowed, _MOST_A_CHARACTER * characters)
    )


def shares(scores: Sequence[float], path: BestPath) -> list[float]:
    """The chance that each entry was written, against the others and a text that is not listed."""
    scores = [*scores, float(path.unlisted)]
    best = max(scores)
    odds = [math.exp(_SOFTENING * (score - best)) for score in scores]
    total = sum(odds)
    return [one / total for one in odds[:-1]]


def is_hopeless(score: float, path: BestPath) -> bool:
    """Whether an entry fits so badly that it has little to do with what the network read."""
    allowed = max(_HOPELESS_IN_ALL, _HOPELESS_A_CHARACTER * path.characters)
    return bool(path.characters > 0 and path.score - score > allowed)
