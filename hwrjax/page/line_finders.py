"""The two line finders: a head on the pretrained detector, or else a small network of our own."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from hwrjax.errors import HwrjaxError
from hwrjax.io.storage.models import BUNDLED_FOLDER
from hwrjax.io.storage.paddle_files import DETECTOR
from hwrjax.io.storage.tensors import read_tensors, write_tensors
from hwrjax.io.storage.weight_sources import (
    FOLDER_VARIABLE,
    MissingWeightsError,
    warn_of_fall_back,
    weights_of,
)
from hwrjax.page.detector import Layer, layers_of

HEAD_FILE = BUNDLED_FOLDER / "lines.safetensors"
SMALL_FILE = BUNDLED_FOLDER / "small_finder.safetensors"


class LineFinder(NamedTuple):
    """The pretrained detector and the layers of its head, or only those of the small network."""

    detector: list[Layer]
    layers: list[Layer]

    @property
    def is_small(self) -> bool:
        """Whether it is our own."""
        return not self.detector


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
    tensors = weights_of(DETECTOR, download=download).tensors
    return LineFinder(layers_of(tensors), _load_layers(HEAD_FILE))


def _load_layers(path: Path) -> list[Layer]:
    stored, _ = read_tensors(path, "line-finder", 1)
    arrays = jax.device_put([stored[name].astype(np.float32) for name in sorted(stored)])
    return list(map(Layer, arrays[::2], arrays[1::2]))
