"""Embedded Baum-Welch for the arc HMMs. The expected counts are the likelihood's gradient."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hwrjax.core.batches import batches_by_shape
from hwrjax.core.buckets import bucket
from hwrjax.core.semiring import LOG
from hwrjax.first_level.tables import SpanTable
from hwrjax.lexicon.packed import encode
from hwrjax.models.hmms.arc_hmm import (
    EMITTING_ARCS,
    LONGEST,
    NULL_ARCS,
    ArcHmms,
    arc_spans,
    case_models,
    spelled_cases,
)
from hwrjax.search import spans
from hwrjax.training.hmms.em import EmState, expectation_maximisation
from hwrjax.training.run import TrainingRun

_BATCH = 64
_OUTPUT_PRIOR = 12.0
"""Each arc starts with this many observations of the symbols' overall frequencies."""
_FIRST_CHOICES = np.array([0.3, 0.2, 0.2, 0.15, 0.1, 0.05])
"""The ways out of state 0, for a flat start and as a prior: five arcs and the null transition."""
_OPENING = np.array([source == 0 for source, _ in EMITTING_ARCS])


class Labelled(NamedTuple):
    """A word's discrete symbols and its transcription, both padded."""

    observed: Int[Any, "frames streams"]
    length: Int[Any, ""]
    symbols: Int[Any, " characters"]
    characters: Int[Any, ""]


def label(observed: Int[np.ndarray, "segments streams"], text: str, alphabet: str) -> Labelled:
    """Pad both to one size bucket."""
    size = bucket(max(len(observed) + 1, len(text) * 4 // 3 + 1), smallest=32)
    padded = np.pad(observed, ((0, size - 1 - len(observed)), (0, 0)))
    symbols = np.pad(encode(text, alphabet), (0, size * 3 // 4 - len(text)))
    return Labelled(padded, np.int32(len(observed)), symbols, np.int32(len(text)))


def fit_hmms(
    words: Sequence[Labelled], alphabet: str, streams: Sequence[int], run: TrainingRun
) -> tuple[ArcHmms, Float[np.ndarray, " words"]]:
    """Train from a flat start. Also returns each word's alignment cost for each segment."""
    batches = batches_by_shape(words, _BATCH)
    seen = np.concatenate([word.observed[: word.length].ravel() for word in words])
    overall = _by_stream(np.bincount(seen, minlength=sum(streams)) + 1.0, streams)
    background = np.array([np.log(overall[w.observed[: w.length]]).sum() for w in words])
    lengths = np.array([word.length for word in words])

    state = EmState(flat_start(alphabet, overall, run.random("flat start")), np.zeros(len(words)))
    # Cases are freed last. Any sooner, a rare capital's model would drift into a common small one.
    for name, iterations, cases in (
        ("Baum-Welch", run.epochs or 9, False),
        ("letter cases", 2, True),
    ):
        state = expectation_maximisation(
            state,
            batches,
            run,
            name=name,
            iterations=iterations,
            expect=expected_counts,
            maximise=partial(_maximise, overall, streams, cases),
            alignment_costs=lambda likelihoods: (background - likelihoods) / lengths,
        )
    return state


def _maximise(
    overall: np.ndarray, streams: Sequence[int], cases: bool, _: ArcHmms, counts: ArcHmms
) -> ArcHmms:
    return reestimate(counts, overall, streams, cases)


@jax.jit
def expected_counts(
    hmms: ArcHmms, words: Labelled, weights: Float[Array, " words"]
) -> tuple[ArcHmms, Float[Array, " words"]]:
    """How often each arc and symbol is used by a batch, and each word's log likelihood."""

    models_of, cases_of = map(
        jnp.asarray, (case_models(hmms.alphabet), spelled_cases(hmms.alphabet))
    )

    def likelihood(emissions: Array, null: Array, case_changes: Array, word: Labelled) -> Array:
        own = models_of[word.symbols].ravel()
        own = arc_spans(emissions[:, own], null[own], LOG).reshape(
            len(own) // 2, 2, LONGEST + 1, -1
        )
        table = SpanTable(own, case_changes[cases_of[word.symbols]], word.length)
        return spans.score(table, jnp.arange(len(word.symbols)), word.characters, LOG)

    # One word at a time, which stays in the cache and is several times as fast as vmap.
    def add(counts: ArcHmms, item: tuple[Labelled, Array]) -> tuple[ArcHmms, Array]:
        word, weight = item
        score, gradients = jax.value_and_grad(likelihood, (0, 1, 2))(
            hmms.emissions(word.observed), hmms.null, hmms.case_changes, word
        )
        arcs, null, cases = (jnp.where(jnp.isfinite(score), weight * x, 0) for x in gradients)
        outputs = counts.outputs
        for stream in word.observed.T:
            outputs = outputs.at[stream].add(arcs)
        summed = (
            counts.emitting + arcs.sum(0),
            counts.null + null,
            outputs,
            counts.case_changes + cases,
        )
        return ArcHmms(*summed, hmms.alphabet), score

    return jax.lax.scan(add, jax.tree.map(jnp.zeros_like, hmms), (words, weights))


def flat_start(alphabet: str, overall: np.ndarray, random: np.random.Generator) -> ArcHmms:
    """Models that are all alike, but for a little noise that lets parallel arcs part ways."""
    models, arcs = len(alphabet), len(EMITTING_ARCS)
    nothing = ArcHmms(
        np.zeros((models, arcs)),
        np.zeros((models, len(NULL_ARCS))),
        np.zeros((len(overall), models, arcs)),
        np.zeros((3, 2, 2)),
        alphabet,
    )
    hmms = reestimate(nothing, overall, [len(overall)], learn_cases=False)
    noise = random.normal(0, 0.1, hmms.outputs.shape)
    return hmms.replace(outputs=(np.log(overall)[:, None, None] + noise).astype(np.float32))


def reestimate(
    counts: ArcHmms, overall: np.ndarray, streams: Sequence[int], learn_cases: bool
) -> ArcHmms:
    """Turn counts into log probabilities. Priors keep unvisited arcs and rare characters finite."""
    choices = np.hstack([counts.emitting[:, _OPENING], counts.null[:, :1]]) + _FIRST_CHOICES
    choices = np.log(choices / choices.sum(1, keepdims=True))
    emitting, null = np.zeros(counts.emitting.shape), np.zeros(counts.null.shape)
    emitting[:, _OPENING], null[:, 0] = choices[:, :-1], choices[:, -1]

    # An arc leans on the rest of its model, and that on all the data.
    model = _by_stream(counts.outputs.sum(2) + 2 * _OUTPUT_PRIOR * overall[:, None], streams)
    prior = _OUTPUT_PRIOR * (model + overall[:, None])[..., None] / 2
    outputs = np.log(_by_stream(counts.outputs + prior, streams))

    as_spelled = np.array([[1, 0], [0, 1], [1, 0]])[:, None] * np.ones((3, 2, 2))
    cases = as_spelled * 20
    if learn_cases:
        cases = cases + counts.case_changes + np.array([[[1, 1]] * 2, [[1, 1]] * 2, [[0, 0]] * 2])
    with np.errstate(divide="ignore"):
        cases = np.log(cases / cases.sum(2, keepdims=True))
    arrays = (array.astype(np.float32) for array in (emitting, null, outputs, cases))
    return ArcHmms(*arrays, alphabet=counts.alphabet)  # type: ignore[arg-type,misc]


def _by_stream(counts: np.ndarray, streams: Sequence[int]) -> np.ndarray:
    parts = np.split(counts, np.cumsum(streams)[:-1])
    return np.concatenate([part / part.sum(0) for part in parts])
