"""The hybrid recipe: discrete arc HMMs over graphemes, rescored by a character MLP."""

from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from hwrjax.core.arrays import AnyArray
from hwrjax.core.buckets import bucket
from hwrjax.first_level.tables import SpanTable
from hwrjax.image.bitmaps import by_chunk, chunks
from hwrjax.image.ink import Ink
from hwrjax.image.normalise import user_boxes
from hwrjax.image.profiles import profile_features
from hwrjax.image.segments import canvas_of, segment
from hwrjax.image.symbols import describe, quantise
from hwrjax.models.hmms.arc_hmm import ArcHmms, best_states, case_models
from hwrjax.models.recogniser import Observation, Recogniser
from hwrjax.rescoring.characters import CharacterRescorer, merged_classes
from hwrjax.search.alignment import Alignment, Candidates


class Graphemes(NamedTuple):
    """A word's discrete symbols, and the rescorer's features of every run of its segments."""

    observed: Int[AnyArray, "frames streams"]
    length: Int[AnyArray, ""]
    features: Float[AnyArray, "sizes cuts 108"]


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
