"""Train the arc HMMs on segmented words, and let them say which segments are which character."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.cluster.vq import kmeans2

from hwrjax.errors import HwrjaxError
from hwrjax.first_level.tables import SpanTable
from hwrjax.image.features import CODEBOOK_SIZES, Description, describe, quantise, stream_sizes
from hwrjax.image.graphemes import Segments, canvas_of, segment
from hwrjax.lexicon.spelling import encode
from hwrjax.models.hybrid import (
    EMITTING_ARCS,
    LONGEST,
    NULL_ARCS,
    ArcHmms,
    arc_spans,
    case_models,
    spelled_cases,
)
from hwrjax.ops.semiring import LOG
from hwrjax.ops.shapes import batches_by_shape, bucket
from hwrjax.search import span_steps
from hwrjax.text import alphabet_of, other_case
from hwrjax.training.augmentation import distort
from hwrjax.training.examples import Example
from hwrjax.training.forced import outliers
from hwrjax.training.run import TrainingRun

_DISTORTED_COPIES = 2
_CODEBOOK_SAMPLES = 30_000


class Truthed(NamedTuple):
    """A segmented word, with each character's symbol, first segment and end."""

    segments: Segments
    characters: list[tuple[int, int, int]]


def truth(
    train: Sequence[Example], run: TrainingRun
) -> tuple[dict[str, np.ndarray], ArcHmms, list[Truthed]]:
    """Codebooks, HMMs, and the believable words and their distorted copies, aligned."""
    texts = [example.text for example in train] * (1 + _DISTORTED_COPIES)
    alphabet = alphabet_of(texts + [other_case(char) for char in alphabet_of(texts)])
    segmented = list(_segment_copies(train, run))
    described = [describe(segments) for segments in segmented]
    codebooks = _fit_codebooks(described, run.random("codebooks"))
    words = [
        label(quantise(description, codebooks), text, alphabet)
        for description, text in zip(described, texts, strict=True)
    ]
    hmms, alignment_costs = fit_hmms(words, alphabet, stream_sizes(), run)
    truthed = map(Truthed, segmented, align_words(hmms, words))
    believed = [
        word for word, odd in zip(truthed, outliers(alignment_costs), strict=True) if not odd
    ]
    if not believed:
        raise HwrjaxError("no transcription fits its image. Check that each image shows one word.")
    return codebooks, hmms, believed


class Labelled(NamedTuple):
    """A word's discrete symbols and its transcription, both padded."""

    observed: Int[Any, "frames streams"]
    length: Int[Any, ""]
    symbols: Int[Any, " characters"]
    characters: Int[Any, ""]


def align_words(hmms: ArcHmms, words: Sequence[Labelled]) -> list[list[tuple[int, int, int]]]:
    """Forced alignment: each character's symbol, first segment and end."""
    characters: list[Any] = [None] * (len(words) + 1)
    for indices, batch in batches_by_shape(words, 64):
        _, begins, ends, _ = jax.device_get(_align(hmms, batch))
        rows = np.stack([batch.symbols, begins, ends], axis=2)
        for index, row, length in zip(indices, rows, batch.characters, strict=True):
            characters[index] = list(map(tuple, row[:length].tolist()))
    return characters[:-1]


@jax.jit
def _align(hmms: ArcHmms, words: Labelled) -> Any:
    def one(word: Labelled) -> Any:
        return span_steps.align(
            hmms.table(word.observed, word.length), word.symbols, word.characters
        )

    return jax.lax.map(one, words)


def _segment_copies(train: Sequence[Example], run: TrainingRun) -> Iterator[Segments]:
    for index in run.track(range(len(train) * (1 + _DISTORTED_COPIES)), "segmenting"):
        pixels = canvas_of(train[index % len(train)].ink).pixels
        if index >= len(train):
            pixels = distort(pixels, run.random("distortion", index), strength=0.5)
        segments = segment(pixels)
        yield segments._replace(owners=segments.owners.astype(np.int16))


def _fit_codebooks(
    described: Sequence[Description], random: np.random.Generator
) -> dict[str, np.ndarray]:
    codebooks = {}
    for name, size in CODEBOOK_SIZES.items():
        vectors = np.concatenate([description.vectors[name] for description in described])
        sample = random.choice(vectors, _CODEBOOK_SAMPLES)
        # The noise parts the many identical gaps, so that no codeword starts with nothing.
        sample += random.normal(0, 1e-3, sample.shape).astype(np.float32)
        with warnings.catch_warnings(action="ignore"):  # An unused codeword does no harm.
            codebooks[name] = kmeans2(sample, sample[:size], 10, minit="matrix")[0]
    return codebooks


# Embedded Baum-Welch for the arc HMMs. The expected counts are the likelihood's gradient.


_BATCH = 64
_OUTPUT_PRIOR = 12.0
"""Each arc starts with this many observations of the symbols' overall frequencies."""
_FIRST_CHOICES = np.array([0.3, 0.2, 0.2, 0.15, 0.1, 0.05])
"""The ways out of state 0, for a flat start and as a prior: five arcs and the null transition."""
_OPENING = np.array([source == 0 for source, _ in EMITTING_ARCS])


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
        return span_steps.score(table, jnp.arange(len(word.symbols)), word.characters, LOG)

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


# The loop of expectation-maximisation that both kinds of HMM are trained in.


Costs = Float[np.ndarray, " words"]


class EmState(NamedTuple):
    """The models, and how badly each word fitted those before them."""

    hmms: Any
    alignment_costs: Costs


def expectation_maximisation(
    state: EmState,
    batches: Sequence[tuple[np.ndarray, Any]],
    run: TrainingRun,
    *,
    name: str,
    iterations: int,
    expect: Callable[[Any, Any, np.ndarray], tuple[Any, Any]],
    maximise: Callable[[Any, Any], Any],
    alignment_costs: Callable[[Costs], Costs],
) -> EmState:
    """A word with another's label fits far worse than the rest, and is left out of the counts.

    Args:
        batches: From `batches_by_shape`.
        expect: From the models, a batch and its weights to statistics and log likelihoods.
        maximise: From the models and the summed statistics to new models.
        alignment_costs: From all the words' log likelihoods to how badly each fits.
    """

    def iterate(state: EmState, _: np.random.Generator) -> EmState:
        # The spare last place is for the fillers of a batch.
        weights = np.append(~outliers(state.alignment_costs), False).astype(np.float32)
        likelihoods, total = np.zeros(len(weights)), None
        for indices, batch in batches:
            statistics, likelihoods[indices] = expect(state.hmms, batch, weights[indices])
            total = statistics if total is None else jax.tree.map(np.add, total, statistics)
        return EmState(
            maximise(state.hmms, jax.device_get(total)), alignment_costs(likelihoods[:-1])
        )

    return run.loop(name, state, iterate, iterations)
