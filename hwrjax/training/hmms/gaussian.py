"""Train the gaussian recipe: align with equal models, then size each model from its lengths."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from hwrjax.core.batches import batches_by_shape
from hwrjax.core.text import alphabet_of
from hwrjax.image.window import window_features
from hwrjax.lexicon.packed import encode
from hwrjax.models.hmms.gaussian import LETTER_WIDTH, LONGEST_CHARACTER, Gaussian, columns_of
from hwrjax.models.hmms.gaussian_hmm import GaussianHmms, best_path
from hwrjax.models.hmms.topology import METHODS, Topology
from hwrjax.training.examples import Example
from hwrjax.training.hmms.gaussian_em import (
    Frames,
    baum_welch,
    character_edges,
    flat_start,
    make_chain,
    split_mixtures,
)
from hwrjax.training.run import TrainingRun

Word = tuple[Frames, np.ndarray]
_FIRST_STATES = 5
_METHOD, _ALPHA, _SPLITS = "hist2NSkip", 0.2, 3


def fit(train: Sequence[Example], valid: Sequence[Example], run: TrainingRun) -> Gaussian:
    """Whole words alone train the models; no character is ever marked."""
    alphabet = alphabet_of([example.text for example in train])
    words = frame_words(train, alphabet)
    letters = cut_letters(fit_aligner(words, alphabet, run), words)
    hmms = fit_word_models(words, letters, run, _METHOD, _ALPHA, _SPLITS)
    return Gaussian(hmms, alphabet)


def frame_words(examples: Sequence[Example], alphabet: str) -> list[Word]:
    """Each word's frames and symbols."""
    words = []
    for example in examples:
        canvas, columns = columns_of(example.ink)
        words.append((window_features(canvas.pixels)[columns], encode(example.text, alphabet)))
    return words


def fit_aligner(words: Sequence[Word], alphabet: str, run: TrainingRun) -> GaussianHmms:
    """Short models from a flat start, good enough to find the characters' lengths."""
    pooled = np.concatenate([frames for frames, _ in words[:200]])
    hmms = flat_start([Topology(_FIRST_STATES)] * len(alphabet), [pooled] * len(alphabet))
    chains = [make_chain(hmms, *word) for word in words]
    return baum_welch(hmms, chains, run, "flat start", run.epochs or 8)


def cut_letters(hmms: GaussianHmms, words: Sequence[Word]) -> list[list[Frames]]:
    """Forced alignment: the frames of every instance of each symbol."""
    letters: list[list[Frames]] = [[] for _ in hmms.sizes]
    for indices, batch in batches_by_shape([make_chain(hmms, *word) for word in words], 32):
        for index, path in zip(
            indices[indices >= 0], np.asarray(_paths(hmms, batch)), strict=False
        ):
            frames, symbols = words[index]
            edges = character_edges(path[: len(frames)], hmms.sizes[symbols])
            for symbol, begin, end in zip(symbols, edges, edges[1:], strict=False):
                if 0 < end - begin <= LONGEST_CHARACTER:
                    letters[symbol].append(frames[begin:end])
    return letters


def fit_word_models(
    words: Sequence[Word],
    letters: Sequence[Sequence[Frames]],
    run: TrainingRun,
    method: str,
    alpha: float,
    splits: int,
) -> GaussianHmms:
    """Models with one method's topologies and `2 ** splits` Gaussians a state."""
    filled = [list(samples) or [words[0][0][:LETTER_WIDTH]] for samples in letters]
    topologies = [METHODS[method](np.array(list(map(len, one))), alpha) for one in filled]
    hmms = flat_start(topologies, [np.concatenate(samples) for samples in filled])
    chains = [make_chain(hmms, *word) for word in words]
    hmms = baum_welch(hmms, chains, run, "Baum-Welch", run.epochs or 4)
    for split in range(1, splits + 1):
        hmms = baum_welch(
            split_mixtures(hmms), chains, run, f"{2**split} Gaussians", run.epochs or 3
        )
    return hmms


_paths: Any = jax.jit(jax.vmap(best_path, (None, 0)))
