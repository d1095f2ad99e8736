"""Fit a confidence network, and the thresholds behind `--max-error`."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Bool, Float, Int

from hwrjax.ops.shapes import bucket
from hwrjax.rescoring.calibrator import HIDDEN, ConfidenceNetwork, logits, sigmoid

_STEPS, _FOLDS, _MOST_POINTS = 600, 5, 400
_DECAY = {"direct": 0.3, "hidden": 3.0, "output": 3.0, "bias": 0.04}
"""A Gaussian prior on the weights. A validation set holds few errors, so it has to be firm."""
_DECAY_TO_EARLIER = {
    "direct": 6.0,
    "hidden": 60.0,
    "output": 60.0,
    "bias": 6.0,
    "hidden_bias": 60.0,
}
_EARLIER_CASES = 100
"""An earlier network was fitted to many cases. Its error rates count as those of so many."""
_LEAST_ACCEPTED = 0.5
"""However much error is allowed, a reading that is more likely wrong than right is rejected."""


class Outcomes(NamedTuple):
    """Readings or words whose truth is known.

    Attributes:
        right: 1 or 0, or the probability that another model gives it.
        images: Which image each is of. The words of a line are accepted or rejected together.
        is_real: False for those that were made up, such as scribbles.
    """

    features: Float[np.ndarray, "cases features"]
    right: Float[np.ndarray, " cases"]
    weights: Float[np.ndarray, " cases"]
    images: Int[np.ndarray, " cases"]
    is_real: Bool[np.ndarray, " cases"]

    @classmethod
    def of(cls, features: np.ndarray, right: np.ndarray) -> "Outcomes":
        """One real case for each image."""
        count = len(right)
        return cls(features, 1.0 * right, np.ones(count), np.arange(count), np.ones(count, bool))


def joined(parts: Sequence[Outcomes]) -> Outcomes:
    """The cases of several sets of images."""
    starts = np.cumsum([0, *(part.images.max() + 1 for part in parts)])
    numbered = [x._replace(images=x.images + at) for x, at in zip(parts, starts, strict=False)]
    return Outcomes(*map(np.concatenate, zip(*numbered, strict=True)))


def fit_confidence(
    outcomes: Outcomes,
    earlier: ConfidenceNetwork | None = None,
    *,
    seed: int = 0,
    damping: float | np.ndarray = 1.0,
    bounded: bool = True,
) -> ConfidenceNetwork:
    """Minimise the weighted cross-entropy, which makes the output a probability.

    The prior is centred on an `earlier` network if there is one, so that a few cases can refit it.
    A feature's `damping` lessens its say. A network for unseen collections is not `bounded`.
    """
    features, right, weights, images, _ = outcomes
    random, size = np.random.default_rng(seed), features.shape[1]
    start = {
        "hidden": random.normal(0, 0.3, (size, HIDDEN)),
        "hidden_bias": np.zeros(HIDDEN),
        "output": random.normal(0, 0.3, HIDDEN),
        "direct": np.zeros(size),
        "bias": np.zeros(()),
    }
    fixed = {"mean": features.mean(0), "scale": (features.std(0) + 0.05) * damping}
    if earlier:
        fixed, start = ({name: earlier.params[name] for name in part} for part in (fixed, start))
    start, fixed = jax.tree.map(np.float32, (start, fixed))

    # The last network learns from all the cases, and each of the others from all but one fold.
    folds, spare = images % _FOLDS, (0, bucket(len(right), smallest=1024) - len(right))
    shares = np.pad(weights * (folds != np.arange(_FOLDS + 1)[:, None]), ((0, 0), spare))
    padded = np.pad(features, (spare, (0, 0))), np.pad(1.0 * right, spare)
    learned = jax.device_get(_descended(start, fixed, *padded, shares, is_refit=bool(earlier)))
    *others, params = ({k: x[at] for k, x in learned.items()} | fixed for at in range(_FOLDS + 1))
    unseen = np.choose(folds, [sigmoid(logits(one, features)) for one in others])
    fitted = ConfidenceNetwork(params, *_error_curves(unseen, outcomes, earlier))
    if earlier and len(earlier.thresholds):
        cases = weights[np.unique(images, return_index=True)[1]].sum()
        share = cases / (cases + _EARLIER_CASES)
        # A few cases that were all right must not make every threshold look safe.
        reached = np.searchsorted(-np.asarray(earlier.thresholds), -fitted.thresholds, "right")
        before = np.asarray(earlier.errors)[np.maximum(reached - 1, 0)]
        fitted = fitted.replace(errors=np.float32(share * fitted.errors + (1 - share) * before))
    return fitted if bounded else fitted.replace(bounds=None)


@partial(jax.jit, static_argnames="is_refit")
def _descended(
    start: dict, fixed: dict, features: Any, right: Any, weights: Any, *, is_refit: bool
) -> dict:
    """A network for each row of `weights`."""
    optimiser = optax.adam(optax.cosine_decay_schedule(0.05, _STEPS))

    def cost(params: dict, weights: Any) -> Any:
        losses = optax.sigmoid_binary_cross_entropy(logits(params | fixed, features), right)
        decays = (_DECAY_TO_EARLIER if is_refit else _DECAY).items()
        prior = sum(k * jnp.square(params[x] - is_refit * start[x]).sum() for x, k in decays)
        return losses @ weights + prior / 2

    def descend(weights: Any) -> dict:
        def step(_: int, state: Any) -> Any:
            updates, moments = optimiser.update(jax.grad(cost)(state[0], weights), state[1])
            return optax.apply_updates(state[0], updates), moments

        return jax.lax.fori_loop(0, _STEPS, step, (start, optimiser.init(start)))[0]

    return jax.vmap(descend)(weights)


def _error_curves(
    confidences: np.ndarray, outcomes: Outcomes, earlier: ConfidenceNetwork | None
) -> tuple[np.ndarray, ...]:
    """Thresholds, and for each an estimate and a bound of the errors among what reaches it.

    Few errors are seen at a high confidence, so the estimate counts up to two more if the
    confidences expect them. The bound is that of conformal risk control (Angelopoulos et al.,
    2022): it counts one more image, and takes that one to be wrong.
    """
    firsts = np.flatnonzero(np.diff(outcomes.images, prepend=-1))
    sure, right = (np.multiply.reduceat(x, firsts) for x in (confidences, 1.0 * outcomes.right))
    weights, is_real = outcomes.weights[firsts], outcomes.is_real[firsts]
    thresholds = np.r_[np.maximum(sure, _LEAST_ACCEPTED), earlier.thresholds if earlier else ()]
    thresholds = np.unique(thresholds.astype(np.float32))[::-1]
    thresholds = thresholds[
        np.unique(np.linspace(0, len(thresholds) - 1, _MOST_POINTS).astype(int))
    ]
    passes = sure.astype(np.float32) >= thresholds[:, None]
    seen, expected = (passes @ (weights * (1 - x)) for x in (right, sure))
    wrong = np.clip(expected, seen, seen + 2)
    errors = np.where(passes.any(1), wrong / np.maximum(passes @ weights, 1e-9), 1 - thresholds)
    bounds = (passes @ (is_real * (1 - right)) + 1) / ((passes & is_real).sum(1) + 1)
    return thresholds, errors.astype(np.float32), bounds.astype(np.float32)
