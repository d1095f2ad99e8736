"""What a teacher makes of real lines, and the words and new texts that are cut from them."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import cv2
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt8
from rapidfuzz.distance import Levenshtein

from hwrjax.models.line_model import GAP, LineModel, frames_of, lay_strip, network_pixels
from hwrjax.models.networks import STRIDE, LineNetwork
from hwrjax.ops.shapes import bucket
from hwrjax.training.strips import (
    LEVELS_A_DEVIATION,
    LEVELS_A_NAT,
    LINES,
    STRIP_FRAMES,
    TaughtLine,
    TeacherTargets,
)

_INK, _FEWEST_READ = 90, 0.88
_MARGIN, _END_MARGIN, _FEWEST_COLUMNS = 0.06, 0.15, 53
"""The front end's, so that a piece looks as if it had come through it."""


def marks_of(line: TaughtLine, alphabet: str) -> Int[np.ndarray, " characters"] | None:
    """The column of each character, if the teacher read nearly all of them and the ends."""
    path = np.asarray(line.targets.costs).argmin(1)
    frames = np.flatnonzero((path > 0) & (np.diff(path, prepend=0) != 0))
    reading = "".join(alphabet[symbol - 1] for symbol in path[frames])
    pairs = [
        (step.src_start + at, frames[step.dest_start + at])
        for step in Levenshtein.opcodes(line.text, reading)
        if step.tag in ("equal", "replace")
        for at in range(step.src_end - step.src_start)
    ]
    if (
        len(pairs) < _FEWEST_READ * len(line.text)
        or pairs[-1][0] - pairs[0][0] < len(line.text) - 1
    ):
        return None
    marks = np.interp(np.arange(len(line.text)), *np.transpose(pairs))
    return ((marks + 0.5) * len(line.frames) / len(path)).astype(int)


def some_words(
    line: TaughtLine, marks: Int[np.ndarray, " characters"], random: np.random.Generator
) -> TaughtLine:
    """A word or two, cropped as tightly as if they had been scanned alone."""
    spaces = [-1, *(at for at, char in enumerate(line.text) if char == " "), len(line.text)]
    first = random.integers(len(spaces) - 1)
    before, after = spaces[first], spaces[min(first + random.choice([1, 1, 2]), len(spaces) - 1)]
    edges = np.r_[marks, len(line.frames), 0]
    return _cropped(line, np.arange(edges[before], edges[after]), line.text[before + 1 : after])


def spliced(
    line: TaughtLine, marks: Int[np.ndarray, " characters"], random: np.random.Generator
) -> TaughtLine:
    """A few runs of its characters in a new order, so that no text can be learned by heart."""
    cuts = np.r_[0, (marks[1:] + marks[:-1]) // 2, len(line.frames)]
    starts = random.integers(len(marks), size=random.integers(2, 5))
    runs = [np.arange(start, min(start + random.integers(2, 6), len(marks))) for start in starts]
    chosen = np.concatenate(runs)
    inked = np.flatnonzero([line.text[at] != " " for at in chosen])
    if not len(inked):
        return line
    chosen = chosen[inked[0] : inked[-1] + 1]
    columns = np.concatenate([np.arange(cuts[at], cuts[at + 1]) for at in chosen])
    text = "".join(line.text[at] for at in chosen)
    return line if "  " in text else _cropped(line, columns, text)


def _cropped(line: TaughtLine, columns: Int[np.ndarray, " columns"], text: str) -> TaughtLine:
    height = len(line.canvas)
    ink = line.canvas[:, columns] > _INK
    if not text or not ink.any():
        return line
    # The rows around the busiest, as far as an empty gap that is too wide for an accent.
    profile = ink.sum(1)
    rows = np.flatnonzero(profile)
    bands = np.split(rows, np.flatnonzero(np.diff(rows) > 5) + 1)
    band = max(bands, key=lambda band: profile[band].sum())
    top, bottom = band[0], band[-1] + 1
    used = np.flatnonzero(ink[top:bottom].any(0))
    columns = columns[max(used[0] - 2, 0) : used[-1] + 3]
    margin, ends = (round(share * (bottom - top)) for share in (_MARGIN, _END_MARGIN))
    canvas = np.pad(line.canvas[top:bottom, columns], ((margin, margin), (ends, ends)))
    frames = np.pad(line.frames[columns], ends, constant_values=-1)
    zoom = height / max(len(canvas), height / 4)
    width = round(max(len(frames) * zoom**0.35, min(len(frames) * zoom, _FEWEST_COLUMNS), 16))
    canvas = cv2.resize(canvas, (width, height))
    return TaughtLine(canvas, text, line.targets, frames[np.arange(width) * len(frames) // width])


def teacher_targets(
    teacher: LineModel,
    canvases: Iterable[UInt8[np.ndarray, "height width"]],
    in_bfloat16: bool = False,
) -> Iterator[TeacherTargets]:
    """The targets for each canvas, in order."""
    read = partial(_read, LineNetwork(teacher.alphabet, LINES, in_bfloat16), teacher.params)
    waiting: list[np.ndarray] = []
    for canvas in canvases:
        line = network_pixels(canvas * np.float32(1 / 255), frames_of(canvas.shape[1]))
        if waiting and (len(waiting) == LINES or _teacher_frames([*waiting, line]) > STRIP_FRAMES):
            yield from _read_together(read, waiting)
            waiting = []
        waiting.append(line)
    if waiting:
        yield from _read_together(read, waiting)


def _teacher_frames(lines: list[np.ndarray]) -> int:
    return sum(line.shape[1] // STRIDE + GAP for line in lines)


def _read_together(read: Any, lines: list[np.ndarray]) -> Iterator[TeacherTargets]:
    frames = bucket(_teacher_frames(lines), smallest=STRIP_FRAMES // 2)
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
