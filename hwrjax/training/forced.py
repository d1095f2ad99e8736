"""Forced alignment: find the characters of known transcriptions, and the labels that do not fit."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from hwrjax.lexicon.spelling import encode_all
from hwrjax.models.model import Recogniser
from hwrjax.reading.views import observe_all
from hwrjax.rescoring.ranking import gather_evidence
from hwrjax.results import Track, no_progress
from hwrjax.search.candidates import Alignment
from hwrjax.search.dispatch import align
from hwrjax.text import visual_order
from hwrjax.training.examples import Example, Remark


class Forced(NamedTuple):
    """A transcription's path, cut to its length.

    Attributes:
        alignment_cost: How far it scores below the best string, for each character. It is
            infinite if the text cannot fit.
    """

    alignment: Alignment
    alignment_cost: float


def force(recogniser: Recogniser, inputs: Iterable[Any], texts: Sequence[str]) -> list[Forced]:
    """Align each text with the inputs that `recogniser.observe` gave for its image."""
    recogniser = jax.device_put(recogniser)
    forced = []
    for one, symbols, length in zip(inputs, *encode_all(texts, recogniser.alphabet), strict=True):
        one = recogniser.padded(one)
        (score, *path), shortfall = jax.device_get(_force(recogniser, one, symbols, length))
        alignment_cost = shortfall / length if np.isfinite(score) else np.inf
        forced.append(
            Forced(Alignment(score, *(part[:length] for part in path)), float(alignment_cost))
        )
    return forced


def outliers(alignment_costs: Sequence[float] | np.ndarray) -> np.ndarray:
    """Which labels fit their image far worse than the collection's labels do."""
    values = np.asarray(alignment_costs)
    finite = values[np.isfinite(values)]
    middle, high = np.percentile(finite, (50, 84)) if len(finite) else (0, 0)
    return ~(values <= middle + max(1.2, 3 * (high - middle)))


def review(
    recogniser: Recogniser, examples: Sequence[Example], track: Track = no_progress
) -> tuple[list[Remark], list[Remark]]:
    """The doubted rows, worst first, and the rows whose text cannot fit their image."""
    recogniser, known = jax.device_put(recogniser), set(recogniser.alphabet)
    rows, alignment_costs = [], []
    observations = observe_all(recogniser, (one.ink for one in examples))
    for index, seen in zip(
        track(range(len(examples)), "checking labels"), observations, strict=True
    ):
        name, _, text = examples[index]
        if known.issuperset(shown := visual_order(text)):
            (forced,) = force(recogniser, [seen.inputs], [shown])
            rows.append((name, text))
            alignment_costs.append(forced.alignment_cost)
    doubted, skipped = [], []
    for row in sorted(
        np.flatnonzero(outliers(alignment_costs)), key=lambda row: -alignment_costs[row]
    ):
        if np.isinf(alignment_costs[row]):
            skipped.append(Remark(*rows[row], "the text is too long or too short for the image"))
        else:
            doubted.append(
                Remark(*rows[row], f"fits badly, by {alignment_costs[row]:.1f} a character")
            )
    return doubted, skipped


@jax.jit
def _force(recogniser: Recogniser, inputs: Any, symbols: jax.Array, length: jax.Array) -> Any:
    table = recogniser.first_level(inputs)
    alignment = align(table, symbols, length)
    return alignment, gather_evidence(table, symbols, length, alignment).shortfall
