"""Lay drawn lines end to end in strips, so that training has one shape and little padding."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, UInt8

from hwrjax.arrays import AnyArray
from hwrjax.batches import stack_padded
from hwrjax.first_level.encoder import STRIDE
from hwrjax.recipes.lines import HEIGHT, frames_of, network_pixels
from hwrjax.training.paper import vary

Line = tuple[UInt8[np.ndarray, "height width"], str]
"""A line's canvas and its text from left to right. No text means that it is not legible."""
DrawLine = Callable[[np.random.Generator], Line]

STRIP_FRAMES, STRIPS, LINES = 384, 4, 16
_GAP = 2
_MOST_STRETCH = 1.08


class Strip(NamedTuple):
    """Lines with one transcription, in which a separator ends each legible line.

    Attributes:
        owners: Each frame's line, or -1.
        labels: Classes from 1, padded with 0. The separator's is one past the alphabet's last.
        forced: The class that each frame must emit, or -1 if the network decides.
        ends: The frame and the label of each line's separator.
        lengths: Each line's characters.
        present: Which places hold a line.
    """

    pixels: Float[AnyArray, "height width"]
    owners: Int[AnyArray, " frames"]
    labels: Int[AnyArray, " labels"]
    forced: Int[AnyArray, " frames"]
    ends: Int[AnyArray, "lines 2"]
    lengths: Int[AnyArray, " lines"]
    present: Bool[AnyArray, " lines"]


def lay_strips(draw: DrawLine, alphabet: str, frames: int, random: np.random.Generator) -> Strip:
    """`STRIPS` strips of varied lines, stacked."""
    lines: list[tuple[np.ndarray, str, int]] = []
    while sum(size for *_, size in lines) < 0.96 * STRIPS * frames and len(lines) < STRIPS * LINES:
        canvas, text = draw(random)
        varied = vary(canvas * np.float32(1 / 255), random)
        # A loose crop makes the writing smaller, and its columns follow only halfway.
        size = frames_of(varied.shape[1] * (len(canvas) / len(varied)) ** 0.5)
        lines.append((varied, text, max(size, fewest_frames(text)) + _GAP))
    strips: list[list] = [[] for _ in range(STRIPS)]
    for line in sorted(lines, key=lambda line: -line[2]):
        with_room = (strip for strip in strips if len(strip) < LINES)
        min(with_room, key=lambda strip: sum(size for *_, size in strip)).append(line)
    return stack_padded([_lay(strip, alphabet, frames) for strip in strips])


def fewest_frames(text: str) -> int:
    """What CTC needs for a text and a little more, in whole pairs."""
    return (len(text) * 5 // 4 + sum(map(str.__eq__, text, text[1:])) + 3) // 2 * 2


def _lay(lines: list[tuple[np.ndarray, str, int]], alphabet: str, frames: int) -> Strip:
    strip = Strip(
        np.zeros((HEIGHT, frames * STRIDE), np.float32),
        np.full(frames, -1, np.int32),
        np.zeros(frames * 5 // 8, np.int32),
        np.zeros(frames, np.int32),
        np.zeros((LINES, 2), np.int32),
        np.zeros(LINES, np.int32),
        np.zeros(LINES, bool),
    )
    stretch = min(_MOST_STRETCH, frames / max(1, sum(size for *_, size in lines)))
    start = written = 0
    separator = len(alphabet) + 1
    for index, (canvas, text, size) in enumerate(lines):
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
        start = end + _GAP
    return strip
