"""Encode strips once and learn from them several times, while the encoder does not change."""

import pickle
import tempfile
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from hwrjax.core.batches import stack_padded
from hwrjax.models.lines.encoder import Encoder
from hwrjax.training.lines.strips import STRIPS, Strip

_DROPOUT = 0.1


class Replay:
    """Each step gets one new strip and some earlier ones, which wait in a temporary file.

    The encoder costs seven times as much as the layers above it.
    """

    def __init__(self, encoder: Encoder, params: Any, lay: Callable[[int], Strip]) -> None:
        """`lay` gives the same strips for the same number, so resuming changes nothing."""
        self._encode, self._lay = partial(_encode, encoder, jax.device_put(params)), lay
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self._offsets: dict[int, int] = {}

    def strips(self, step: int, random: np.random.Generator) -> Strip:
        """Stacked strips, with an `Encoding` in place of their pixels."""
        earlier = random.integers(step // 4, max(step, STRIPS), STRIPS - 1)
        strips = stack_padded([self._strip(int(number)) for number in (step, *earlier)])
        for shapes in strips.pixels.shapes:
            shapes[:, random.random(shapes.shape[1:]) < _DROPOUT] = 0
        return strips

    def _strip(self, number: int) -> Strip:
        if number not in self._offsets:
            batch = number // STRIPS
            strips = self._lay(batch)
            self._file.seek(0, 2)
            for place in range(STRIPS):
                strip = jax.tree.map(lambda array: array[place], strips)  # noqa: B023
                encoding = jax.device_get(self._encode(strip.pixels, strip.segment_ids))
                self._offsets[batch * STRIPS + place] = self._file.tell()
                pickle.dump(strip._replace(pixels=encoding), self._file)
        self._file.seek(self._offsets[number])
        return pickle.load(self._file)


@partial(jax.jit, static_argnums=0)
def _encode(encoder: Encoder, params: Any, pixels: jax.Array, segment_ids: jax.Array) -> Any:
    encoding = encoder.apply({"params": params}, pixels, segment_ids)
    return jax.tree.map(lambda array: array.astype(jax.numpy.bfloat16), encoding)
