"""Make a model of a recogniser: choose its weights and fit its confidence on validation words."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Bool, Float

from hwrjax.errors import HwrjaxError
from hwrjax.grammar.acceptor import count_bigram
from hwrjax.grammar.definitions import Grammar, Pattern, RunningText
from hwrjax.lexicon.entries import Lexicon
from hwrjax.lexicon.spelling import spell_entries
from hwrjax.models.model import Model, Recogniser
from hwrjax.reading.hypotheses import spelling_of
from hwrjax.reading.metrics import character_error_rate
from hwrjax.rescoring.confidence import HIDDEN, TELLING_FEATURES, ConfidenceNetwork, logits, sigmoid
from hwrjax.rescoring.ranking import select, weighted_sum
from hwrjax.text import visual_order
from hwrjax.training.examples import Example, rows_by_grammar
from hwrjax.training.nbest_lists import (
    NBestList,
    NBestReader,
    lexicon_with,
    outcomes_of,
    pattern_of,
)
from hwrjax.training.run import TrainingRun

WEIGHTS = np.linspace(0, 1, 21)
_BIGRAM_SCALES = (0.0, 0.3, 1.0, 2.0)
_MOST_WORDS, _MOST_FREE_WORDS, _BIGRAM_WORDS = 1000, 250, 80
_LONGEST_CELL, _LONGEST_ENTRY = 16, 30
_FEWEST_TO_REFIT, _FEWEST_TO_REWEIGHT = 50, 100


def calibrate(
    recogniser: Recogniser,
    texts: Sequence[str],
    valid: Sequence[Example],
    rivals: Sequence[str],
    run: TrainingRun,
    start: Model | None = None,
) -> Model:
    """The bigram is counted on `texts`, and `valid` is read against its own texts and `rivals`.

    The confidence moves from that of `start` only as far as `valid` gives reason to.
    """
    alphabet, valid = recogniser.alphabet, _sample(valid, run)
    bigram = count_bigram([spelling for _, spelling in spell_entries(texts, alphabet)], alphabet)
    networks: tuple = (None, None)
    if start:
        networks = start.confidence, start.free_confidence, start.pattern_confidence
    model = Model(recogniser, np.zeros((), np.float32), bigram, *networks)  # type: ignore[arg-type]

    lexicon = lexicon_with((one.text for one in valid), rivals)
    real = NBestReader(model, lexicon, run.track)(valid, "validating")
    model = model.replace(weight=np.array(best_weight(real), np.float32))
    real = [_reweighted(nbest, model.weight) for nbest in real]

    def free_errors(scale: float) -> float:
        few = valid[:_BIGRAM_WORDS]
        lists = NBestReader(model.replace(bigram=bigram * scale), None, run.track)(few, "bigram")
        read = [spelling_of(nbest.ranking.candidates, 0, alphabet) for nbest in lists]
        return character_error_rate(read, [visual_order(one.text) for one in few])

    model = model.replace(bigram=bigram * min(_BIGRAM_SCALES, key=free_errors))
    return _with_confidence(model, NBestReader(model, lexicon, run.track), real, valid, valid, run)


def refit_confidence(
    model: Model,
    valid: Sequence[Example],
    rivals: Sequence[str],
    run: TrainingRun,
    *,
    tuned: bool = False,
) -> Model:
    """The same model with a confidence that suits `valid`.

    It reads as it did. But a model that was just `tuned` also weighs its second opinion anew if
    there are many words, and keeps its confidence under a list if there are few.
    """
    valid, listed = _sample(valid, run), set(rivals)
    # A sentence has no rival in a list, and would teach the confidence that nothing goes wrong.
    words = [one for one in valid if len(one.text) <= _LONGEST_ENTRY or one.text in listed]
    if len(words) < (_FEWEST_TO_REFIT if tuned else 1):
        return _with_other_confidences(model, valid, run, run.random("judging"))
    lexicon = lexicon_with((one.text for one in words), rivals)
    reader = NBestReader(model, lexicon, run.track)
    real = reader(words, "validating")
    if tuned and len(real) >= _FEWEST_TO_REWEIGHT:
        model = model.replace(weight=np.array(best_weight(real), np.float32))
        real = [_reweighted(nbest, model.weight) for nbest in real]
        reader = NBestReader(model, lexicon, run.track)
    return _with_confidence(model, reader, real, words, valid, run)


def refit_to_form(
    model: Model, valid: Sequence[Example], grammars: Mapping[str, Grammar], run: TrainingRun
) -> Model:
    """The same, where each cell is read under the grammar that goes with its name."""
    valid, random = _sample(valid, run), run.random("judging")
    outcomes: dict[str, list] = {}
    for grammar, rows in rows_by_grammar([one.name for one in valid], grammars):
        # Running text has no network of its own, and takes its threshold from that for any string.
        reader = NBestReader(
            model, None if isinstance(grammar, RunningText) else grammar, run.track
        )
        cells = [valid[row] for row in rows]
        real = reader(cells, "validating")
        if any(nbest.ranking.rows[0] >= 0 for nbest in real):
            fields = {Lexicon: "confidence", Pattern: "pattern_confidence"}
            field = fields.get(type(grammar), "free_confidence")
            outcomes.setdefault(field, []).append(outcomes_of(real, reader, cells, random))
    fitted = {}
    for field, own in outcomes.items():
        features, right, weights = map(np.concatenate, zip(*own, strict=True))
        earlier = getattr(model, field) or model.confidence
        fitted[field] = fit_confidence(features, right, weights, run.seed, earlier)
    return model.replace(**fitted)


def best_weight(lists: Sequence[NBestList]) -> float:
    """The weight with the best top-1. A near miss counts in part, which smooths the choice."""
    first = np.array([nbest.ranking.first_pass_scores for nbest in lists])
    second = np.array([nbest.ranking.second_scores for nbest in lists])
    right = np.array([nbest.right for nbest in lists])

    def soft_hits(weight: float) -> float:
        shares = jax.nn.softmax(weighted_sum(first, second, weight))  # type: ignore[arg-type]
        return round(float(np.nansum(np.asarray(shares)[right])), 3)

    return float(max(WEIGHTS, key=soft_hits))


def _sample(valid: Sequence[Example], run: TrainingRun) -> list[Example]:
    return [valid[row] for row in run.random("calibration").permutation(len(valid))[:_MOST_WORDS]]


def _with_confidence(
    model: Model,
    reader: NBestReader,
    real: list[NBestList],
    words: list[Example],
    valid: list[Example],
    run: TrainingRun,
) -> Model:
    """`real` has the lists of those `words` of `valid` that were read against a lexicon."""
    if not any(nbest.ranking.rows[0] >= 0 for nbest in real):
        raise HwrjaxError("no entry fits any validation image. Check that each shows one word.")
    random = run.random("judging")
    network = fit_confidence(*outcomes_of(real, reader, words, random), run.seed, model.confidence)
    return _with_other_confidences(model.replace(confidence=network), valid, run, random)


def _with_other_confidences(
    model: Model, valid: list[Example], run: TrainingRun, random: np.random.Generator
) -> Model:
    reader, few = NBestReader(model, None, run.track), valid[:_MOST_FREE_WORDS]
    outcomes = outcomes_of(reader(few, "reading freely"), reader, few, random)
    network = fit_confidence(*outcomes, run.seed, model.free_confidence)
    model = model.replace(free_confidence=network)
    known = set(model.alphabet)
    cells = [one for one in valid if len(one.text) <= _LONGEST_CELL and known >= set(one.text)]
    if model.pattern_confidence is None or not (cells := cells[:_MOST_FREE_WORDS]):
        return model
    reader = NBestReader(model, pattern_of([one.text for one in cells]), run.track)
    outcomes = outcomes_of(reader(cells, "reading under a pattern"), reader, cells, random)
    network = fit_confidence(*outcomes, run.seed, model.pattern_confidence)
    return model.replace(pattern_confidence=network)


def _reweighted(nbest: NBestList, weight: np.ndarray) -> NBestList:
    ranking = nbest.ranking
    scores = np.asarray(weighted_sum(ranking.first_pass_scores, ranking.second_scores, weight))
    order = np.argsort(-scores, kind="stable")
    return NBestList(select(ranking._replace(scores=scores), order), nbest.right[order])  # type: ignore[arg-type]


# Fit the rejection network, and the thresholds behind `--max-error`.


_STEPS = 600
_DECAY = {"direct": 0.3, "hidden": 3.0, "output": 3.0, "bias": 0.04}
"""A Gaussian prior on the weights. A validation set holds few errors, so it has to be firm."""
_DECAY_TO_EARLIER = {
    "direct": 6.0,
    "hidden": 60.0,
    "output": 60.0,
    "bias": 6.0,
    "hidden_bias": 60.0,
}
_EARLIER_WORDS = 100
"""An earlier network was fitted to many words. Its error rates count as those of so many."""


def fit_confidence(
    features: Float[np.ndarray, "words features"],
    right: Bool[np.ndarray, " words"],
    weights: Float[np.ndarray, " words"],
    seed: int = 0,
    earlier: ConfidenceNetwork | None = None,
    damping: float = 1.0,
) -> ConfidenceNetwork:
    """Minimise the weighted cross-entropy, which makes the output a probability.

    The prior is centred on an `earlier` network if there is one, so that a few words can refit it.
    A network for unseen collections takes a `damping` of all but the `TELLING_FEATURES`.
    """
    random, size = np.random.default_rng(seed), features.shape[1]
    start = {
        "hidden": random.normal(0, 0.3, (size, HIDDEN)),
        "hidden_bias": np.zeros(HIDDEN),
        "output": random.normal(0, 0.3, HIDDEN),
        "direct": np.zeros(size),
        "bias": np.zeros(()),
    }
    scale = features.std(0) + 0.05
    scale[~np.isin(np.arange(size), TELLING_FEATURES)] *= damping
    fixed = {"mean": features.mean(0), "scale": scale}
    centre: dict[str, Any] = dict.fromkeys(start, 0)
    if earlier:
        fixed, start = ({name: earlier.params[name] for name in part} for part in (fixed, start))
        centre = start
    decay = _DECAY_TO_EARLIER if earlier else _DECAY
    optimiser = optax.adam(optax.cosine_decay_schedule(0.05, _STEPS))

    def cost(params: dict) -> Any:
        losses = optax.sigmoid_binary_cross_entropy(logits(params | fixed, features), 1.0 * right)
        prior = sum(k * ((params[name] - centre[name]) ** 2).sum() for name, k in decay.items())
        return losses @ weights + prior / 2

    def step(_: int, state: Any) -> Any:
        updates, moments = optimiser.update(jax.grad(cost)(state[0]), state[1])
        return optax.apply_updates(state[0], updates), moments

    params = jax.tree.map(jnp.float32, start)
    params = jax.device_get(jax.lax.fori_loop(0, _STEPS, step, (params, optimiser.init(params)))[0])
    params |= fixed
    curve = _error_curve(sigmoid(logits(params, features)), right, weights)
    fitted = ConfidenceNetwork(params, *curve)
    share = weights.sum() / (weights.sum() + _EARLIER_WORDS)
    return _with_rates_of(earlier, fitted, share) if earlier else fitted


def _with_rates_of(
    earlier: ConfidenceNetwork, fitted: ConfidenceNetwork, share: float
) -> ConfidenceNetwork:
    """A few words that were all right must not make every threshold look safe."""
    thresholds = np.unique(np.r_[earlier.thresholds, fitted.thresholds])[::-1]

    def errors_of(network: ConfidenceNetwork) -> np.ndarray:
        reached = np.searchsorted(-np.asarray(network.thresholds), -thresholds, "right")
        return np.asarray(network.errors)[np.maximum(reached - 1, 0)]

    errors = share * errors_of(fitted) + (1 - share) * errors_of(earlier)
    return fitted.replace(thresholds=thresholds, errors=errors.astype(np.float32))


def _error_curve(
    confidences: np.ndarray, right: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The worse of the errors seen and the errors expected, as few are seen at high confidence."""
    order = np.argsort(-confidences)
    wrong = np.maximum(*(np.cumsum((weights * (1 - x))[order]) for x in (1.0 * right, confidences)))
    # However much error is allowed, a reading that is more likely wrong than right is rejected.
    thresholds, errors = np.maximum(confidences[order], 0.5), wrong / np.cumsum(weights[order])
    return thresholds.astype(np.float32), errors.astype(np.float32)
