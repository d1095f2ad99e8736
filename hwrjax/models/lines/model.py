"""The default recipe: a pretrained encoder and our layers read a word or line into CTC frames."""

from typing import Any, ClassVar, NamedTuple

import cv2
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Float, Int, UInt8

from hwrjax.core.arrays import AnyArray
from hwrjax.core.batches import padded_frames
from hwrjax.core.buckets import bucket
from hwrjax.core.vmap_rules import as_batch
from hwrjax.core.xla_hints import unfused
from hwrjax.first_level.substitutions import free_initials, sharp_s, sharp_s_as_written, substitute
from hwrjax.first_level.tables import CtcTable
from hwrjax.image.framing import FRAMINGS, Framing
from hwrjax.image.ink import Ink
from hwrjax.image.lines import boxes_of_columns, find_line
from hwrjax.models.lines.encoder import STRIDE
from hwrjax.models.lines.ink_kinds import likeliest_kinds, only_answers
from hwrjax.models.lines.layers import SegmentIds
from hwrjax.models.lines.network import WIDTH, LineNetwork
from hwrjax.models.lines.precision import reads_in_bfloat16
from hwrjax.models.lines.strips import HEIGHT, encode_in_strips
from hwrjax.models.recogniser import Observation, Recogniser
from hwrjax.rescoring.spans import SpanRescorer, between_twins
from hwrjax.search.alignment import Candidates

_COLUMNS_A_CANVAS_COLUMN = 0.9
"""This gives a character about 14 columns. The pretrained attention needs that many."""
_TINY = 1e-30


class View(NamedTuple):
    """A line as the encoder takes it, and its number of frames."""

    pixels: Float[AnyArray, "height width"]
    length: Int[AnyArray, ""]


class Frames(NamedTuple):
    """A line after the network.

    Attributes:
        posteriors: Probabilities, the blank first.
        legibility: The probability that this is writing in the model's script, the right way up.
        kinds: Each frame's `InkKind`, if the model knows them.
    """

    posteriors: Float[AnyArray, "frames classes"]
    features: Float[AnyArray, "frames width"]
    legibility: Float[AnyArray, ""]
    length: Int[AnyArray, ""]
    kinds: Int[AnyArray, " frames"] | None = None


class LineModel(Recogniser):
    """Its second opinion is an MLP that sees each character whole.

    Attributes:
        penalties: The log costs of `hwrjax.first_level.substitutions.SUBSTITUTIONS`.
        front_end: The version of the front end that it was trained with.
    """

    shortlist: ClassVar[int] = 5
    rescores_transcriptions: ClassVar[bool] = False
    """Its second opinion ignores letter case."""
    proves_shortlist: ClassVar[bool] = False
    params: dict[str, Any]
    rescorer: dict[str, Any]
    penalties: Float[AnyArray, " kinds"]
    alphabet: str = struct.field(pytree_node=False)
    front_end: int = struct.field(pytree_node=False, default=1)

    @property
    def line_front_end(self) -> int:
        return self.front_end

    @property
    def framing(self) -> Framing:
        """How its front end frames a line."""
        return FRAMINGS[self.front_end]

    def network(self, lines: int = 1, in_bfloat16: bool = False) -> nn.Module:
        """The module that `params` belong to, for strips of up to so many lines."""
        return LineNetwork(self.alphabet, lines, in_bfloat16)

    def reading_network(self, lines: int) -> nn.Module:
        """The same, such that a line's frames do not depend on the other lines."""
        return LineNetwork(self.alphabet, lines, reads_in_bfloat16(), steady=True)

    def find_ink(self, pixels: UInt8[np.ndarray, "height width *colours"]) -> Ink | None:
        return find_line(pixels, framing=self.framing)

    def observe(self, ink: Ink) -> Observation:
        frames = frames_of(ink.pixels.shape[1])
        pixels = network_pixels(ink.pixels * np.float32(1 / 255), frames)
        padded = np.zeros((HEIGHT, STRIDE * bucket(frames, smallest=48)), np.float32)
        padded[:, : STRIDE * frames] = pixels
        view = View(padded, np.array(frames, np.int32))
        return Observation(view, boxes_of_columns(ink, STRIDE * frames), STRIDE)

    def padded(
        self, inputs: View | Frames, *, growth: int = 4, least: int = 0, rescored: bool = True
    ) -> View | Frames:
        if isinstance(inputs, View):
            return inputs
        features = inputs.features[:, : None if rescored else 0]
        return padded_frames(inputs._replace(features=features), growth, least)

    def for_search(self) -> "LineModel":
        return LineModel({}, self.rescorer, self.penalties, self.alphabet)

    def encode_strip(
        self, pixels: Float[Array, "height width"], segment_ids: SegmentIds, lines: int
    ) -> Frames:
        """The frames of lines that lie end to end. It has a legibility and a length for each."""
        outputs: Any = self.reading_network(lines).apply(
            {"params": self.params}, pixels, segment_ids
        )
        real, posteriors, kinds = segment_ids[:, None] >= 0, jax.nn.softmax(outputs.logits), None
        if outputs.kinds is not None:
            kinds = likeliest_kinds(outputs.kinds, posteriors, segment_ids, self.alphabet)
        return Frames(
            jnp.where(real, posteriors, 0),
            jnp.where(real, outputs.features, 0),
            jax.nn.sigmoid(outputs.legible),
            (segment_ids == jnp.arange(lines)[:, None]).sum(1),
            kinds,
        )

    def encode(self, inputs: View | Frames) -> Frames:
        if isinstance(inputs, Frames):
            return inputs
        return as_batch(LineModel._encode_all, self, inputs)

    def like_encoded(self, inputs: View) -> Frames:
        frames = int(inputs.length)
        return Frames(
            np.zeros((frames, len(self.alphabet) + 1), np.float32),
            np.zeros((frames, WIDTH), np.float32),
            np.zeros((), np.float32),
            inputs.length,
            np.zeros(frames, np.int32) if "kinds" in self.params else None,
        )

    def first_level(self, inputs: View | Frames) -> CtcTable:
        frames = self._answers(inputs)
        written = jnp.asarray(frames.posteriors)[:, 1:]
        spelled = substitute(written, self.alphabet, self.penalties)
        for forgive in (free_initials, sharp_s):
            spelled = jnp.maximum(spelled, forgive(written, self.alphabet))
        return _table(frames, spelled)

    def as_written(self, inputs: View | Frames) -> CtcTable:
        frames = self._answers(inputs)
        return _table(frames, frames.posteriors[:, 1:])

    def posteriors_of(self, inputs: Frames) -> Float[np.ndarray, "frames classes"]:
        return np.asarray(inputs.posteriors)

    def rescore(
        self, inputs: View | Frames, candidates: Candidates, log_priors: Float[Array, " symbols"]
    ) -> Float[Array, " candidates"]:
        frames = self.encode(inputs)
        begun = jnp.asarray(frames.posteriors).at[candidates.alignments.begins, 1:].get(mode="clip")
        shown = sharp_s_as_written(candidates.symbols, begun, self.alphabet)
        opinions: Any = SpanRescorer(self.alphabet).apply(
            {"params": self.rescorer},
            frames.features,
            frames.length,
            candidates._replace(symbols=shown),
        )
        case = between_twins(self.as_written(frames), candidates, self.alphabet)
        return candidates.alignments.score + opinions.corrections.sum(1) + case

    def _encode_all(self, views: View) -> Frames:
        def encode(pixels: Array, segment_ids: SegmentIds, lines: int) -> tuple[tuple, Array]:
            strip = self.encode_strip(pixels, segment_ids, lines)
            return (strip.posteriors, strip.features, strip.kinds), jnp.asarray(strip.legibility)

        (posteriors, features, kinds), legibility = encode_in_strips(encode, *views)
        return Frames(posteriors, features, legibility, views.length, kinds)

    def _answers(self, inputs: View | Frames) -> Frames:
        frames = self.encode(inputs)
        if frames.kinds is None:
            return frames
        posteriors, kinds = jnp.asarray(frames.posteriors), jnp.asarray(frames.kinds)
        return frames._replace(posteriors=only_answers(posteriors, kinds, self.alphabet))


def frames_of(columns: float) -> int:
    """The frames for a canvas of this width, in whole pairs."""
    return 2 * max(2, round(columns * _COLUMNS_A_CANVAS_COLUMN / (2 * STRIDE)))


def network_pixels(
    canvas: Float[np.ndarray, "rows columns"], frames: int
) -> Float[np.ndarray, "height width"]:
    """Shades from 0 to 1 as the encoder takes them."""
    return 1 - 2 * cv2.resize(canvas, (frames * STRIDE, HEIGHT), interpolation=cv2.INTER_AREA)


def _table(frames: Frames, symbols: Float[Array, "frames symbols"]) -> CtcTable:
    blank = jnp.log(frames.posteriors[:, 0] + _TINY)
    # Fused with the substitutions, the logarithm would lose its vectorisation.
    return CtcTable(unfused(jnp.log, symbols + _TINY), blank, frames.length)
