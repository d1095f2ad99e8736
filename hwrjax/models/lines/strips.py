"""Lay lines end to end in strips, so that a network has few shapes and spends little on padding."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from hwrjax.core.buckets import bucket
from hwrjax.models.lines.encoder import STRIDE
from hwrjax.models.lines.layers import SegmentIds

HEIGHT = 48
GAP = 2
"""The empty frames after each line, which keep the next one from seeing it."""
SHORT, LONG, FRAMES_A_LINE = 128, 512, 16
"""The frames of the usual strips, and the fewest that are set aside for a line."""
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
    strip = LaidStrip(np.zeros((HEIGHT, frames * STRIDE), "f4"), np.full(frames, -1, "i4"), [])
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
    size = bucket(padded + GAP, smallest=SHORT if count * padded < 2 * LONG else LONG)
    most, frame = size // FRAMES_A_LINE, jnp.arange(size)
    columns = pixels.mT.reshape(count * padded, STRIDE, HEIGHT)

    def encode_next(progress: _Progress) -> _Progress:
        lines = progress.done + jnp.arange(most)
        own = lengths.at[lines].get(mode="fill", fill_value=size)
        ends = jnp.cumsum(own + GAP)
        segment_ids = jnp.minimum((frame[:, None] >= ends).sum(1), most - 1)
        offsets, fits = frame - (ends - own - GAP)[segment_ids], ends <= size
        real = fits[segment_ids] & (offsets < own[segment_ids])
        rows = jnp.where(real, lines[segment_ids] * padded + offsets, len(columns))
        strip = columns.at[rows].get(mode="fill", fill_value=0).reshape(-1, HEIGHT).T
        by_frame, by_line = encode(strip, jnp.where(real, segment_ids, -1), most)
        return _Progress(
            progress.done + fits.sum(dtype=jnp.int32),
            jax.tree.map(
                lambda x, new: x.at[rows].set(new, mode="drop"), progress.by_frame, by_frame
            ),
            progress.by_line.at[jnp.where(fits, lines, count)].set(by_line, mode="drop"),
        )

    encode = jax.jit(encode, static_argnums=2)
    strip = jnp.zeros((HEIGHT, size * STRIDE), pixels.dtype), jnp.zeros(size, int)
    by_frame, by_line = jax.eval_shape(lambda: encode(*strip, most))
    empty = jax.tree.map(lambda x: jnp.zeros((len(columns), *x.shape[1:]), x.dtype), by_frame)
    start = _Progress(jnp.int32(0), empty, jnp.zeros(count, by_line.dtype))
    final = lax.while_loop(lambda progress: progress.done < count, encode_next, start)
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
