"""Train a feature classifier with optax."""

from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int

from hwrjax.first_level.classifiers import Classifier
from hwrjax.training.run import TrainingRun

Loss = Literal["cross-entropy", "squared error"]
_BATCH, _BATCHES_AN_EPOCH = 256, 400


def fit_classifier(
    features: Float[np.ndarray, "samples features"],
    labels: Int[np.ndarray, " samples"],
    class_shares: Float[np.ndarray, " classes"],
    run: TrainingRun,
    *,
    name: str,
    hidden: int = 0,
    branches: int = 0,
    loss: Loss = "cross-entropy",
) -> Classifier:
    """Draw each class in its share, by repeating rare samples and skipping common ones."""
    classes, epochs = len(class_shares), run.epochs or 30
    chances = (class_shares / np.maximum(np.bincount(labels, minlength=classes), 1))[labels]
    mean, scale = features.mean(0), features.std(0) + 1e-2
    classifier = Classifier({}, mean, scale, classes, hidden, branches)
    params = classifier.network.init(jax.random.key(run.seed), features[0])["params"]
    batches = min(_BATCHES_AN_EPOCH, 20 + 2 * len(labels) // _BATCH)
    optimiser = optax.adamw(optax.cosine_decay_schedule(4e-3, epochs * batches), weight_decay=0.05)

    def cost(params: Any, x: Array, y: Array) -> Array:
        scores, truth = classifier.replace(params=params)(x), jax.nn.one_hot(y, classes)
        errors = (jnp.exp(scores) - truth) ** 2 if loss == "squared error" else -scores * truth
        return errors.sum(1).mean()

    def update(state: Any, batch: tuple[Array, Array]) -> tuple[Any, None]:
        params, moments = state
        updates, moments = optimiser.update(jax.grad(cost)(params, *batch), moments, params)
        return (optax.apply_updates(params, updates), moments), None

    scan = jax.jit(lambda state, data: jax.lax.scan(update, state, data)[0])

    def epoch(state: Any, random: np.random.Generator) -> Any:
        chosen = random.choice(len(labels), (batches, _BATCH), p=chances / chances.sum())
        return jax.block_until_ready(scan(state, (features[chosen], labels[chosen])))

    params, _ = run.loop(name, (params, optimiser.init(params)), epoch, epochs)
    return classifier.replace(params=params)
