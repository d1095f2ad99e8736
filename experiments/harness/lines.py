"""Transcribed lines as the default model's frames, which the cache keeps from run to run."""

from functools import cache
from typing import NamedTuple

import numpy as np

import hwrjax
from experiments.harness.corpus import Corpus, subset, typeset
from hwrjax.formats.ground_truth import Sample, read_ground_truth
from hwrjax.formats.language_models import common_words
from hwrjax.reading.frames import LineFrames, frames_of
from hwrjax.reading.metrics import character_error_rate, word_error_rate
from hwrjax.text import canonical

_SYNTHETIC = ("Dear Marie", "the letter", "come home", "3.75")
default_model = cache(hwrjax.load_model)


class Lines(NamedTuple):
    """Each line's frames and its text."""

    frames: list[LineFrames]
    truths: list[str]

    @property
    def log_probs(self) -> list[np.ndarray]:
        """With the blank first."""
        return [one.log_probs.astype(np.float32) for one in self.frames]

    def errors(self, texts: list[str]) -> dict[str, float]:
        """For a table."""
        texts = list(map(canonical, texts))
        return {
            "word errors %": 100 * word_error_rate(texts, self.truths),
            "character errors %": 100 * character_error_rate(texts, self.truths),
        }


def samples_of(corpus: Corpus, name: str, split: str) -> list[Sample]:
    """One split of a set under hands/, or else of the user's own, or synthetic lines."""
    if corpus.folder is None:
        return [typeset(text) for text in _SYNTHETIC]
    if corpus.is_own:
        return corpus.samples(split)
    return read_ground_truth(corpus.folder / "hands" / name / f"{split}.csv")


def lines_of(samples: list[Sample], most: int | None = None) -> Lines:
    """Run the network on all samples or a seeded choice. A blank line is left out."""
    samples = subset(samples, most) if most else samples
    frames = frames_of(default_model(), (sample.source for sample in samples))
    kept = [pair for pair in zip(frames, samples, strict=True) if len(pair[0].log_probs)]
    return Lines([one for one, _ in kept], [canonical(sample.text) for _, sample in kept])


@cache
def general_list(corpus: Corpus, language: str) -> hwrjax.Lexicon:
    """The commonest words with their counts, chosen with no regard to any text."""
    if corpus.folder is None:
        return hwrjax.load_lexicon({"the": 9, "come": 3, "came": 2, "home": 2, "letter": 1})
    language = corpus.language if corpus.is_own else language
    path = corpus.extra(f"lexicons/{language}-counts.tsv")
    return hwrjax.load_lexicon(path) if path else common_words(language)
