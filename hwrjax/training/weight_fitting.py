"""Fit the weights of running text to transcribed lines."""

import math
import os
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from itertools import product
from pathlib import Path

import jax

from hwrjax.errors import HwrjaxError
from hwrjax.first_level.tables import CtcTable
from hwrjax.formats.ground_truth import Sample, read_ground_truth
from hwrjax.grammar.definitions import RunningText
from hwrjax.grammar.vocabulary import gather_vocabulary
from hwrjax.grammar.word_loop import Weights, word_loop
from hwrjax.limits import DEFAULT_TOP
from hwrjax.models.model import Model
from hwrjax.reading.frames import frames_of
from hwrjax.reading.hypotheses import spelling_of
from hwrjax.reading.metrics import character_error_rate, word_error_rate
from hwrjax.runtime.programs import run_cached
from hwrjax.runtime.runner import map_ahead
from hwrjax.search.second_level import Graph, second_level
from hwrjax.text import canonical, logical_order

_MOST_LINES = 300
STEPS = Weights(language=0.1, word=0.5, unknown=1.0, share=0.14)
_ROUNDS = 3


def fit_weights(
    manifest: str | os.PathLike[str], model: Model, text: RunningText
) -> tuple[float, ...]:
    """The `weights` of a `RunningText` that make the fewest errors on transcribed lines.

    Args:
        manifest: A CSV file of file_name and text, or other ground truth. Up to 300 lines are used.
        model: From `load_model`.
        text: Its own weights are the start. Its language model must not have seen these lines.
    """
    return tuple(
        fit_to_samples(read_ground_truth(Path(manifest), split="valid"), model, text).weights
    )


def fit_to_samples(samples: Sequence[Sample], model: Model, text: RunningText) -> RunningText:
    """The same grammar with the fitted weights."""
    if getattr(text, "causal", None):
        raise HwrjaxError(
            "a causal model has weights of its own. Fit those of the list without it."
        )
    if not isinstance(text, RunningText) or not (text.lexicon or text.language_model):
        raise HwrjaxError("there are no weights to fit. Give a lexicon or a language model.")
    samples = samples[:: -(-len(samples) // _MOST_LINES)]
    lines = [
        (frames.table(), canonical(sample.text))
        for frames, sample in zip(
            frames_of(model, (one.source for one in samples)), samples, strict=True
        )
        if len(frames.log_probs)
    ]
    vocabulary = gather_vocabulary(text.lexicon, text.language_model, model.alphabet)
    ngrams = text.language_model.ngrams if text.language_model else None

    def errors(numbers: tuple[float, ...]) -> float:
        if not (numbers[0] > 0 and 0 < numbers[3] < 1):
            return math.inf
        graph = word_loop(vocabulary, ngrams, Weights(*numbers), model.alphabet)
        texts = best_texts([table for table, _ in lines], graph, model.alphabet)
        return mixed_errors(texts, [truth for _, truth in lines])

    steps = STEPS if text.lexicon and text.language_model else STEPS._replace(share=0)
    weights = descend(errors, text.weights, steps)
    return RunningText(text.lexicon, text.language_model, weights=weights)


def best_texts(tables: Iterable[CtcTable], graph: Graph, alphabet: str) -> list[str]:
    """The best string of each table, as texts are compared."""
    graph = jax.device_put(graph)

    def best(table: CtcTable) -> str:
        found = run_cached(second_level, table, graph, count=DEFAULT_TOP)
        return spelling_of(jax.device_get(found.best.candidates), 0, alphabet)

    return [canonical(logical_order(text)) for text in map_ahead(best, tables)]


def mixed_errors(texts: Sequence[str], truths: Sequence[str]) -> float:
    """Word errors, and character errors, which are the steadier guide on few lines."""
    return word_error_rate(texts, truths) + character_error_rate(texts, truths)


def descend(
    errors: Callable[[tuple[float, ...]], float], start: Sequence[float], steps: Sequence[float]
) -> tuple[float, ...]:
    """Move one number at a time, a step at a time, while that lowers the errors."""
    errors, best = cache(errors), tuple(start)
    for _, (place, step), sign in product(range(_ROUNDS), enumerate(steps), (1, -1)):
        while True:
            moved = (*best[:place], round(best[place] + sign * step, 3), *best[place + 1 :])
            if not errors(moved) < errors(best):
                break
            best = moved
    return best
