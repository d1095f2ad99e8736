"""What a teacher makes of each frame of a line, kept so that it need read the line only once."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple, Self

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Int8, UInt8

from hwrjax.core.arrays import AnyArray
from hwrjax.core.buckets import bucket
from hwrjax.models.lines.encoder import STRIDE
from hwrjax.models.lines.model import LineModel, frames_of, network_pixels
from hwrjax.models.lines.network import WIDTH, LineNetwork
from hwrjax.models.lines.strips import GAP, lay_strip

LEVELS_A_NAT, LEVELS_A_DEVIATION = 10, 24
_FRAMES, _LINES = 384, 16
_MARKING_WEIGHT, _NAMING_WEIGHT, _HINT_WEIGHT = 0.3, 3.0, 1.5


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


def teacher_targets(
    teacher: LineModel,
    canvases: Iterable[UInt8[np.ndarray, "height width"]],
    in_bfloat16: bool = False,
) -> Iterator[TeacherTargets]:
    """The targets for each canvas, in order."""
    read = partial(_read, LineNetwork(teacher.alphabet, _LINES, in_bfloat16), teacher.params)
    waiting: list[np.ndarray] = []
    for canvas in canvases:
        line = network_pixels(canvas * np.float32(1 / 255), frames_of(canvas.shape[1]))
        if waiting and (len(waiting) == _LINES or _frames([*waiting, line]) > _FRAMES):
            yield from _read_together(read, waiting)
            waiting = []
        waiting.append(line)
    if waiting:
        yield from _read_together(read, waiting)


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


def _frames(lines: list[np.ndarray]) -> int:
    return sum(line.shape[1] // STRIDE + GAP for line in lines)


def _read_together(read: Any, lines: list[np.ndarray]) -> Iterator[TeacherTargets]:
    frames = bucket(_frames(lines), smallest=_FRAMES // 2)
    pixels, segment_ids, places = lay_strip(lines, frames)
    costs, features = jax.device_get(read(pixels, segment_ids))
    return (TeacherTargets(costs[own].copy(), features[own].copy()) for own in places)


@partial(jax.jit, static_argnums=0)
def _read(
    network: LineNetwork, params: Any, pixels: Float[Array, "height width"], segment_ids: Array
) -> TeacherTargets:
    outputs: Any = network.apply({"params": params}, pixels, segment_ids)
    costs = -LEVELS_A_NAT * nn.log_softmax(outputs.logits)
    features = LEVELS_A_DEVIATION * nn.standardize(outputs.features)
    return TeacherTargets(
        jnp.clip(costs.round(), 0, 255).astype(jnp.uint8),
        jnp.clip(features.round(), -127, 127).astype(jnp.int8),
    )
