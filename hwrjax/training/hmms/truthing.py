"""Train the arc HMMs on segmented words, and let them say which segments are which character."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.cluster.vq import kmeans2

from hwrjax.core.batches import batches_by_shape
from hwrjax.core.text import alphabet_of, other_case
from hwrjax.errors import HwrjaxError
from hwrjax.image.segments import Segments, canvas_of, segment
from hwrjax.image.symbols import CODEBOOK_SIZES, Description, describe, quantise, stream_sizes
from hwrjax.models.hmms.arc_hmm import ArcHmms
from hwrjax.search import spans
from hwrjax.training.augmentation.distort import distort
from hwrjax.training.examples import Example
from hwrjax.training.forced import outliers
from hwrjax.training.hmms.baum_welch import Labelled, fit_hmms, label
from hwrjax.training.run import TrainingRun

_DISTORTED_COPIES = 2
_CODEBOOK_SAMPLES = 30_000


class Truthed(NamedTuple):
    """A segmented word, with each character's symbol, first segment and end."""

    segments: Segments
    characters: list[tuple[int, int, int]]


def truth(
    train: Sequence[Example], run: TrainingRun
) -> tuple[dict[str, np.ndarray], ArcHmms, list[Truthed]]:
    """Codebooks, HMMs, and the believable words and their distorted copies, aligned."""
    texts = [example.text for example in train] * (1 + _DISTORTED_COPIES)
    alphabet = alphabet_of(texts + [other_case(char) for char in alphabet_of(texts)])
    segmented = list(_segment_copies(train, run))
    described = [describe(segments) for segments in segmented]
    codebooks = _fit_codebooks(described, run.random("codebooks"))
    words = [
        label(quantise(description, codebooks), text, alphabet)
        for description, text in zip(described, texts, strict=True)
    ]
    hmms, alignment_costs = fit_hmms(words, alphabet, stream_sizes(), run)
    truthed = map(Truthed, segmented, align_words(hmms, words))
    believed = [
        word for word, odd in zip(truthed, outliers(alignment_costs), strict=True) if not odd
    ]
    if not believed:
        raise HwrjaxError("no transcription fits its image. Check that each image shows one word.")
    return codebooks, hmms, believed


def align_words(hmms: ArcHmms, words: Sequence[Labelled]) -> list[list[tuple[int, int, int]]]:
    """Forced alignment: each character's symbol, first segment and end."""
    characters: list[Any] = [None] * (len(words) + 1)
    for indices, batch in batches_by_shape(words, 64):
        _, begins, ends, _ = jax.device_get(_align(hmms, batch))
        rows = np.stack([batch.symbols, begins, ends], axis=2)
        for index, row, length in zip(indices, rows, batch.characters, strict=True):
            characters[index] = list(map(tuple, row[:length].tolist()))
    return characters[:-1]


@jax.jit
def _align(hmms: ArcHmms, words: Labelled) -> Any:
    def one(word: Labelled) -> Any:
        return spans.align(hmms.table(word.observed, word.length), word.symbols, word.characters)

    return jax.lax.map(one, words)


def _segment_copies(train: Sequence[Example], run: TrainingRun) -> Iterator[Segments]:
    for index in run.track(range(len(train) * (1 + _DISTORTED_COPIES)), "segmenting"):
        pixels = canvas_of(train[index % len(train)].ink).pixels
        if index >= len(train):
            pixels = distort(pixels, run.random("distortion", index), strength=0.5)
        segments = segment(pixels)
        yield segments._replace(owners=segments.owners.astype(np.int16))


def _fit_codebooks(
    described: Sequence[Description], random: np.random.Generator
) -> dict[str, np.ndarray]:
    codebooks = {}
    for name, size in CODEBOOK_SIZES.items():
        vectors = np.concatenate([description.vectors[name] for description in described])
        sample = random.choice(vectors, _CODEBOOK_SAMPLES)
        # The noise parts the many identical gaps, so that no codeword starts with nothing.
        sample += random.normal(0, 1e-3, sample.shape).astype(np.float32)
        with warnings.catch_warnings(action="ignore"):  # An unused codeword does no harm.
            codebooks[name] = kmeans2(sample, sample[:size], 10, minit="matrix")[0]
    return codebooks
