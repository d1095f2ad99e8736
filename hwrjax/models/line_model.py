"""The default recipe and the fast one: a network reads a word or a line into CTC frames."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Float, Int, UInt8

from hwrjax.first_level.substitutions import free_initials, sharp_s, sharp_s_as_written, substitute
from hwrjax.first_level.tables import CtcTable
from hwrjax.models.layers import SegmentIds, likeliest_kinds, only_answers
from hwrjax.models.model import Observation, Recogniser
from hwrjax.models.networks import STRIDE, WIDTH, LineNetwork, SmallNetwork
from hwrjax.ops import loops
from hwrjax.ops.compiler import as_batch, unfused
from hwrjax.ops.placement import on_cpu
from hwrjax.ops.precision import reads_in_bfloat16
from hwrjax.ops.pytrees import exportable
from hwrjax.ops.shapes import AnyArray, bucket, padded_frames
from hwrjax.rescoring.rescorers import SpanRescorer, between_twins
from hwrjax.search.candidates import Candidates

# The front end needs OpenCV, which the network and the search do without.
if TYPE_CHECKING:
    from hwrjax.image.band import Framing
    from hwrjax.image.ink import Ink

_COLUMNS_A_CANVAS_COLUMN = 0.9
"""This gives a character about 14 columns. The pretrained attention needs that many."""
_TINY = 1e-30


@exportable
class View(NamedTuple):
    """A line as the encoder takes it, and its number of frames."""

    pixels: Float[AnyArray, "height width"]
    length: Int[AnyArray, ""]


@exportable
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
    def framing(self) -> "Framing":
        """How its front end frames a line."""
        from hwrjax.image.band import FRAMINGS

        return FRAMINGS[self.front_end]

    def network(self, lines: int = 1, in_bfloat16: bool = False) -> nn.Module:
        """The module that `params` belong to, for strips of up to so many lines."""
        return LineNetwork(self.alphabet, lines, in_bfloat16)

    def reading_network(self, lines: int) -> nn.Module:
        """The same, such that a line's frames do not depend on the other lines."""
        return LineNetwork(self.alphabet, lines, reads_in_bfloat16(), steady=True)

    def find_ink(self, pixels: UInt8[np.ndarray, "height width *colours"]) -> "Ink | None":
        from hwrjax.image.line_image import find_line

        return find_line(pixels, framing=self.framing)

    def observe(self, ink: "Ink") -> Observation:
        from hwrjax.image.line_image import boxes_of_columns

        frames = frames_of(ink.pixels.shape[1])
        pixels = network_pixels(ink.pixels * np.float32(1 / 255), frames)
        padded = np.zeros((STRIP_HEIGHT, STRIDE * bucket(frames, smallest=48)), np.float32)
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
    import cv2

    return 1 - 2 * cv2.resize(canvas, (frames * STRIDE, STRIP_HEIGHT), interpolation=cv2.INTER_AREA)


def _table(frames: Frames, symbols: Float[Array, "frames symbols"]) -> CtcTable:
    blank = jnp.log(frames.posteriors[:, 0] + _TINY)
    # Fused with the substitutions, the logarithm would lose its vectorisation.
    return CtcTable(unfused(jnp.log, symbols + _TINY), blank, frames.length)


# The line recipe with a small network of our own, which needs no pretrained weights.


class Fast(LineModel):
    """The default model teaches it, and all but the network is the same."""

    shortlist: ClassVar[int] = 3

    def network(self, lines: int = 1, in_bfloat16: bool = False) -> nn.Module:
        return SmallNetwork(self.alphabet, lines, in_bfloat16)

    def reading_network(self, lines: int) -> nn.Module:
        return self.network(lines)


# Lay lines end to end in strips, so that a network has few shapes and spends little on padding.


STRIP_HEIGHT = 48
GAP = 2
"""The empty frames after each line, which keep the next one from seeing it."""
SHORT, LONG, FRAMES_A_LINE = 128, 512, 16
"""The frames of the usual strips, and the fewest that are set aside for a line."""
_ON_ACCELERATOR = 4096
"""The frames of a strip there. The attention's cost grows with their square."""
_FEWEST_LINES = 8
"""Room in a strip. A product with a single row would be rounded in another order."""


class LaidStrip(NamedTuple):
    """A strip as a network takes it, and the frames of each line."""

    pixels: Float[np.ndarray, "height width"]
    segment_ids: Int[np.ndarray, " frames"]
    places: list[slice]


class _Progress(NamedTuple):
    done: Int[Array, ""]
    by_frame: Any
    by_line: Float[Array, " lines"]


def lay_strip(lines: Sequence[Float[np.ndarray, "height _"]], frames: int) -> LaidStrip:
    """On the host. The lines are whole pairs of frames wide, and must fit."""
    strip = LaidStrip(
        np.zeros((STRIP_HEIGHT, frames * STRIDE), "f4"), np.full(frames, -1, "i4"), []
    )
    start = 0
    for index, line in enumerate(lines):
        end = start + line.shape[1] // STRIDE
        strip.pixels[:, start * STRIDE : end * STRIDE], strip.segment_ids[start:end] = line, index
        strip.places.append(slice(start, end))
        start = end + GAP
    return strip


def plan_strips(lengths: Sequence[int]) -> list[tuple[int, list[int]]]:
    """The frames of each strip, and its lines. What is left at the end may go in short strips."""
    sizes = [max(length + GAP, FRAMES_A_LINE) for length in lengths]
    strips = _first_fit(sorted(range(len(sizes)), key=lambda line: -sizes[line]), sizes, LONG)
    if strips and sizes[strips[-1][1][0]] <= SHORT:
        short = _first_fit(strips[-1][1], sizes, SHORT)
        strips[-1:] = short if len(short) * SHORT < LONG else strips[-1:]
    return strips


def encode_in_strips(
    encode: Callable[[Array, SegmentIds, int], tuple[Any, Array]],
    pixels: Float[Array, "lines height width"],
    lengths: Int[Array, " lines"],
) -> tuple[Any, Float[Array, " lines"]]:
    """On the device, for padded lines. Each strip takes as many of the next lines as fit.

    `encode` takes a strip and the most lines in it. It gives arrays with a row for each frame, and
    one with a number for each line.
    """
    count, padded = len(lengths), pixels.shape[2] // STRIDE
    if count == 1:
        segment_ids = jnp.where(jnp.arange(padded) < lengths[0], 0, -1)
        by_frame, by_line = encode(pixels[0], segment_ids, _FEWEST_LINES)
        return jax.tree.map(lambda x: x[None], by_frame), by_line[:1]
    usual = SHORT if count * padded < 2 * LONG else LONG
    if not on_cpu():
        usual = min(bucket(count * (padded + GAP), smallest=SHORT), _ON_ACCELERATOR)
    size = bucket(padded + GAP, smallest=usual)
    most, frame = size // FRAMES_A_LINE, jnp.arange(size)
    columns = pixels.mT.reshape(count * padded, STRIDE, STRIP_HEIGHT)

    def encode_next(progress: _Progress) -> _Progress:
        lines = progress.done + jnp.arange(most)
        own = lengths.at[lines].get(mode="fill", fill_value=size)
        ends = jnp.cumsum(own + GAP)
        segment_ids = jnp.minimum((frame[:, None] >= ends).sum(1), most - 1)
        offsets, fits = frame - (ends - own - GAP)[segment_ids], ends <= size
        real = fits[segment_ids] & (offsets < own[segment_ids])
        rows = jnp.where(real, lines[segment_ids] * padded + offsets, len(columns))
        strip = columns.at[rows].get(mode="fill", fill_value=0).reshape(-1, STRIP_HEIGHT).T
        by_frame, by_line = encode(strip, jnp.where(real, segment_ids, -1), most)
        return _Progress(
            progress.done + fits.sum(dtype=jnp.int32),
            jax.tree.map(
                lambda x, new: x.at[rows].set(new, mode="drop"), progress.by_frame, by_frame
            ),
            progress.by_line.at[jnp.where(fits, lines, count)].set(by_line, mode="drop"),
        )

    encode = jax.jit(encode, static_argnums=2)
    strip = jnp.zeros((STRIP_HEIGHT, size * STRIDE), pixels.dtype), jnp.zeros(size, int)
    by_frame, by_line = jax.eval_shape(lambda: encode(*strip, most))
    empty = jax.tree.map(lambda x: jnp.zeros((len(columns), *x.shape[1:]), x.dtype), by_frame)
    start = _Progress(jnp.int32(0), empty, jnp.zeros(count, by_line.dtype))
    final = loops.while_loop(lambda progress: progress.done < count, encode_next, start)
    by_frame = jax.tree.map(lambda x: x.reshape(count, padded, *x.shape[1:]), final.by_frame)
    return by_frame, final.by_line


def _first_fit(lines: list[int], sizes: list[int], usual: int) -> list[tuple[int, list[int]]]:
    strips: list[tuple[int, list[int]]] = []
    room: list[int] = []
    for line in lines:
        place = next((at for at, left in enumerate(room) if left >= sizes[line]), len(room))
        if place == len(room):
            room.append(bucket(sizes[line], smallest=usual))
            strips.append((room[place], []))
        strips[place][1].append(line)
        room[place] -= sizes[line]
    return strips
