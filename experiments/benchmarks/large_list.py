"""Ten million entries: the time to build and to load, the time for a word, and peak memory."""

import os
import tempfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from experiments.benchmarks.ctc import Posteriors
from experiments.harness.study import Row
from experiments.harness.timing import in_own_process, in_turns, peak_gigabytes, seconds
from hwrjax.storage.cache import use_compilation_cache


def recombined(entries: Sequence[str], size: int) -> list[str]:
    """The real entries, and then the first part of one joined to the last part of another.

    Each cut falls in the middle third, so the new names are close rivals of real ones.
    """
    random, names = np.random.default_rng(0), dict.fromkeys(entries)
    while len(names) < size:
        pairs, cuts = (
            random.integers(len(entries), size=(size, 2)),
            random.uniform(1 / 3, 2 / 3, (size, 2)),
        )
        for (a, b), (cut_a, cut_b) in zip(pairs.tolist(), cuts.tolist(), strict=True):
            head, tail = entries[a], entries[b]
            names[
                " ".join(
                    (head[: 1 + int(cut_a * len(head))] + tail[int(cut_b * len(tail)) :]).split()
                )
            ] = None
    return list(names)[:size]


def measure(posteriors: Posteriors, size: int = 10_000_000) -> list[Row]:
    """Two processes decode against a file of so many entries: with an empty cache, and after it."""
    with tempfile.TemporaryDirectory() as folder:
        words = Path(folder, "words.txt")
        in_own_process(_write, words, posteriors.entries, size)
        return [
            {"entries": size, "cache": cache} | in_own_process(_measure, posteriors, words)
            for cache in ("empty", "filled")
        ]


def _write(path: Path, entries: Sequence[str], size: int) -> None:
    path.write_text("\n".join(recombined(entries, size)), "utf-8")


def _measure(posteriors: Posteriors, words: Path) -> Row:
    os.environ["HWRJAX_CACHE"] = str(words.with_name("cache"))
    use_compilation_cache()
    decoders, matrices = {}, posteriors.matrices

    def first_result() -> None:
        decoders["large"] = posteriors.decoder(words)
        decoders["large"](matrices[:1])

    start = seconds(first_result)
    decoders["usual"] = posteriors.decoder()
    large, usual = in_turns(
        {name: partial(run, matrices) for name, run in decoders.items()}
    ).values()
    return {
        "from the file to a first result, s": start,
        "ms a word": 1000 * large.seconds / len(matrices),
        f"times {len(posteriors.entries):,} entries": large.seconds / usual.seconds,
        "peak GB": peak_gigabytes(),
    }
