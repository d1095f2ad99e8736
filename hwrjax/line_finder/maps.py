"""A page resized and turned, and the maps that a line finder draws of it."""

import os
from contextlib import suppress
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import cv2
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt8

from hwrjax.errors import HwrjaxError, refuse_if_forked
from hwrjax.formats.images import Pixels
from hwrjax.image.band import dotted_rules
from hwrjax.line_finder import detector as head
from hwrjax.line_finder.detector import STRIDE, Layer, contrast_of, detect, layers_of, mark_page
from hwrjax.models.model_files import BUNDLED_FOLDER
from hwrjax.models.pretrained import (
    DETECTOR,
    FOLDER_VARIABLE,
    MissingWeightsError,
    warn_of_fall_back,
    weights_of,
)
from hwrjax.runtime.programs import run_cached
from hwrjax.runtime.runner import map_ahead
from hwrjax.storage.tensors import read_tensors, write_tensors

FROM_CELLS = np.array([[STRIDE, 0, STRIDE / 2], [0, STRIDE, STRIDE / 2], [0, 0, 1]])
_THICKEST_DOT, _FAINTEST_DOT = 5, 40

Cells = Float[np.ndarray, "rows columns"]


class Maps(NamedTuple):
    """What the networks see in each cell: probabilities, then heights in cells, then a logit."""

    text: Cells
    baseline: Cells
    end: Cells
    ascent: Cells
    descent: Cells
    upside_down: Cells


class LineFinder(NamedTuple):
    """The pretrained detector and the layers of its head, or only those of the small network."""

    detector: list[Layer]
    layers: list[Layer]

    @property
    def is_small(self) -> bool:
        """Whether it is our own."""
        return not self.detector


class PageView(NamedTuple):
    """RGB pixels, their maps, and the affine map from the maps' cells to the original's pixels."""

    pixels: Pixels
    maps: Maps
    back: Float[np.ndarray, "2 3"]
    finder: LineFinder


def look_at(pixels: Pixels, finder: LineFinder, scale: float = 1, angle: float = 0) -> PageView:
    """The angle is in degrees, anticlockwise."""
    size = np.array(pixels.shape[1::-1])
    resized = np.maximum(np.rint(size * scale), 1).astype(int)
    method = cv2.INTER_AREA if scale < 1 else cv2.INTER_CUBIC
    view = cv2.resize(pixels, resized.tolist(), interpolation=method)
    view = cv2.cvtColor(view, cv2.COLOR_GRAY2RGB) if view.ndim == 2 else view
    move = cv2.getRotationMatrix2D((0, 0), angle, 1)
    turned = np.rint(abs(move[:, :2]) @ resized).astype(int)
    move[:, 2] = (turned - 1) / 2 - move[:, :2] @ (resized - 1) / 2
    if angle % 90:
        paper = np.median(view[::8, ::8], axis=(0, 1)).tolist()
        view = cv2.warpAffine(view, move, turned.tolist(), borderValue=paper)
    else:
        view = np.ascontiguousarray(np.rot90(view, round(angle / 90)))
    view = _without_dotted_rules(view)
    move[:, :2] *= resized / size
    return PageView(
        view, page_maps(view, finder), cv2.invertAffineTransform(move) @ FROM_CELLS, finder
    )


def _without_dotted_rules(view: Pixels) -> Pixels:
    """The networks would take one for a line of tiny writing, and cut the letters on it to fit."""
    grey, window = cv2.cvtColor(view, cv2.COLOR_RGB2GRAY), np.ones((9, 9), np.uint8)
    shade = cv2.morphologyEx(grey, cv2.MORPH_BLACKHAT, window)
    ink = shade > np.maximum(cv2.dilate(shade, window) // 2, _FAINTEST_DOT)
    if (dots := dotted_rules(ink, _THICKEST_DOT)) is None:
        return view
    erased = cv2.dilate(dots.view(np.uint8), window[:5, :5]) > (ink & ~dots)
    return np.where(erased[..., None], cv2.morphologyEx(view, cv2.MORPH_CLOSE, window), view)


# Run a line finder over a page, in tiles of one shape, so that it compiles once.


TILE, OVERLAP = 512, 64
LINE_HEIGHT = 32
"""In pixels, from ascenders to descenders. The head was trained on lines of about this height."""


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


# The two line finders: a head on the pretrained detector, or else a small network of our own.


HEAD_FILE = BUNDLED_FOLDER / "lines.safetensors"
SMALL_FILE = BUNDLED_FOLDER / "small_finder.safetensors"


def line_finder() -> LineFinder:
    """The better one. With no pretrained weights to be had, it warns and gives the small one."""
    return _best(os.environ.get(FOLDER_VARIABLE))


@cache
def finder_at_hand() -> LineFinder:
    """For a mere hint, which is worth neither a download nor a warning."""
    with suppress(HwrjaxError):
        return _pretrained(download=False)
    return small_finder()


@cache
def small_finder() -> LineFinder:
    """The one that needs no pretrained weights."""
    return LineFinder([], _load_layers(SMALL_FILE))


@cache
def detector_weights() -> list[Layer]:
    """Or an error, if they are not to be had."""
    return layers_of(weights_of(DETECTOR).tensors)


def save_layers(weights: list[Layer], path: Path, dtype: type = np.float16) -> None:
    """Write a network's weights in their order."""
    leaves = enumerate(jax.tree.leaves(weights))
    write_tensors(path, "line-finder", 1, {f"{n:02}": np.asarray(x, dtype) for n, x in leaves}, {})


@cache
def _best(folder: str | None) -> LineFinder:
    """Chosen once for each setting of the user's folder, so that all pages are treated alike."""
    try:
        return _pretrained(download=True)
    except MissingWeightsError as error:
        message = f"finding lines with the small bundled network, which misses more, as {error}"
        warn_of_fall_back(message, again=False)
    return small_finder()


def _pretrained(*, download: bool) -> LineFinder:
    tensors = weights_of(DETECTOR, may_download=download).tensors
    return LineFinder(layers_of(tensors), _load_layers(HEAD_FILE))


def _load_layers(path: Path) -> list[Layer]:
    stored, _ = read_tensors(path, "line-finder", 1)
    arrays = jax.device_put([stored[name].astype(np.float32) for name in sorted(stored)])
    return list(map(Layer, arrays[::2], arrays[1::2]))
