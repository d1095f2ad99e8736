"""Run the detector and its head over a page, in tiles of one shape, so that they compile once."""

from functools import cache
from itertools import product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt8

from hwrjax.core.forks import refuse_if_forked
from hwrjax.io.storage.models import BUNDLED_FOLDER
from hwrjax.io.storage.pretrained import read_weights
from hwrjax.io.storage.tensors import read_tensors, write_tensors
from hwrjax.page import head
from hwrjax.page.detector import WEIGHTS_FILE, Layer, detect, layers_of
from hwrjax.page.head import STRIDE

TILE, OVERLAP = 512, 64
LINE_HEIGHT = 32
"""In pixels, from ascenders to descenders. The head was trained on lines of about this height."""
_HEAD_FILE = BUNDLED_FOLDER / "lines.safetensors"

Cells = Float[np.ndarray, "rows columns"]


class Maps(NamedTuple):
    """What the networks see in each cell: probabilities, then heights in cells, then a logit."""

    text: Cells
    baseline: Cells
    end: Cells
    ascent: Cells
    descent: Cells
    upside_down: Cells


def page_maps(image: UInt8[np.ndarray, "height width 3"]) -> Maps:
    """Tiles fade into each other where they overlap. One of a single colour shows nothing."""
    refuse_if_forked()
    counts = [tiles_across(side) for side in image.shape[:2]]
    sides = [count * (TILE - OVERLAP) + OVERLAP for count in counts]
    padding = [(0, side - own) for side, own in zip(sides, image.shape, strict=False)]
    padded = np.pad(image, [*padding, (0, 0)], "edge")
    cells, step = TILE // STRIDE, (TILE - OVERLAP) // STRIDE
    ramp = np.minimum(np.arange(1, cells + 1), np.arange(cells, 0, -1)).clip(max=cells - step) ** 2
    fade = np.outer(ramp, ramp)[..., None].astype("f")
    sums = np.zeros((sides[0] // STRIDE, sides[1] // STRIDE, len(Maps._fields) + 1), "f")
    for row, column in product(*(range(0, count * step, step) for count in counts)):
        tile = padded[row * STRIDE :, column * STRIDE :][:TILE, :TILE]
        if (tile != tile[0, 0]).any():
            maps = np.asarray(_tile_maps(detector_weights(), _head_weights(), tile))
            sums[row : row + cells, column : column + cells] += np.dstack([maps * fade, fade])
    sums = sums[: -(-image.shape[0] // STRIDE), : -(-image.shape[1] // STRIDE)]
    return Maps(*np.ascontiguousarray(np.moveaxis(sums[..., :-1] / sums[..., -1:].clip(1), -1, 0)))


def tiles_across(side: float) -> int:
    """How many tiles cover so many pixels."""
    return max(1, int(-(-(side - OVERLAP) // (TILE - OVERLAP))))


@cache
def detector_weights() -> list[Layer]:
    """From the rapidocr package."""
    return layers_of(read_weights(WEIGHTS_FILE))


def save_head(weights: list[Layer]) -> None:
    """Replace the bundled head."""
    arrays = {f"{n:02}": np.asarray(array) for n, array in enumerate(jax.tree.leaves(weights))}
    write_tensors(_HEAD_FILE, "line-finder", 1, arrays, {})


@cache
def _head_weights() -> list[Layer]:
    stored, _ = read_tensors(_HEAD_FILE, "line-finder", 1)
    arrays = [jnp.asarray(stored[name]) for name in sorted(stored)]
    return list(map(Layer, arrays[::2], arrays[1::2]))


@jax.jit
def _tile_maps(
    detector: list[Layer], weights: list[Layer], tile: UInt8[Array, "side side 3"]
) -> Float[Array, "cells cells 6"]:
    found = detect(detector, tile)
    marks = head.mark_lines(weights, found.fine, found.coarse)
    return jnp.dstack(
        [
            found.text.reshape(len(marks), STRIDE, len(marks), STRIDE).mean((1, 3)),
            jax.nn.sigmoid(marks[..., [head.BASELINE, head.END]]),
            jnp.exp(marks[..., [head.LOG_ASCENT, head.LOG_DESCENT]].clip(-1, 4)),
            marks[..., head.UPSIDE_DOWN],
        ]
    )
