"""What a teacher makes of each frame of a line, kept so that it need read the line only once."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple, Self

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Int8, UInt8

from hwrjax.arrays import AnyArray
from hwrjax.buckets import bucket
from hwrjax.first_level.encoder import STRIDE
from hwrjax.first_level.line_network import WIDTH, LineNetwork
from hwrjax.first_level.strips import GAP, lay_strip
from hwrjax.recipes.lines import Lines, frames_of, network_pixels

LEVELS_A_NAT, LEVELS_A_DEVIATION = 10, 24
_FRAMES, _LINES = 384, 16
_MARKING_WEIGHT, _NAMING_WEIGHT, _HINT_WEIGHT = 0.3, 3.0, 1.5


class Lesson(NamedTuple):
    """A byte for each negative log probability, and for each standardised feature."""

    costs: UInt8[AnyArray, "frames classes"]
    features: Int8[AnyArray, "frames width"]

    @classmethod
    def empty(cls, frames: int, classes: int) -> "Lesson":
        """It gives no class any probability, and so teaches nothing."""
        return cls(np.full((frames, classes), 255, np.uint8), np.zeros((frames, WIDTH), np.int8))


class TaughtLine(NamedTuple):
    """A line's canvas, its text, a lesson, and the lesson's frame for each column."""

    canvas: UInt8[np.ndarray, "height width"]
    text: str
    lesson: Lesson
    frames: Int[np.ndarray, " width"]

    @classmethod
    def whole(cls, canvas: UInt8[np.ndarray, "height width"], text: str, lesson: Lesson) -> Self:
        """The line as the teacher saw it."""
        columns = canvas.shape[1]
        return cls(canvas, text, lesson, np.arange(columns) * len(lesson.costs) // columns)

    def at(self, columns: Float[np.ndarray, " places"]) -> Lesson:
        """The lesson for each of these columns. Beyond the ends there is none."""
        frames = self.frames.take(columns.round().astype(int), mode="clip")
        costs, features = (np.asarray(part)[frames] for part in self.lesson)
        costs[(columns < -1) | (columns > len(self.frames)) | (frames < 0)] = 255
        return Lesson(costs, features)


def lessons_of(
    teacher: Lines, canvases: Iterable[UInt8[np.ndarray, "height width"]], halved: bool = False
) -> Iterator[Lesson]:
    """A lesson for each canvas, in order."""
    read = partial(_read, LineNetwork(teacher.alphabet, _LINES, halved), teacher.params)
    waiting: list[np.ndarray] = []
    for canvas in canvases:
        line = network_pixels(canvas * np.float32(1 / 255), frames_of(canvas.shape[1]))
        if waiting and (len(waiting) == _LINES or _frames([*waiting, line]) > _FRAMES):
            yield from _read_together(read, waiting)
            waiting = []
        waiting.append(line)
    if waiting:
        yield from _read_together(read, waiting)


def lesson_loss(
    logits: Float[Array, "frames classes"], features: Float[Array, "frames width"], lesson: Lesson
) -> Float[Array, ""]:
    """How far a student is from the lesson for both halves of each of its frames.

    Whether a frame holds a character, and which one, are taught apart (Zhao et al., 2022,
    decoupled distillation), and the features are a hint (Romero et al., 2015, FitNets).
    """
    roots = jnp.exp(jnp.asarray(lesson.costs, jnp.float32) * (-0.5 / LEVELS_A_NAT))
    roots = roots.reshape(len(logits), 2, -1)
    shares = (roots * roots).mean(1)
    blank, written = shares[:, 0], shares[:, 1:].sum(1)
    odds = nn.logsumexp(logits[:, 1:], axis=1) - logits[:, 0]
    marking = blank @ nn.softplus(odds) + written @ nn.softplus(-odds)

    # At a temperature of 2, where the runners-up count.
    softened = roots[..., 1:].sum(1)
    softened *= (written / softened.sum(1))[:, None]
    naming = -(softened * nn.log_softmax(logits[:, 1:] / 2)).sum()

    hints = jnp.asarray(lesson.features, jnp.float32).reshape(len(logits), 2, -1).mean(1)
    hinting = (blank + written) @ jnp.square(features - hints / LEVELS_A_DEVIATION).mean(1)
    return _MARKING_WEIGHT * marking + _NAMING_WEIGHT * naming + _HINT_WEIGHT * hinting


def _frames(lines: list[np.ndarray]) -> int:
    return sum(line.shape[1] // STRIDE + GAP for line in lines)


def _read_together(read: Any, lines: list[np.ndarray]) -> Iterator[Lesson]:
    frames = bucket(_frames(lines), smallest=_FRAMES // 2)
    pixels, owners, places = lay_strip(lines, frames)
    costs, features = jax.device_get(read(pixels, owners))
    return (Lesson(costs[own].copy(), features[own].copy()) for own in places)


@partial(jax.jit, static_argnums=0)
def _read(
    network: LineNetwork, params: Any, pixels: Float[Array, "height width"], owners: Array
) -> Lesson:
    outputs: Any = network.apply({"params": params}, pixels, owners)
    costs = -LEVELS_A_NAT * nn.log_softmax(outputs.logits)
    features = LEVELS_A_DEVIATION * nn.standardize(outputs.features)
    return Lesson(
        jnp.clip(costs.round(), 0, 255).astype(jnp.uint8),
        jnp.clip(features.round(), -127, 127).astype(jnp.int8),
    )
