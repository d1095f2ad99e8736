"""Spread lexicon shards and images over the devices of one or several hosts."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from hwrjax.batches import stack_padded
from hwrjax.errors import HwrjaxError
from hwrjax.lexicon.shards import Shard
from hwrjax.model import Model
from hwrjax.recognize import recognize
from hwrjax.rescoring.ranking import Ranking, merge_shards
from hwrjax.xla_hints import jit_outermost


class MeshRanker:
    """Runs `recognize` under `shard_map`. Every process makes the same calls and gets all results.

    As many devices as divide the shards evenly take shards. The other axis takes images.
    """

    def __init__(self, model: Model, shards: Sequence[Shard], devices: int, top: int) -> None:
        if not 1 <= devices <= jax.device_count():
            raise HwrjaxError(
                f"devices is {devices}, and JAX sees {jax.device_count()}. Ask for fewer, or on a "
                "CPU set JAX_NUM_CPU_DEVICES."
            )
        across = math.gcd(devices, len(shards))
        self.batch = devices // across
        self._mesh = Mesh(
            np.reshape(jax.devices()[:devices], (self.batch, across)), ("images", "shards")
        )
        self._model = self._place(jax.device_get(model))
        self._shards = self._place(stack_padded(jax.device_get(list(shards))), "shards")
        self._run = partial(_recognize_on_mesh, mesh=self._mesh, top=top)

    def __call__(self, inputs: Sequence[Any]) -> list[Ranking]:
        """Rank up to `batch` images."""
        filled = stack_padded([*inputs, *[inputs[0]] * (self.batch - len(inputs))])
        ranked = jax.device_get(self._run(self._model, self._shards, self._place(filled, "images")))
        shards = range(ranked.rows.shape[1])
        return [
            merge_shards(
                [jax.tree.map(lambda x, at=(image, shard): x[at], ranked) for shard in shards]
            )
            for image in range(len(inputs))
        ]

    def _place(self, tree: Any, *axes: str) -> Any:
        """Each process hands its own devices their parts."""
        sharding = NamedSharding(self._mesh, PartitionSpec(*axes))
        return jax.tree.map(
            lambda x: jax.make_array_from_callback(
                np.shape(x), sharding, np.asarray(x).__getitem__
            ),
            tree,
        )


@partial(jit_outermost, static_argnames=("mesh", "top"))
def _recognize_on_mesh(
    model: Model, shards: Shard, inputs: Any, *, mesh: Mesh, top: int
) -> Ranking:
    def on_device(model: Model, shards: Shard, inputs: Any) -> Ranking:
        image = jax.tree.map(lambda x: x[0], inputs)
        ranked = jax.lax.map(lambda shard: recognize(model, shard, image, top=top), shards)
        return jax.tree.map(lambda x: x[None], ranked)

    ranked = jax.shard_map(
        on_device,
        mesh=mesh,
        in_specs=(PartitionSpec(), PartitionSpec("shards"), PartitionSpec("images")),
        out_specs=PartitionSpec("images", "shards"),
        check_vma=False,
    )(model, shards, inputs)
    return jax.lax.with_sharding_constraint(ranked, NamedSharding(mesh, PartitionSpec()))
