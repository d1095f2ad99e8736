"""Train the hybrid recipe."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from hwrjax.image.profiles import profile_features
from hwrjax.models.hmms.hybrid import Hybrid
from hwrjax.rescoring.characters import CharacterRescorer, merged_classes
from hwrjax.training.examples import Example
from hwrjax.training.hmms.classifier import fit_classifier
from hwrjax.training.hmms.truthing import Truthed, truth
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
