"""The hybrid recipe: discrete arc HMMs over graphemes, rescored by a character MLP."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Float, Int

from hwrjax.first_level.tables import SpanTable, span_scores
from hwrjax.image.features import by_chunk, chunks, describe, profile_features, quantise
from hwrjax.image.graphemes import canvas_of, segment, user_boxes
from hwrjax.image.ink import Ink
from hwrjax.models.model import Observation, Recogniser
from hwrjax.ops.pytrees import Node, exportable
from hwrjax.ops.semiring import MAX, Semiring
from hwrjax.ops.shapes import AnyArray, bucket
from hwrjax.rescoring.rescorers import CharacterRescorer, merged_classes
from hwrjax.search.candidates import Alignment, Candidates
from hwrjax.text import other_case


@exportable
class Graphemes(NamedTuple):
    """A word's discrete symbols, and the rescorer's features of every run of its segments."""

    observed: Int[AnyArray, "frames streams"]
    length: Int[AnyArray, ""]
    features: Float[AnyArray, "sizes cuts 108"]


class ArcHmms(Node):
    """One HMM for each character of an alphabet that holds both cases. All values are logs.

    Attributes:
        emitting: The probability of each of `EMITTING_ARCS`.
        null: The probability of each of `NULL_ARCS`.
        outputs: The probability of each discrete symbol on each arc, within its stream.
        case_changes: The probability of the written case, given how the lexicon spells the
            character and the case written before. Case 0 is a capital or a sign; 1 is small.
    """

    emitting: Float[AnyArray, "models arcs"]
    null: Float[AnyArray, "models nulls"]
    outputs: Float[AnyArray, "outputs models arcs"]
    case_changes: Float[AnyArray, "3 cases cases"]
    alphabet: str = struct.field(pytree_node=False)

    def emissions(
        self, observed: Int[Array, "frames streams"]
    ) -> Float[Array, "frames models arcs"]:
        """The score of taking each arc and emitting each segment's symbols on it."""
        outputs = jnp.asarray(self.outputs)
        return sum((outputs[stream] for stream in observed.T), self.emitting)

    def transitions(self) -> Float[Array, "symbols cases cases"]:
        """`SpanTable.transitions`."""
        return jnp.asarray(self.case_changes)[spelled_cases(self.alphabet)]

    def table(self, observed: Int[Array, "frames streams"], length: Int[Array, ""]) -> SpanTable:
        """The first level: the best path of every model from every begin frame."""
        scores = arc_spans(self.emissions(observed), self.null, MAX)
        return SpanTable(scores[case_models(self.alphabet)], self.transitions(), length)


class Hybrid(Recogniser):
    """The system of the two-level decoding, level-building and hybrid papers."""

    shortlist: ClassVar[int] = 10
    has_states: ClassVar[bool] = True
    codebooks: dict[str, Any]
    hmms: ArcHmms
    rescorer: CharacterRescorer

    @property
    def alphabet(self) -> str:
        return self.hmms.alphabet

    def observe(self, ink: Ink) -> Observation:
        canvas = canvas_of(ink)
        segments = segment(canvas.pixels)
        count = len(segments.boxes)
        observed = pad_frames(quantise(describe(segments), self.codebooks))
        features = by_chunk(profile_features(segments, chunks(count)), count, len(observed) + 1)
        inputs = Graphemes(observed, np.array(count, np.int32), features)
        return Observation(inputs, user_boxes(canvas, segments.owners, count))

    def first_level(self, inputs: Graphemes) -> SpanTable:
        return self.hmms.table(inputs.observed, inputs.length)

    def rescore(
        self, inputs: Graphemes, candidates: Candidates, log_priors: Float[Array, " symbols"]
    ) -> Float[Array, " candidates"]:
        return self.rescorer(inputs.features, candidates, merged_classes(self.alphabet), log_priors)

    def state_paths(
        self, inputs: Graphemes, symbols: Int[np.ndarray, " characters"], alignment: Alignment
    ) -> list[tuple[int, ...]]:
        emissions, null = (
            np.asarray(self.hmms.emissions(inputs.observed)),
            np.asarray(self.hmms.null),
        )
        models = case_models(self.alphabet)[symbols, alignment.cases[: len(symbols)]]
        spans = zip(models, alignment.begins, alignment.ends, strict=False)
        return [
            best_states(emissions[begin:end, model], null[model]) for model, begin, end in spans
        ]


def pad_frames(frames: np.ndarray) -> np.ndarray:
    """Pad so that the number of cuts, which is one more, is a size bucket."""
    return np.pad(frames, ((0, bucket(len(frames) + 1) - 1 - len(frames)), (0, 0)))


# Discrete character HMMs with ten states, which emit on their arcs. 0 ─→ 1 ─────────────┐ ─→ emits
# one segment 0 ─→ 2 ─────────────┤ the last step into state 9 is a null transition 0 ─→ 3 ─→ 4
# ────────┼┄→ 9 0 ─→ 5 ─→ 4 │ 0 ─→ 6 ─→ 7 ─→ 8 ───┤ 0 ──────────────────┘ A character takes zero to
# three segments. The two ways to take one or two segments are free to learn two ways of writing it.
# With no loops, a band of three segments is exact.


STATES, FINAL, LONGEST = 10, 9, 3
EMITTING_ARCS = ((0, 1), (0, 2), (0, 3), (3, 4), (0, 5), (5, 4), (0, 6), (6, 7), (7, 8))
NULL_ARCS = ((0, FINAL), (1, FINAL), (2, FINAL), (4, FINAL), (8, FINAL))
CAPITAL, SMALL, CASELESS = range(3)


def arc_spans(
    emissions: Float[Array, "frames models arcs"],
    null: Float[Array, "models nulls"],
    semiring: Semiring,
) -> Float[Array, "models durations cuts"]:
    """Each model's score over each span."""

    def one_model(emissions: Array, null: Array) -> Array:
        start = [0.0] + [-jnp.inf] * (FINAL - 1)
        leaving = partial(leave, null=null, semiring=semiring)
        return span_scores(start, partial(advance, semiring=semiring), leaving, emissions, LONGEST)

    return jax.vmap(one_model, (1, 0))(emissions, null)


def advance(
    states: Sequence[Array], emissions: Array | Sequence[Array], semiring: Semiring = MAX
) -> list[Array]:
    """Take every emitting arc once. `states` leaves out the final one, and arcs come first."""
    arriving: list[list[Array]] = [[] for _ in states]
    for arc, (source, target) in enumerate(EMITTING_ARCS):
        arriving[target].append(states[source] + emissions[arc])
    return [semiring.sum(ways) if ways else jnp.full_like(states[0], -jnp.inf) for ways in arriving]


def leave(
    states: Sequence[Array], null: Array | Sequence[Array], semiring: Semiring = MAX
) -> Array:
    """Take the null transitions into the final state."""
    return semiring.sum([states[source] + null[arc] for arc, (source, _) in enumerate(NULL_ARCS)])


def best_states(
    emissions: Float[np.ndarray, "segments arcs"], null: Float[np.ndarray, " nulls"]
) -> tuple[int, ...]:
    """The states on one character's best path through exactly these segments."""

    def paths(states: tuple[int, ...], score: float) -> Iterator[tuple[float, tuple[int, ...]]]:
        done = len(states) > len(emissions)
        for arc, (source, target) in enumerate(NULL_ARCS if done else EMITTING_ARCS):
            if source == states[-1] and done:
                yield score + null[arc], (*states, target)
            elif source == states[-1]:
                yield from paths((*states, target), score + emissions[len(states) - 1, arc])

    return max(paths((0,), 0.0))[1]


def case_models(alphabet: str) -> Int[np.ndarray, "symbols cases"]:
    """The models of each symbol written as a capital and as a small letter."""
    pairs = [
        (char, other_case(char) if other_case(char) in alphabet else char) for char in alphabet
    ]
    ordered = [pair[::-1] if pair[0].islower() else pair for pair in pairs]
    return np.array([[alphabet.index(char) for char in pair] for pair in ordered])


def spelled_cases(alphabet: str) -> Int[np.ndarray, " symbols"]:
    """`CAPITAL`, `SMALL` or `CASELESS` for each symbol."""
    return np.array(
        [CAPITAL if c.isupper() else SMALL if c.islower() else CASELESS for c in alphabet]
    )
