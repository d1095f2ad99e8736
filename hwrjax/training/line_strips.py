"""Lay drawn lines end to end in strips, so that training has one shape and little padding."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, UInt8

from hwrjax.arrays import AnyArray
from hwrjax.batches import stack_padded
from hwrjax.first_level.encoder import STRIDE
from hwrjax.first_level.ink_kinds import InkKind
from hwrjax.recipes.lines import HEIGHT, frames_of, network_pixels
from hwrjax.training.lessons import Lesson, TaughtLine
from hwrjax.training.paper import vary

Line = tuple[UInt8[np.ndarray, "height width"], str]
"""A line's canvas and its text from left to right. No text means that it is not legible."""
DrawLine = Callable[[np.random.Generator], Line]


class MarkedLine(NamedTuple):
    """A line that is not all plain writing, with the `InkKind` of each column."""

    canvas: UInt8[np.ndarray, "height width"]
    text: str
    kinds: Int[np.ndarray, " width"]


AnyLine = Line | MarkedLine | TaughtLine
DrawAnyLine = Callable[[np.random.Generator], AnyLine]

STRIP_FRAMES, STRIPS, LINES = 384, 4, 16
_GAP = 2
_MOST_STRETCH = 1.08
_RULE_STRENGTH = 0.2
"""A rule that was bent like writing would teach the network to pass over a 1."""


class Strip(NamedTuple):
    """Lines with one transcription, in which a separator ends each legible line.

    Attributes:
        owners: Each frame's line, or -1.
        labels: Classes from 1, padded with 0. The separator's is one past the alphabet's last.
        forced: The class that each frame must emit, or -1 if the network decides.
        ends: The frame and the label of each line's separator.
        lengths: Each line's characters.
        present: Which places hold a line.
        kinds: Each frame's `InkKind`.
        lesson: If there is a teacher, what it made of the two halves of each frame.
    """

    pixels: Float[AnyArray, "height width"]
    owners: Int[AnyArray, " frames"]
    labels: Int[AnyArray, " labels"]
    forced: Int[AnyArray, " frames"]
    ends: Int[AnyArray, "lines 2"]
    lengths: Int[AnyArray, " lines"]
    present: Bool[AnyArray, " lines"]
    kinds: Int[AnyArray, " frames"]
    lesson: Lesson | None = None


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
        lines.append(_Varied(varied, origins, max(size, fewest_frames(line[1])) + _GAP, line))
    strips: list[list[_Varied]] = [[] for _ in range(count)]
    for one in sorted(lines, key=lambda one: -one.frames):
        min((strip for strip in strips if len(strip) < LINES), key=_frames).append(one)
    return stack_padded([_lay(strip, alphabet, frames, taught) for strip in strips])


def fewest_frames(text: str) -> int:
    """What CTC needs for a text and a little more, in whole pairs."""
    return (len(text) * 5 // 4 + sum(map(str.__eq__, text, text[1:])) + 3) // 2 * 2


def _frames(lines: list[_Varied]) -> int:
    return sum(one.frames for one in lines)


def _lay(lines: list[_Varied], alphabet: str, frames: int, taught: bool) -> Strip:
    strip = Strip(
        np.zeros((HEIGHT, frames * STRIDE), np.float32),
        np.full(frames, -1, np.int32),
        np.zeros(frames * 5 // 8, np.int32),
        np.zeros(frames, np.int32),
        np.zeros((LINES, 2), np.int32),
        np.zeros(LINES, np.int32),
        np.zeros(LINES, bool),
        np.zeros(frames, np.int32),
        Lesson.empty(2 * frames, len(alphabet) + 1) if taught else None,
    )
    stretch = min(_MOST_STRETCH, frames / max(1, _frames(lines)))
    start = written = 0
    separator = len(alphabet) + 1
    for index, (canvas, origins, size, line) in enumerate(lines):
        text = line[1]
        end = start + max(int(size * stretch) // 2 * 2 - _GAP, fewest_frames(text))
        if end + _GAP > frames or written + len(text) >= len(strip.labels):
            continue
        strip.pixels[:, start * STRIDE : end * STRIDE] = network_pixels(canvas, end - start)
        strip.owners[start:end], strip.present[index] = index, True
        if text:
            labels = [*(alphabet.index(char) + 1 for char in text), separator]
            strip.labels[written : written + len(labels)] = labels
            strip.forced[start:end], strip.forced[end] = -1, separator
            written += len(labels)
            strip.ends[index], strip.lengths[index] = (end, written - 1), len(text)
        if isinstance(line, MarkedLine):
            columns = origins[np.arange(end - start) * len(origins) // (end - start)]
            strip.kinds[start:end] = line.kinds.take(columns.astype(int), mode="clip")
        if strip.lesson and isinstance(line, TaughtLine):
            halves = ((np.arange(2 * (end - start)) + 0.5) * len(origins) / 2) // (end - start)
            for whole, part in zip(strip.lesson, line.at(origins[halves.astype(int)]), strict=True):
                whole[2 * start : 2 * end] = part
        start = end + _GAP
    return strip
