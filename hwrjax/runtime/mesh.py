"""Spread lexicon shards and images over the devices of one or several hosts."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from hwrjax.batches import batches_by_shape, unstack
from hwrjax.errors import HwrjaxError
from hwrjax.lexicon.shards import Shard
from hwrjax.model import Model
from hwrjax.recognize import recognize_batch
from hwrjax.rescoring.ranking import Ranking, merge_shards
from hwrjax.xla_hints import for_outermost, jit_outermost


class MeshRanker:
    """`recognize_batch` under `shard_map`. Every process makes the same calls, and gets all.

    As many devices as divide the shards evenly take shards. The other axis takes images.
    """

    def __init__(self, model: Model, shards: Sequence[Shard], devices: int) -> None:
        if not 1 <= devices <= jax.device_count():
            raise HwrjaxError(
                f"devices is {devices}, and JAX sees {jax.device_count()}. Ask for fewer, or on a "
                "CPU set JAX_NUM_CPU_DEVICES."
            )
        across = math.gcd(devices, len(shards))
        self._rows, self._batch = devices // across, model.recogniser.batch
        self._mesh = Mesh(
            np.reshape(jax.devices()[:devices], (self._rows, across)), ("images", "shards")
        )
        self._model = self._place(jax.device_get(model))
        self._shards = jax.tree.map(self._place_shards, *shards)

    def __call__(self, inputs: Sequence[Any], top: int, rivals: int) -> list[Ranking]:
        """The `top` best for each image, and some `rivals`."""
        ranked: dict[int, Ranking] = {}
        for indices, batch in batches_by_shape(inputs, self._rows * self._batch):
            # Dealt out in turn, so that a short batch keeps all devices busy.
            indices, batch = jax.tree.map(self._dealt, (indices, batch))
            used = (indices >= 0).sum(1, dtype=np.int32)
            images = self._place((batch, used), "images")
            found = _recognize_on_mesh(
                self._model, self._shards, images, mesh=self._mesh, top=top, rivals=rivals
            )
            for own, count, row in zip(indices, used, unstack(found, self._rows), strict=True):
                by_shard = [unstack(one, count) for one in unstack(row, len(row.rows))]
                merged = (merge_shards(lists, rivals) for lists in zip(*by_shard, strict=True))
                ranked |= zip(own, merged, strict=False)
        return [ranked[index] for index in range(len(inputs))]

    def _dealt(self, array: np.ndarray) -> np.ndarray:
        return array.reshape(self._batch, self._rows, *array.shape[1:]).swapaxes(0, 1)

    def _place_shards(self, *arrays: Any) -> jax.Array:
        """A process touches only its own shards, and a device with one needs no copy of it."""

        def part(index: Any) -> np.ndarray:
            own = list(map(np.asarray, arrays[index[0]]))
            return own[0][None] if len(own) == 1 else np.stack(own)

        sharding = NamedSharding(self._mesh, PartitionSpec("shards"))
        return jax.make_array_from_callback((len(arrays), *arrays[0].shape), sharding, part)

    def _place(self, tree: Any, *axes: str) -> Any:
        """Each process hands its own devices their parts."""
        sharding = NamedSharding(self._mesh, PartitionSpec(*axes))
        return jax.tree.map(
            lambda x: jax.make_array_from_callback(
                np.shape(x), sharding, np.asarray(x).__getitem__
            ),
            tree,
        )


@partial(jit_outermost, static_argnames=("mesh", "top", "rivals"))
def _recognize_on_mesh(
    model: Model, shards: Shard, inputs: Any, *, mesh: Mesh, top: int, rivals: int
) -> Ranking:
    def on_device(model: Model, shards: Shard, inputs: Any) -> Ranking:
        images, used = jax.tree.map(lambda x: x[0], inputs)
        rank = partial(recognize_batch, model, inputs=images, used=used, top=top, rivals=rivals)
        with for_outermost():
            ranked = jax.lax.map(rank, shards)
        return jax.tree.map(lambda x: x[None], ranked)

    ranked = jax.shard_map(
        on_device,
        mesh=mesh,
        in_specs=(PartitionSpec(), PartitionSpec("shards"), PartitionSpec("images")),
        out_specs=PartitionSpec("images", "shards"),
        check_vma=False,
    )(model, shards, inputs)
    return jax.lax.with_sharding_constraint(ranked, NamedSharding(mesh, PartitionSpec()))
