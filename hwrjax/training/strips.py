"""Drawn lines, varied and laid in strips, with the targets that training needs."""

from collections.abc import Callable
from typing import NamedTuple, Self

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Int8, UInt8

from hwrjax.models.layers import InkKind
from hwrjax.models.line_model import GAP, frames_of, lay_strip, network_pixels
from hwrjax.models.networks import WIDTH
from hwrjax.ops.shapes import AnyArray, stack_padded
from hwrjax.training.augmentation import vary

Line = tuple[UInt8[np.ndarray, "height width"], str]
"""A line's canvas and its text from left to right. No text means that it is not legible."""
DrawLine = Callable[[np.random.Generator], Line]


class MarkedLine(NamedTuple):
    """A line that is not all plain writing, with the `InkKind` of each column."""

    canvas: UInt8[np.ndarray, "height width"]
    text: str
    kinds: Int[np.ndarray, " width"]


class TeacherTargets(NamedTuple):
    """A byte for each negative log probability, and for each standardised feature."""

    costs: UInt8[AnyArray, "frames classes"]
    features: Int8[AnyArray, "frames width"]

    @classmethod
    def empty(cls, frames: int, classes: int) -> "TeacherTargets":
        """It gives no class any probability, and so teaches nothing."""
        return cls(np.full((frames, classes), 255, np.uint8), np.zeros((frames, WIDTH), np.int8))


class TaughtLine(NamedTuple):
    """A line's canvas, its text, a teacher's targets, and their frame for each column."""

    canvas: UInt8[np.ndarray, "height width"]
    text: str
    targets: TeacherTargets
    frames: Int[np.ndarray, " width"]

    @classmethod
    def whole(
        cls, canvas: UInt8[np.ndarray, "height width"], text: str, targets: TeacherTargets
    ) -> Self:
        """The line as the teacher saw it."""
        columns = canvas.shape[1]
        return cls(canvas, text, targets, np.arange(columns) * len(targets.costs) // columns)

    def at(self, columns: Float[np.ndarray, " places"]) -> TeacherTargets:
        """The targets for each of these columns. Beyond the ends there are none."""
        frames = self.frames.take(columns.round().astype(int), mode="clip")
        costs, features = (np.asarray(part)[frames] for part in self.targets)
        costs[(columns < -1) | (columns > len(self.frames)) | (frames < 0)] = 255
        return TeacherTargets(costs, features)


AnyLine = Line | MarkedLine | TaughtLine
DrawAnyLine = Callable[[np.random.Generator], AnyLine]

STRIP_FRAMES, STRIPS, LINES = 384, 4, 16
_MOST_STRETCH = 1.08
_RULE_STRENGTH = 0.2
"""A rule that was bent like writing would teach the network to pass over a 1."""


class Strip(NamedTuple):
    """Lines with one transcription, in which a separator ends each legible line.

    Attributes:
        segment_ids: Each frame's line, or -1.
        labels: Classes from 1, padded with 0. The separator's is one past the alphabet's last.
        forced: The class that each frame must emit, or -1 if the network decides.
        ends: The frame and the label of each line's separator.
        lengths: Each line's characters.
        present: Which places hold a line.
        kinds: Each frame's `InkKind`.
        targets: If there is a teacher, what it made of the two halves of each frame.
    """

    pixels: Float[AnyArray, "height width"]
    segment_ids: Int[AnyArray, " frames"]
    labels: Int[AnyArray, " labels"]
    forced: Int[AnyArray, " frames"]
    ends: Int[AnyArray, "lines 2"]
    lengths: Int[AnyArray, " lines"]
    present: Bool[AnyArray, " lines"]
    kinds: Int[AnyArray, " frames"]
    targets: TeacherTargets | None = None


class _Varied(NamedTuple):
    canvas: Float[np.ndarray, "height width"]
    origins: Float[np.ndarray, " width"]
    frames: int
    line: AnyLine


def lay_strips(
    draw: DrawAnyLine,
    alphabet: str,
    frames: int,
    random: np.random.Generator,
    *,
    count: int = STRIPS,
    strength: float = 0.75,
    taught: bool = False,
) -> Strip:
    """`count` strips of lines, varied by up to `strength`, and stacked."""
    lines: list[_Varied] = []
    while _frames(lines) < 0.96 * count * frames and len(lines) < count * LINES:
        line = draw(random)
        ruled = isinstance(line, MarkedLine) and line.kinds[0] == InkKind.RULES
        canvas = line[0] * np.float32(1 / 255)
        varied, origins = vary(canvas, random, _RULE_STRENGTH if ruled else strength)
        # A loose crop makes the writing smaller, and its columns follow only halfway.
        size = frames_of(varied.shape[1] * (len(line[0]) / len(varied)) ** 0.5)
        lines.append(_Varied(varied, origins, max(size, fewest_frames(line[1])) + GAP, line))
    strips: list[list[_Varied]] = [[] for _ in range(count)]
    for one in sorted(lines, key=lambda one: -one.frames):
        min((strip for strip in strips if len(strip) < LINES), key=_frames).append(one)
    return stack_padded(
        [_labelled(_fitting(own, frames), alphabet, frames, taught) for own in strips]
    )


def fewest_frames(text: str) -> int:
    """What CTC needs for a text and a little more, in whole pairs."""
    return (len(text) * 5 // 4 + sum(map(str.__eq__, text, text[1:])) + 3) // 2 * 2


def _frames(lines: list[_Varied]) -> int:
    return sum(one.frames for one in lines)


def _fitting(lines: list[_Varied], frames: int) -> list[_Varied]:
    """The lines that a strip has room for, stretched or squeezed a little to fill it."""
    stretch, written = min(_MOST_STRETCH, frames / max(1, _frames(lines))), 0
    kept: list[_Varied] = []
    for one in lines:
        text = one.line[1]
        size = max(int(one.frames * stretch) // 2 * 2, fewest_frames(text) + GAP)
        if _frames(kept) + size <= frames and written + len(text) < _most_labels(frames):
            kept.append(one._replace(frames=size))
            written += len(text) + bool(text)
    return kept


def _most_labels(frames: int) -> int:
    return frames * 5 // 8


def _labelled(lines: list[_Varied], alphabet: str, frames: int, taught: bool) -> Strip:
    laid = lay_strip([network_pixels(one.canvas, one.frames - GAP) for one in lines], frames)
    strip = Strip(
        pixels=laid.pixels,
        segment_ids=laid.segment_ids,
        labels=np.zeros(_most_labels(frames), np.int32),
        forced=np.zeros(frames, np.int32),
        ends=np.zeros((LINES, 2), np.int32),
        lengths=np.zeros(LINES, np.int32),
        present=np.arange(LINES) < len(lines),
        kinds=np.zeros(frames, np.int32),
        targets=TeacherTargets.empty(2 * frames, len(alphabet) + 1) if taught else None,
    )
    written, separator = 0, len(alphabet) + 1
    for index, ((_, origins, _, line), place) in enumerate(zip(lines, laid.places, strict=True)):
        size = place.stop - place.start
        if text := line[1]:
            labels = [*(alphabet.index(char) + 1 for char in text), separator]
            strip.labels[written : written + len(labels)] = labels
            strip.forced[place], strip.forced[place.stop] = -1, separator
            written += len(labels)
            strip.ends[index], strip.lengths[index] = (place.stop, written - 1), len(text)
        if isinstance(line, MarkedLine):
            columns = origins[np.arange(size) * len(origins) // size]
            strip.kinds[place] = line.kinds.take(columns.astype(int), mode="clip")
        if strip.targets and isinstance(line, TaughtLine):
            halves = ((np.arange(2 * size) + 0.5) * len(origins) / 2) // size
            for whole, part in zip(
                strip.targets, line.at(origins[halves.astype(int)]), strict=True
            ):
                whole[2 * place.start : 2 * place.stop] = part
    return strip


# What a teacher makes of each frame of a line, kept so that it need read the line only once.


LEVELS_A_NAT, LEVELS_A_DEVIATION = 10, 24
_MARKING_WEIGHT, _NAMING_WEIGHT, _HINT_WEIGHT = 0.3, 3.0, 1.5


def distillation_loss(
    logits: Float[Array, "frames classes"],
    features: Float[Array, "frames width"],
    targets: TeacherTargets,
) -> Float[Array, ""]:
    """How far a student is from the targets for both halves of each of its frames.

    Whether a frame holds a character, and which one, are taught apart (Zhao et al., 2022,
    decoupled distillation), and the features are a hint (Romero et al., 2015, FitNets).
    """
    roots = jnp.exp(jnp.asarray(targets.costs, jnp.float32) * (-0.5 / LEVELS_A_NAT))
    roots = roots.reshape(len(logits), 2, -1)
    shares = (roots * roots).mean(1)
    blank, written = shares[:, 0], shares[:, 1:].sum(1)
    odds = nn.logsumexp(logits[:, 1:], axis=1) - logits[:, 0]
    marking = blank @ nn.softplus(odds) + written @ nn.softplus(-odds)

    # At a temperature of 2, where the runners-up count.
    softened = roots[..., 1:].sum(1)
    softened *= (written / softened.sum(1))[:, None]
    naming = -(softened * nn.log_softmax(logits[:, 1:] / 2)).sum()

    hints = jnp.asarray(targets.features, jnp.float32).reshape(len(logits), 2, -1).mean(1)
    hinting = (blank + written) @ jnp.square(features - hints / LEVELS_A_DEVIATION).mean(1)
    return _MARKING_WEIGHT * marking + _NAMING_WEIGHT * naming + _HINT_WEIGHT * hinting
