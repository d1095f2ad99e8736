"""Run a line network on many lines at once, in strips of a few sizes that serve all widths."""

from collections.abc import Sequence
from functools import partial

import jax
import numpy as np

from hwrjax.buckets import bucket
from hwrjax.first_level.encoder import STRIDE
from hwrjax.recipes.lines import HEIGHT, Frames, Lines, View
from hwrjax.runtime.overlap import map_ahead
from hwrjax.runtime.programs import run_cached

_SHORT, _LONG = 128, 512
_GAP, _FRAMES_A_LINE = 2, 16

jax.export.register_namedtuple_serialization(Frames, serialized_name="hwrjax.Frames")


def encode_lines(recogniser: Lines, views: Sequence[View]) -> list[Frames]:
    """Each line's frames as it would give them alone, with no padding."""
    # Without the fields that the network never reads, so that one program serves more models.
    network = recogniser.replace(rescorer={}, penalties=None)
    encoded: dict[int, Frames] = {}
    strips = plan_strips([int(view.length) for view in views])
    for found in map_ahead(partial(_encode_strip, network, views), strips):
        encoded |= found
    return [encoded[index] for index in range(len(views))]


def plan_strips(lengths: Sequence[int]) -> list[tuple[int, list[int]]]:
    """The frames of each strip, and its lines. What is left at the end may go in short strips."""
    sizes = [max(length + _GAP, _FRAMES_A_LINE) for length in lengths]
    strips = _first_fit(sorted(range(len(sizes)), key=lambda line: -sizes[line]), sizes, _LONG)
    if strips and sizes[strips[-1][1][0]] <= _SHORT:
        short = _first_fit(strips[-1][1], sizes, _SHORT)
        strips[-1:] = short if len(short) * _SHORT < _LONG else strips[-1:]
    return strips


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


def _encode_strip(
    network: Lines, views: Sequence[View], strip: tuple[int, list[int]]
) -> dict[int, Frames]:
    size, lines = strip
    pixels, owners = np.zeros((HEIGHT, size * STRIDE), np.float32), np.full(size, -1, np.int32)
    places, start = [], 0
    for place, line in enumerate(lines):
        end = start + int(views[line].length)
        pixels[:, start * STRIDE : end * STRIDE] = views[line].pixels[:, : (end - start) * STRIDE]
        owners[start:end] = place
        places.append(slice(start, end))
        start = end + _GAP
    found = run_cached(Lines.encode_strip, network, pixels, owners, lines=size // _FRAMES_A_LINE)
    posteriors, features, legibility, _, kinds = jax.device_get(found)
    return {
        line: Frames(
            posteriors[own],
            features[own],
            legibility[place],
            views[line].length,
            None if kinds is None else kinds[own],
        )
        for place, (line, own) in enumerate(zip(lines, places, strict=True))
    }
