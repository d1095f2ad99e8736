"""How much faster than Viterbi are two-level decoding and level building, and are they as right?"""

from collections.abc import Callable
from functools import partial

import numpy as np

from experiments.harness.corpus import smaller_lexicon, subset
from experiments.harness.decoding import Decoders, lexicon_around, observe
from experiments.harness.study import Rate, Row, Study
from experiments.harness.timing import timed
from experiments.peers.numba_walk import NumbaWalk
from hwrjax import load_model
from hwrjax.models.hybrid import LONGEST, STATES

SIZES = (10, 100, 1_000, 10_000, 40_000, 80_000)


def run(study: Study) -> None:
    """Three tables: accuracy, time, and the cost of longer sequences."""
    hybrid = load_model("hybrid").recogniser
    entries = study.corpus.spellable(hybrid.alphabet)
    examples = [
        one for one in study.corpus.examples("test") if set(one.text) <= set(hybrid.alphabet)
    ]
    words = list(zip(observe(hybrid, examples), [one.text for one in examples], strict=True))
    decoders = Decoders(hybrid.hmms, entries)  # type: ignore[attr-defined]
    sizes = sorted({min(size, len(entries)) for size in study.scale(SIZES, (100,))})

    accuracy = _accuracy(decoders, words, sizes)
    study.table(f"Accuracy on {len(words)} words, with 5 seeded lexicons each", accuracy)
    times = [row for size in sizes for row in _times(decoders, words, size, study.scale(3, 1))]
    study.table("Time for the best entry, over 3 seeded lexicons with 10 words each", times)
    lengths = _lengths(
        decoders, words, study.scale((15, 31, 63, 127, 255), (31,)), study.scale(1000, 100)
    )
    study.table("Longer sequences, on a flat lexicon", lengths)
    study.plot(
        ("Accuracy", accuracy, "entries", "top-1", None),
        ("Time", times, "entries", "ms", "decoder"),
        ("Longer sequences", lengths, "segments", "ms", "decoder"),
        log="xy",
    )


def _accuracy(decoders: Decoders, words: list, sizes: list[int]) -> list[Row]:
    random, total = np.random.default_rng(0), len(decoders.entries)
    row_of = {entry: row for row, entry in enumerate(decoders.entries)}
    outcomes = np.zeros((len(sizes), 5, len(words), 5))
    for index, (word, text) in enumerate(words):
        exact, local = (
            np.asarray(decoders.tree_two_level(word)),
            np.asarray(decoders.level_building(word)),
        )
        for place, seed in np.ndindex(len(sizes), 5):
            rows = smaller_lexicon(row_of[text], total, sizes[place], random)
            rank, local_rank = (
                (scores[rows] >= scores[rows[-1]]).sum() for scores in (exact, local)
            )
            changed = exact[rows].argmax() != local[rows].argmax()
            outcomes[place, :, index, seed] = (
                rank <= 1,
                rank <= 5,
                rank <= 10,
                local_rank <= 1,
                changed,
            )
    names = ("top-1", "top-5", "top-10", "top-1, local case", "answers changed")
    return [
        {"entries": size} | dict(zip(names, map(Rate, outcome), strict=True))
        for size, outcome in zip(sizes, outcomes, strict=True)
    ]


def _times(whole: Decoders, words: list, size: int, seeds: int) -> list[Row]:
    measured: dict[str, list] = {}
    for seed in range(seeds):
        chosen, texts = zip(*subset(words, 10, seed), strict=True)
        decoders = Decoders(whole.hmms, lexicon_around(texts, whole.entries, size, seed))
        methods = decoders.best_row() | {"numba tree walk": NumbaWalk(whole.hmms, decoders.entries)}
        for name, method in methods.items():
            timing = timed(method, chosen)
            hits = [
                decoders.entries[row] == text
                for row, text in zip(timing.results, texts, strict=True)
            ]
            states = [_states(name, decoders, word) for word in chosen]
            measured.setdefault(name, []).extend(
                zip(timing.milliseconds, timing.results, hits, states, strict=True)
            )
    baseline = np.array(measured["flat Viterbi"]).T
    return [
        {
            "entries": size,
            "decoder": name,
            "ms": times.mean(),
            "times Viterbi's speed": baseline[0].mean() / times.mean(),
            "top-1": Rate(hits),
            "same as Viterbi": f"{(rows == baseline[1]).sum()} of {len(rows)}",
            "states evaluated": states.mean(),
        }
        for name, (times, rows, hits, states) in ((k, np.array(v).T) for k, v in measured.items())
    ]


def _states(name: str, decoders: Decoders, word: tuple) -> float:
    """Trellis cells. A second-level cell is one letter case of one node at one cut."""
    characters = sum(map(len, decoders.entries))
    nodes = characters if name.startswith("flat") else int(decoders.tree.nodes.children[:, 1].sum())
    if name in ("level building", "numba tree walk"):
        nodes = int(decoders.forward.nodes.children[:, 1].sum())
    if name == "certified":
        nodes = int(decoders.certified(word)[1])
    if name in ("flat Viterbi", "level building"):
        return float(2 * nodes * STATES * word[1])
    return float((2 * nodes + len(decoders.hmms.alphabet) * STATES * LONGEST) * word[1])


def _lengths(whole: Decoders, words: list, lengths: tuple[int, ...], size: int) -> list[Row]:
    decoders = Decoders(whole.hmms, subset(whole.entries, size))
    joined = np.concatenate([observed[:length] for (observed, length), _ in words])
    methods: dict[str, Callable] = {
        "flat Viterbi": decoders.viterbi,
        "two-level, every duration": partial(decoders.flat_two_level, banded=False),
        "two-level, band of 3": decoders.flat_two_level,
    }
    return [
        {
            "segments": length,
            "decoder": name,
            "ms": timed(method, [(joined[:length], np.int32(length))] * 5).mean,
        }
        for length in lengths
        for name, method in methods.items()
    ]
