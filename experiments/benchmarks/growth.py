"""Time and peak memory of the whole path, when one measure of the job is ten times the usual."""

from functools import partial
from itertools import cycle, islice

import cv2
import numpy as np

from experiments.benchmarks.large_list import recombined
from experiments.harness.corpus import subset
from experiments.harness.study import Row, Study
from experiments.harness.timing import in_own_process, in_turns, peak_gigabytes
from hwrjax import load_lexicon, load_model, read

_WORDS = 40


def ten_times(study: Study) -> list[Row]:
    """The default model, with the default three hypotheses."""
    samples, entries = subset(study.corpus.samples("test"), _WORDS), study.corpus.entries
    images = [sample.source.load().pixels for sample in samples]
    larger = [cv2.resize(image, None, fx=10**0.5, fy=10**0.5) for image in images]
    lines = [np.hstack(images[start : start + 10]) for start in range(0, _WORDS, 10)]
    texts = [" ".join(s.text for s in samples[at : at + 10]) for at in range(0, _WORDS, 10)]
    cases = {
        "usual": (images, entries, _WORDS),
        "images": (images, entries, 10 * _WORDS),
        "pixels": (larger, entries, _WORDS),
        "entries": (images, recombined(entries, 10 * len(entries)), _WORDS),
        "frames and entry length": (lines, entries + texts, len(lines)),
    }
    rows = [{"ten times the": name} | in_own_process(_measure, *job) for name, job in cases.items()]
    return [row | {"times the usual": row["ms an image"] / rows[0]["ms an image"]} for row in rows]


def _measure(images: list[np.ndarray], entries: list[str], count: int) -> Row:
    job = partial(read, list(islice(cycle(images), count)), load_model(), load_lexicon(entries))
    seconds = in_turns({"read": job})["read"].seconds
    return {"ms an image": 1000 * seconds / count, "peak GB": peak_gigabytes()}
