"""Functions of one item that `jax.vmap` runs by a rule of their own. No rule changes a result."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, ArrayLike, Bool

from hwrjax.core.xla_hints import item, put


def as_batch(many: Callable[[Any, Any], Any], shared: Any, one: Any) -> Any:
    """`many(shared, items)` for one item. Under `jax.vmap`, all the items make one batch."""

    @custom_vmap
    def batch(shared: Any, items: Any) -> Any:
        # The rule runs under an empty mesh, which JAX's caches tell from none: all is traced twice.
        with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
            return many(shared, items)

    @batch.def_vmap
    def batches(size: int, mapped: list, shared: Any, items: Any) -> tuple[Any, Any]:
        def spread(array: Array, is_mapped: bool) -> Array:
            return array if is_mapped else jnp.broadcast_to(array, (size, *array.shape))

        items = jax.tree.map(spread, items, mapped[1])
        if any(jax.tree.leaves(mapped[0])):
            shared = jax.tree.map(spread, shared, mapped[0])
            results = lax.map(lambda both: batch(*both), (shared, items))
        else:
            results = batch(shared, jax.tree.map(lambda x: lax.collapse(x, 0, 2), items))
            results = jax.tree.map(lambda x: x.reshape(size, len(x) // size, *x.shape[1:]), results)
        return results, jax.tree.map(lambda _: True, results)

    # A rule for vmap has no transpose, so gradients take the plain way.
    differentiable = jax.custom_jvp(lambda *both: batch(*both))
    differentiable.defjvp(partial(jax.jvp, many))
    return _first(differentiable(*jax.tree.map(jnp.asarray, (shared, _alone(one)))))


def in_turn(
    function: Callable[..., Any], wanted: Bool[ArrayLike, ""], shared: Any, *own: Any
) -> Any:
    """`function(shared, *own)`. Under `jax.vmap` a CPU takes one item at a time.

    The item then stays in its cache, and the items after the last `wanted` one cost nothing.
    """
    # Jitted, so that it is traced once for the item and the batch.
    function = jax.jit(function)

    def many(shared: Any, items: tuple[Array, tuple]) -> Any:
        wanted, batches = items
        if len(wanted) == 1:
            return _alone(function(shared, *_first(batches)))
        if jax.default_backend() != "cpu":
            return jax.vmap(partial(function, shared))(*batches)

        def fill(index: Array, results: Any) -> Any:
            result = function(shared, *jax.tree.map(lambda array: item(array, index), batches))
            return jax.tree.map(lambda whole, part: put(whole, part, index), results, result)

        shapes = jax.eval_shape(lambda: function(shared, *_first(batches)))
        empty = jax.tree.map(lambda x: jnp.zeros((len(wanted), *x.shape), x.dtype), shapes)
        used = jnp.where(wanted, jnp.arange(1, len(wanted) + 1, dtype=jnp.int32), 0).max()
        return lax.fori_loop(jnp.int32(0), used, fill, empty)

    return as_batch(many, shared, (wanted, own))


def _alone(tree: Any) -> Any:
    return jax.tree.map(lambda array: jnp.asarray(array)[None], tree)


def _first(tree: Any) -> Any:
    return jax.tree.map(lambda array: array[0], tree)
