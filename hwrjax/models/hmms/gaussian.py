"""The gaussian recipe: no segmentation, but a sliding window and continuous HMMs."""

from typing import ClassVar, NamedTuple

import numpy as np
from flax import struct
from jaxtyping import Float, Int

from hwrjax.core.arrays import AnyArray
from hwrjax.core.buckets import bucket
from hwrjax.first_level.tables import SpanTable
from hwrjax.image.ink import Ink
from hwrjax.image.normalise import column_boxes, normalise
from hwrjax.image.window import window_features
from hwrjax.models.hmms.gaussian_hmm import GaussianHmms
from hwrjax.models.recogniser import Observation, Recogniser

LETTER_WIDTH = 14
LONGEST_CHARACTER = 39
"""In frames. Self-loops would allow any length, so this limit is part of the model."""
_LONGEST_GAP = 9


class Columns(NamedTuple):
    """The window's features at each column."""

    frames: Float[AnyArray, "frames features"]
    length: Int[AnyArray, ""]


class Gaussian(Recogniser):
    """The topology paper's character models, on whole words."""

    shortlist: ClassVar[int] = 2
    hmms: GaussianHmms
    alphabet: str = struct.field(pytree_node=False)

    def observe(self, ink: Ink) -> Observation:
        canvas, columns = columns_of(ink)
        frames = window_features(canvas.pixels)[columns]
        padding = bucket(len(frames) + 1, smallest=128) - 1 - len(frames)
        inputs = Columns(np.pad(frames, ((0, padding), (0, 0))), np.array(len(frames), np.int32))
        return Observation(inputs, column_boxes(canvas, 1, canvas.pixels.shape[1])[columns])

    def first_level(self, inputs: Columns) -> SpanTable:
        return self.hmms.table(inputs.frames, inputs.length, LONGEST_CHARACTER)


def columns_of(ink: Ink) -> tuple[Ink, Int[np.ndarray, " frames"]]:
    """The normalised word, and the columns to read: margins go, and wide gaps shrink."""
    canvas = normalise(ink, height=48, letter_width=LETTER_WIDTH)
    strongest = canvas.pixels.max(0)
    inked = strongest >= min(0.3, strongest.max())
    columns = np.arange(len(inked))
    since_ink = columns - np.maximum.accumulate(
        np.where(inked, columns, -len(inked) - _LONGEST_GAP)
    )
    return canvas, columns[(since_ink <= _LONGEST_GAP) & (columns <= columns[inked][-1] + 1)]
