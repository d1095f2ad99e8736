"""What the searches' loops share."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, UInt32

Tree = TypeVar("Carried")
_SAFE = {"allow_negative_indices": False}


class _ScanState(NamedTuple):
    carried: Any
    outputs: Any


def typed_as(new: Tree, old: Tree) -> Tree:
    """A loop's next carry in the types of its first, whether or not JAX's default is 64 bits."""
    return jax.tree.map(lambda one, other: jnp.asarray(one, other.dtype), new, old)


def scan_frames(
    step: Callable[[Tree, Any], tuple[Tree, Any]],
    start: Tree,
    frames: Any,
    idle: Any,
    length: Int[Array, ""],
    *,
    reverse: bool = False,
) -> tuple[Tree, Any]:
    """`lax.scan` over the first `length` frames, so that padding is free. Its output is `idle`."""

    def advance(done: Array, state: _ScanState) -> _ScanState:
        at = length - 1 - done if reverse else done
        rows = jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, at, 0, False, **_SAFE), frames)
        carried, output = step(state.carried, rows)
        outputs = jax.tree.map(
            lambda a, x: lax.dynamic_update_index_in_dim(a, x, at, 0, **_SAFE),
            state.outputs,
            typed_as(output, idle),
        )
        return _ScanState(typed_as(carried, start), outputs)

    size = len(jax.tree.leaves(frames)[0])
    outputs = jax.tree.map(lambda one: jnp.broadcast_to(one, (size, *one.shape)), idle)
    return lax.fori_loop(0, length, advance, _ScanState(start, outputs))


def pack(tree: Any, like: Any) -> UInt32[Array, "fields *lanes"]:
    """Fields of 32 bits as one array. XLA then compiles and runs one copy in place of many."""
    fields = jnp.broadcast_arrays(*jax.tree.leaves(typed_as(tree, like)))
    return jnp.stack([lax.bitcast_convert_type(field, jnp.uint32) for field in fields])


def unpack(packed: UInt32[Array, "fields *lanes"], like: Tree) -> Tree:
    """The fields again."""
    leaves, structure = jax.tree.flatten(like)
    return jax.tree.unflatten(
        structure,
        [
            lax.bitcast_convert_type(row, leaf.dtype)
            for row, leaf in zip(packed, leaves, strict=True)
        ],
    )
