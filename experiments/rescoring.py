"""What does the MLP add to the HMMs, for each size of lexicon and each rule (hybrid paper)?"""

from typing import Any

import jax
import numpy as np

from experiments.decoders import SIZES
from experiments.harness.corpus import smaller_lexicon
from experiments.harness.decoding import Decoders
from experiments.harness.study import Rate, Row, Study
from hwrjax import load_lexicon, load_model
from hwrjax.lexicon.shards import shard_lexicon
from hwrjax.lexicon.spelling import encode, encode_all
from hwrjax.rescoring.ranking import borda_count, majority_vote, per_character, weighted_sum
from hwrjax.rescoring.rescorers import merged_classes
from hwrjax.search.dispatch import backtrack
from hwrjax.training.forced import force

_LIST, _SEEDS = 10, 3


def run(study: Study) -> None:
    """Weights are chosen on the validation words, and everything is reported on the test words."""
    hybrid = load_model("hybrid").recogniser
    total = len(study.corpus.spellable(hybrid.alphabet))
    sizes = sorted({min(size, total) for size in SIZES})
    valid, test = (
        _lists(study, hybrid, "valid", sizes[-1:])[:, 0],
        _lists(study, hybrid, "test", sizes),
    )

    def mixed(lists: np.ndarray, weight: float, normalised: bool = False) -> Any:
        first, second, lengths, _ = lists
        return weighted_sum(first, per_character(second, lengths) if normalised else second, weight)

    weights = np.linspace(0, 1, 11).round(1)
    sweep = [
        {"MLP weight": weight, "words": name, "top-1": _top(mixed(lists, weight), lists[3], 1)}
        for name, lists in (("valid", valid), ("test", test[:, -1]))
        for weight in weights
    ]

    def chosen(normalised: bool) -> float:
        return max(weights, key=lambda w: _top(mixed(valid, w, normalised), valid[3], 1).value)

    plain, normalised = chosen(False), chosen(True)
    rules = {
        "HMM": lambda lists: lists[0],
        "MLP": lambda lists: mixed(lists, 1),
        f"weighted, {plain}": lambda lists: mixed(lists, plain),
        f"weighted, {normalised}, MLP per character": lambda lists: mixed(lists, normalised, True),
        "Borda count": lambda lists: borda_count(*lists[:2]),
        "majority vote": lambda lists: majority_vote(*lists[:2]),
    }
    words = [
        {"entries": size, "rule": name}
        | {f"top-{n}": _top(rule(test[:, place]), test[3, place], n) for n in (1, 2, 5, 10)}
        for place, size in enumerate(sizes)
        for name, rule in rules.items()
    ]
    study.table(
        f"Rescoring the {_LIST} best of {test.shape[2]} words, with {_SEEDS} seeded lexicons each",
        words,
    )
    study.table(f"The weight, at {sizes[-1]:,} entries", sweep)
    study.table(
        "Isolated characters, cut by forced alignment (model-labelled)", _characters(study, hybrid)
    )
    study.plot(
        ("Rules", words, "entries", "top-1", "rule"),
        ("Weight", sweep, "MLP weight", "top-1", "words"),
        log="x",
    )


def _lists(study: Study, hybrid: Any, split: str, sizes: list[int]) -> np.ndarray:
    """HMM scores, MLP scores, lengths and hits, each as [sizes, words, seeds, list]."""
    entries, random = study.corpus.spellable(hybrid.alphabet), np.random.default_rng(0)
    decoders, (symbols, lengths) = (
        Decoders(hybrid.hmms, entries),
        encode_all(entries, hybrid.alphabet),
    )
    priors = shard_lexicon(load_lexicon(entries), hybrid.alphabet).shards[0].log_priors
    row_of, on_device, lists = (
        {entry: row for row, entry in enumerate(entries)},
        jax.device_put(hybrid),
        [],
    )
    for example in (one for one in study.corpus.examples(split) if one.text in row_of):
        inputs, truth = hybrid.observe(example.ink).inputs, row_of[example.text]
        scores = np.asarray(decoders.tree_two_level(inputs[:2]))
        lexicons = [
            smaller_lexicon(truth, len(entries), size, random)
            for size in sizes
            for _ in range(_SEEDS)
        ]
        best = np.concatenate(
            [rows[np.argpartition(-scores[rows], _LIST - 1)[:_LIST]] for rows in lexicons]
        )
        second = _rescore(on_device, inputs, symbols[best], lengths[best], priors)
        lists.append(
            np.reshape(
                [scores[best], second, lengths[best], best == truth], (4, len(sizes), _SEEDS, _LIST)
            )
        )
    return np.stack(lists, axis=2)


@jax.jit
def _rescore(hybrid: Any, inputs: Any, symbols: Any, lengths: Any, priors: Any) -> jax.Array:
    return hybrid.rescore(inputs, backtrack(hybrid.first_level(inputs), symbols, lengths), priors)


def _top(scores: Any, hits: np.ndarray, count: int) -> Rate:
    order = np.argsort(-np.asarray(scores), axis=-1, kind="stable")[..., :count]
    return Rate(np.take_along_axis(hits, order, -1).any(-1))


def _characters(study: Study, hybrid: Any) -> list[Row]:
    rows, classes = [], merged_classes(hybrid.alphabet)
    for split in ("train", "valid", "test"):
        examples = [
            one for one in study.corpus.examples(split) if set(one.text) <= set(hybrid.alphabet)
        ]
        inputs, texts = (
            [hybrid.observe(one.ink).inputs for one in examples],
            [one.text for one in examples],
        )
        features, labels = [], []
        for word, text, ((_, begins, ends, _), _) in zip(
            inputs, texts, force(hybrid, inputs, texts), strict=True
        ):
            written = begins < ends
            features.append(word.features[(ends - begins - 1)[written], ends[written]])
            labels.append(classes[encode(text, hybrid.alphabet)][written])
        read = np.asarray(hybrid.rescorer.posteriors(np.concatenate(features))).argmax(1)
        rows.append(
            {
                "words": split,
                "characters": len(read),
                "recognised": Rate(read == np.concatenate(labels)),
            }
        )
    return rows
