"""Run a line finder over a page, in tiles of one shape, so that it compiles once."""

from functools import partial
from itertools import product
from typing import NamedTuple

import cv2
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt8

from hwrjax.core.forks import refuse_if_forked
from hwrjax.page import head
from hwrjax.page.detector import Layer, detect
from hwrjax.page.head import STRIDE
from hwrjax.page.line_finders import LineFinder
from hwrjax.page.small_finder import contrast_of, mark_page
from hwrjax.runtime.overlap import map_ahead
from hwrjax.runtime.programs import run_cached

TILE, OVERLAP = 512, 64
LINE_HEIGHT = 32
"""In pixels, from ascenders to descenders. The head was trained on lines of about this height."""

Cells = Float[np.ndarray, "rows columns"]


class Maps(NamedTuple):
    """What the networks see in each cell: probabilities, then heights in cells, then a logit."""

    text: Cells
    baseline: Cells
    end: Cells
    ascent: Cells
    descent: Cells
    upside_down: Cells


def page_maps(image: UInt8[np.ndarray, "height width 3"], finder: LineFinder) -> Maps:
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
    corners = list(product(*(range(0, count * step, step) for count in counts)))
    tiles = (padded[row * STRIDE :, column * STRIDE :][:TILE, :TILE] for row, column in corners)
    drawn = map_ahead(partial(_maps_of_tile, finder), tiles)
    for (row, column), maps in zip(corners, drawn, strict=True):
        if maps is not None:
            sums[row : row + cells, column : column + cells] += np.dstack([maps * fade, fade])
    sums = sums[: -(-image.shape[0] // STRIDE), : -(-image.shape[1] // STRIDE)]
    return Maps(*np.ascontiguousarray(np.moveaxis(sums[..., :-1] / sums[..., -1:].clip(1), -1, 0)))


def tiles_across(side: float) -> int:
    """How many tiles cover so many pixels."""
    return max(1, int(-(-(side - OVERLAP) // (TILE - OVERLAP))))


def _maps_of_tile(finder: LineFinder, tile: UInt8[np.ndarray, "side side 3"]) -> np.ndarray | None:
    if (tile == tile[0, 0]).all():
        return None
    if finder.is_small:
        contrast = contrast_of(cv2.cvtColor(tile, cv2.COLOR_RGB2GRAY))
        return np.asarray(run_cached(_small_maps, finder.layers, contrast))
    return np.asarray(run_cached(_pretrained_maps, finder.detector, finder.layers, tile))


def _pretrained_maps(
    detector: list[Layer], weights: list[Layer], tile: UInt8[Array, "side side 3"]
) -> Float[Array, "cells cells 6"]:
    found = detect(detector, tile)
    marks = head.mark_lines(weights, found.fine, found.coarse)
    return _as_maps(found.text.reshape(len(marks), STRIDE, len(marks), STRIDE).mean((1, 3)), marks)


def _small_maps(
    weights: list[Layer], contrast: Float[Array, "side side"]
) -> Float[Array, "cells cells 6"]:
    marks = mark_page(weights, contrast)
    return _as_maps(jax.nn.sigmoid(marks[..., 0]), marks[..., 1:])


def _as_maps(
    text: Float[Array, "cells cells"], marks: Float[Array, "cells cells 5"]
) -> Float[Array, "cells cells 6"]:
    return jnp.dstack(
        [
            text,
            jax.nn.sigmoid(marks[..., [head.BASELINE, head.END]]),
            jnp.exp(marks[..., [head.LOG_ASCENT, head.LOG_DESCENT]].clip(-1, 4)),
            marks[..., head.UPSIDE_DOWN],
        ]
    )
