"""Which of the topology paper's HMM shapes reads letters and whole words best?"""

import string
from collections.abc import Sequence
from typing import Any

import cv2
import jax
import jax.numpy as jnp
import numpy as np

from experiments.harness.corpus import subset, with_writers
from experiments.harness.decoding import lexicon_around, word_accuracy
from experiments.harness.study import Rate, Row, Study
from hwrjax.image.features import window_features
from hwrjax.models.gaussian import METHODS, Chain, Gaussian, GaussianHmms, chain_score
from hwrjax.ops.shapes import batches_by_shape
from hwrjax.text import alphabet_of
from hwrjax.training.fit_gaussian import (
    Frames,
    baum_welch,
    cut_letters,
    fit_aligner,
    fit_word_models,
    flat_start,
    frame_words,
    make_chain,
)
from hwrjax.training.run import TrainingRun

Letters = dict[str, list[list[Frames]]]
"""For each split, the samples of each letter."""

_QUANTILES = (0, 0.01, 0.02, 0.03, 0.04, 0.05, 0.1, 0.2, 0.5, 0.6, 0.7)
_ALPHAS: dict[str, tuple[float, ...]] = {
    "Fixed": tuple(range(2, 26, 2)),
    "Bakis": (0.2, 0.3, 0.36, 0.38, 0.4, 0.42, 0.44, 0.5, 0.6, 0.7),
    "Quantile": _QUANTILES,
    "hist2NSkip": _QUANTILES,
}
_QUICK_ALPHAS: dict[str, tuple[float, ...]] = {
    "Fixed": (4,),
    "Bakis": (0.3,),
    "Quantile": (0,),
    "hist2NSkip": (0.1,),
}
_SPLITS = ("train", "valid", "test")
_SAMPLES_A_LETTER, _TRAINING_WORDS, _TEST_WORDS, _ENTRIES = 150, 2000, 400, 1000


def run(study: Study) -> None:
    """One Gaussian a state and four iterations, as in the paper. No writer is in two splits."""
    corpus, alphas = study.corpus, study.scale(_ALPHAS, _QUICK_ALPHAS)
    training = TrainingRun(epochs=study.scale(None, 2))
    alphabet = alphabet_of([one.text for split in _SPLITS for one in corpus.examples(split)])
    words = {split: frame_words(corpus.examples(split), alphabet) for split in _SPLITS}
    words["train"] = subset(words["train"], _TRAINING_WORDS)
    aligner = fit_aligner(words["train"], alphabet, training)
    cut = {split: cut_letters(aligner, words[split]) for split in _SPLITS}
    small = [
        s for s, char in enumerate(alphabet) if char in string.ascii_lowercase and cut["train"][s]
    ]
    sets = {
        "cut from words (model-labelled)": {
            k: [subset(cut[k][s], _SAMPLES_A_LETTER) for s in small] for k in cut
        }
    }
    if manifest := corpus.extra("letters/all.csv"):
        sets["drawn alone"] = _isolated(with_writers(manifest))

    tables = {name: _sweep(letters, alphas) for name, letters in sets.items()}
    for name, rows in tables.items():
        study.table(f"{len(sets[name]['train'])} letters, {name}", rows)

    test, rows = subset(corpus.examples("test"), _TEST_WORDS), []
    entries = lexicon_around([one.text for one in test], corpus.spellable(alphabet), _ENTRIES)
    for method in study.scale(list(METHODS), ["hist2NSkip"]):
        own = [row for row in next(iter(tables.values())) if row["method"] == method]
        alpha = max(own, key=lambda row: row["valid"].value)["α"]
        hmms = fit_word_models(words["train"], cut["train"], training, method, alpha, splits=0)
        rows.append(
            {
                "method": method,
                "α": alpha,
                "test": word_accuracy(Gaussian(hmms, alphabet), test, entries),
            }
        )
    study.table(
        f"{len(test)} words against {len(entries):,} entries, with the α best on valid letters",
        rows,
    )
    panels = [
        (
            f"Letters {name}",
            sorted(table, key=lambda row: row["parameters"]),
            "parameters",
            "test",
            "method",
        )
        for name, table in tables.items()
    ]
    study.plot(*panels, ("Words", rows, "method", "test", None))


def _sweep(letters: Letters, alphas: dict[str, Any]) -> list[Row]:
    rows, train = [], letters["train"]
    for method, alpha in ((name, one) for name in alphas for one in alphas[name]):
        topologies = [METHODS[method](np.array(list(map(len, own))), alpha) for own in train]
        hmms = flat_start(topologies, [np.concatenate(own) for own in train])
        hmms = baum_welch(hmms, _chains(hmms, train)[0], TrainingRun(), "letters", 4)
        row = {
            "method": method,
            "α": alpha,
            "parameters": sum(one.parameters for one in topologies),
        }
        rows.append(row | {split: _recognised(hmms, letters[split]) for split in _SPLITS[1:]})
    return rows


def _chains(hmms: GaussianHmms, letters: list[list[Frames]]) -> tuple[list[Chain], np.ndarray]:
    labelled = [
        (make_chain(hmms, frames, [s]), s) for s, own in enumerate(letters) for frames in own
    ]
    return [chain for chain, _ in labelled], np.array([symbol for _, symbol in labelled])


def _recognised(hmms: GaussianHmms, letters: list[list[Frames]]) -> Rate:
    chains, labels = _chains(hmms, letters)
    read = np.zeros(len(labels) + 1, int)
    for indices, batch in batches_by_shape(chains, 32):
        read[indices] = _classify(hmms, batch)
    return Rate(read[:-1] == labels)


@jax.jit
def _classify(hmms: GaussianHmms, chains: Chain) -> jax.Array:
    """Token passing through every model. A letter too short for them all is class -1."""
    models, states = hmms.moves.shape[:2]

    def one(chain: Chain) -> jax.Array:
        own = jnp.arange(models * states).reshape(models, states)
        scores = jax.vmap(lambda s, n: chain_score(hmms, chain._replace(states=s, size=n)))(
            own, hmms.sizes
        )
        return jnp.where(scores.max() > -jnp.inf, scores.argmax(), -1)

    return jax.lax.map(one, chains)


def _isolated(samples: Sequence[tuple[Any, int]]) -> Letters:
    """Writers 1 to 12 train, 13 to 15 validate, and the rest test."""
    letters: Letters = {split: [[] for _ in string.ascii_lowercase] for split in _SPLITS}
    for (source, text), writer in samples:
        ink = 1 - np.atleast_3d(source.load().pixels)[..., 0] / np.float32(255)
        pixels = cv2.resize(ink, (48, 48), interpolation=cv2.INTER_AREA)
        inked = np.flatnonzero(pixels.max(0) > 0.3)
        frames = window_features(pixels[:, inked[0] : inked[-1] + 1])
        letters[_SPLITS[(writer > 12) + (writer > 15)]][ord(text) - ord("a")].append(frames)
    return letters
