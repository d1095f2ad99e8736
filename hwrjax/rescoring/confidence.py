"""The evidence that a reading or a word is right, and how its parts share its doubt."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, Int

from hwrjax.first_level.tables import CtcTable
from hwrjax.ops.shapes import AnyArray
from hwrjax.rescoring.ranking import Ranking

THESIS_FEATURES, INK_FEATURES = 9, 6
_FAR, _CERTAIN = 60.0, 12.0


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


# A word of any string, list or pattern, by its own frames and letters.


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


# A word of running text, by what the search made of it.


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
