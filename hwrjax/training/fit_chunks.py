"""Train the chunks recipe. Forced alignment takes the place of the thesis's truthing by hand."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hwrjax.image.features import LONGEST_CHUNK, chunks
from hwrjax.models.chunks import Chunks, Context, chunk_inputs, with_context
from hwrjax.training.baum_welch import Truthed, truth
from hwrjax.training.examples import Example
from hwrjax.training.fit_hybrid import Loss, fit_classifier
from hwrjax.training.run import TrainingRun

_HIDDEN = 256
_REJECT_SHARE = 0.4


class ChunkData(NamedTuple):
    """Chunks with their symbols, the reject class last, and each symbol's rate of omission."""

    features: Float[np.ndarray, "chunks features"]
    labels: Int[np.ndarray, " chunks"]
    omission: Float[np.ndarray, " symbols"]


def fit(train: Sequence[Example], valid: Sequence[Example], run: TrainingRun) -> Chunks:
    """Align with the arc HMMs, then teach the classifier which chunks are characters."""
    _, hmms, words = truth(train, run)
    data = label_chunks(words, hmms.alphabet, "none")
    return fit_chunks(data, hmms.alphabet, run)


def label_chunks(words: Sequence[Truthed], alphabet: str, context: Context) -> ChunkData:
    """Every chunk of every word. One that is not exactly a character is a reject."""
    features, labels = [], []
    omitted, seen = np.full(len(alphabet), 0.2), np.full(len(alphabet), 20.0)
    for segments, characters in words:
        table = with_context(chunk_inputs(segments).features, context)
        truths = np.full((LONGEST_CHUNK, table.shape[1]), len(alphabet))
        for symbol, begin, end in characters:
            seen[symbol] += 1
            if begin == end:
                omitted[symbol] += 1
            else:
                truths[end - begin - 1, end] = symbol
        begins, ends = np.array(chunks(len(segments.boxes))).T
        features.append(table[ends - begins - 1, ends])
        labels.append(truths[ends - begins - 1, ends])
    return ChunkData(np.concatenate(features), np.concatenate(labels), omitted / seen)


def fit_chunks(
    data: ChunkData,
    alphabet: str,
    run: TrainingRun,
    *,
    context: Context = "none",
    branches: int = 0,
    loss: Loss = "cross-entropy",
) -> Chunks:
    """An MLP, or with `branches` a mixture of experts, as the first level."""
    # Rare letters are drawn more often than they occur, which also flattens the priors.
    priors = (np.bincount(data.labels, minlength=len(alphabet) + 1)[:-1] + 1) ** 0.6
    priors /= priors.sum()
    shares = np.append((1 - _REJECT_SHARE) * priors, _REJECT_SHARE)
    classifier = fit_classifier(
        data.features,
        data.labels,
        shares,
        run,
        name="chunk classifier",
        hidden=_HIDDEN,
        branches=branches,
        loss=loss,
    )
    # A character that was hardly seen would otherwise gain from its own tiny prior.
    log_priors = np.log(np.maximum(priors, 1 / len(alphabet)))
    return Chunks(
        classifier, np.float32(log_priors), np.float32(np.log(data.omission)), alphabet, context
    )
