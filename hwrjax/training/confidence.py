"""Fit the rejection network, and the thresholds behind `--max-error`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Bool, Float

from hwrjax.rescoring.confidence import HIDDEN, TELLING_FEATURES, ConfidenceNetwork, logits, sigmoid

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
