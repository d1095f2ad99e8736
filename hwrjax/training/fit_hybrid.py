"""Train the hybrid recipe, and any classifier of features."""

from collections.abc import Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int

from hwrjax.first_level.classifiers import Classifier
from hwrjax.image.features import profile_features
from hwrjax.models.hybrid import Hybrid
from hwrjax.rescoring.rescorers import CharacterRescorer, merged_classes
from hwrjax.training.baum_welch import Truthed, truth
from hwrjax.training.examples import Example
from hwrjax.training.run import TrainingRun

_HIDDEN = 90
_MOST_REPEATS = 20


def fit(train: Sequence[Example], valid: Sequence[Example], run: TrainingRun) -> Hybrid:
    """Baum-Welch, then the MLP on the characters that the HMMs cut out."""
    codebooks, hmms, words = truth(train, run)
    classes = merged_classes(hmms.alphabet)
    features, symbols = cut_characters(words)
    rescorer = _fit_rescorer(features, classes[symbols], classes.max() + 1, run)
    return Hybrid(codebooks, hmms, rescorer)


def cut_characters(
    words: Sequence[Truthed],
) -> tuple[Float[np.ndarray, "characters 108"], Int[np.ndarray, " characters"]]:
    """The features and symbol of every character that was not omitted."""
    features, symbols = [], []
    for segments, characters in words:
        written = [character for character in characters if character[1] < character[2]]
        features.append(profile_features(segments, [(begin, end) for _, begin, end in written]))
        symbols += [symbol for symbol, _, _ in written]
    return np.concatenate(features), np.array(symbols)


def _fit_rescorer(
    features: np.ndarray, labels: np.ndarray, classes: int, run: TrainingRun
) -> CharacterRescorer:
    counts = np.bincount(labels, minlength=classes) + 0.5
    balanced = np.minimum(counts.mean(), _MOST_REPEATS * counts)
    classifier = fit_classifier(features, labels, balanced, run, name="rescorer", hidden=_HIDDEN)
    correction = np.log(counts / balanced).astype(np.float32)
    rescorer = CharacterRescorer(classifier, correction, correction)

    scores = np.asarray(rescorer.posteriors(features))
    right = scores.argmax(1) == labels
    total = np.bincount(labels[right], np.exp(scores.max(1)[right]), classes) + 0.5
    mean = total / (np.bincount(labels[right], minlength=classes) + 1)
    return rescorer.replace(omitted=np.log(mean).astype(np.float32))


# Train a feature classifier with optax.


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
