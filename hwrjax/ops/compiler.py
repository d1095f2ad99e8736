"""How work is laid out for XLA: rules for `jax.vmap`, and hints. None changes a result."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
from jax import lax
from jax.custom_batching import custom_vmap
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, jaxprs_in_params
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Shaped

from hwrjax.ops import loops
from hwrjax.ops.placement import as_placed_now, for_platform, on_cpu, platform
from hwrjax.ops.semiring import Semiring


def as_batch(many: Callable[[Any, Any], Any], shared: Any, one: Any) -> Any:
    """`many(shared, items)` for one item. Under `jax.vmap`, all the items make one batch."""

    @as_placed_now
    def placed(shared: Any, items: Any) -> Any:
        # The rule runs under an empty mesh, which JAX's caches tell from none: all is traced twice.
        with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
            return many(shared, items)

    batch = custom_vmap(placed)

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
    differentiable.defjvp(partial(jax.jvp, placed))
    return _first(differentiable(*jax.tree.map(jnp.asarray, (shared, _alone(one)))))


def in_turn(
    function: Callable[..., Any],
    wanted: Bool[ArrayLike, ""],
    shared: Any,
    *own: Any,
    together: int | None = None,
) -> Any:
    """`function(shared, *own)`. Under `jax.vmap` a CPU takes one item at a time.

    The item then stays in its cache, and the items after the last `wanted` one cost nothing.
    An accelerator takes so many `together`, or all.
    """
    # Jitted, so that it is traced once for the item and the batch.
    function = jax.jit(function)

    def many(shared: Any, items: tuple[Array, tuple]) -> Any:
        wanted, batches = items
        if len(wanted) == 1:
            return _alone(function(shared, *_first(batches)))
        if not on_cpu():
            size = None if together == 1 else min(together or len(wanted), len(wanted))
            return lax.map(lambda one: function(shared, *one), batches, batch_size=size)

        def fill(index: Array, results: Any) -> Any:
            result = function(shared, *jax.tree.map(lambda array: item(array, index), batches))
            return jax.tree.map(lambda whole, part: put(whole, part, index), results, result)

        shapes = jax.eval_shape(lambda: function(shared, *_first(batches)))
        empty = jax.tree.map(lambda x: jnp.zeros((len(wanted), *x.shape), x.dtype), shapes)
        used = jnp.where(wanted, jnp.arange(1, len(wanted) + 1, dtype=jnp.int32), 0).max()
        return loops.fori_loop(jnp.int32(0), used, fill, empty)

    return as_batch(many, shared, (wanted, own))


def _alone(tree: Any) -> Any:
    return jax.tree.map(lambda array: jnp.asarray(array)[None], tree)


def _first(tree: Any) -> Any:
    return jax.tree.map(lambda array: array[0], tree)


# Hints to XLA's CPU backend. They change no result, and no other backend gets them.


_PLAIN_OPERATIONS = {
    *("add", "sub", "mul", "neg", "max", "min", "lt", "gt", "eq", "select_n", "iota"),
    *("broadcast_in_dim", "concatenate", "convert_element_type", "pad", "reshape", "squeeze"),
    *("slice", "dynamic_slice", "dynamic_update_slice", "transpose", "jit", "scan", "while"),
    *("gather", "and", "or", "le", "ge", "ne", "shift_right_logical", "bitcast_convert_type"),
    *(
        "exp",
        "log",
        "custom_jvp_call",
        "shift_left",
        "shift_right_arithmetic",
        "xla_metadata_value",
        "stack",
        "pvary",
        "unstack",
        "split",
    ),
}

_UNSPLIT = jax.make_user_context(False)
"""JAX's caches know of it, so a function that was traced under it is traced again outside."""

_OUTERMOST_OPTIONS = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_prefer_vector_width": 512,
}


def compiler_options(target: str, quickly: bool = False) -> dict[str, Any]:
    """For a search that no other jitted function calls.

    XLA would split each loop over a CPU's cores, and waking them takes longer than a search's
    loops do. The cores take different words instead. `quickly` asks for the compiler's older way
    of writing loops, in the versions that are known to have it.
    """
    if target != "cpu":
        return {}
    older = quickly and jaxlib.__version__.startswith("0.10.")
    return _OUTERMOST_OPTIONS | ({"xla_cpu_use_fusion_emitters": False} if older else {})


def jit_outermost(function: Callable[..., Any], **options: Any) -> Any:
    """`jax.jit` with those options, on the default platform."""
    return jax.jit(function, compiler_options=compiler_options(platform()), **options)


def barrier(values: Any) -> Any:
    """Keep XLA from fusing what makes these with what uses them."""
    return lax.optimization_barrier(values) if on_cpu() else values


def unfused(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, computed once and kept out of its neighbours' loops.

    XLA removes `lax.optimization_barrier` before its last round of fusion, and a loop that is
    fused with a gather or a shift often loses its vectorisation.
    """
    if not on_cpu():
        return function(*arguments)
    return set_xla_metadata(jax.jit(function)(*arguments), inlineable="false")


def as_one_kernel(function: Callable[..., Any], *arguments: Any) -> Any:
    """The same without the runtime's dispatch between its operations.

    That dispatch costs more than the arithmetic of one frame. XLA marks the tiniest loops in this
    way by itself. It hands large reductions and products to libraries, which such a kernel cannot
    call, so a function with anything but plain operations gets no hint.
    """
    if not on_cpu():
        return function(*arguments)
    # As a closure it takes only the arrays that it uses. XLA aborts on a kernel with any other.
    jitted = jax.jit(lambda: function(*arguments))
    result = jitted()
    if not _is_plain(jitted.trace().jaxpr.jaxpr):
        return result
    return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")


def as_large_kernel(function: Callable[..., Any], *arguments: Any) -> Any:
    """`as_one_kernel`, only `for_outermost`: XLA fails on a kernel that it splits over cores."""
    return as_one_kernel(function, *arguments) if _UNSPLIT.value else function(*arguments)


@contextmanager
def for_outermost(target: str) -> Iterator[None]:
    """Trace a program that will be compiled only with its platform's `compiler_options`."""
    with for_platform(target), _UNSPLIT(True):
        yield


def _is_plain(program: Jaxpr) -> bool:
    return all(
        step.primitive.name in _PLAIN_OPERATIONS
        and all(map(_is_plain, jaxprs_in_params(step.params)))
        for step in program.eqns
    )


def fold_rows(semiring: Semiring, ways: Float[Array, "lanes ways"]) -> Float[Array, " lanes"]:
    """Combine each row. XLA's own reduction of short rows takes several times as long."""
    width = ways.shape[1]
    parts = [ways[:, start : start + 8] for start in range(0, width - 7, 8)]
    columns = list(barrier(semiring.sum(parts)).T) if parts else []
    return semiring.sum(columns + list(ways[:, width - width % 8 :].T))


def item(array: Array, index: Int[Array, ""]) -> Array:
    """`array[index]`, for an index that is never negative."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def put(array: Array, value: Array, *indices: Int[Array, ""] | int) -> Array:
    """`array.at[*indices].set(value)`, for indices that are never negative."""
    at = [jnp.int32(index) for index in (*indices, *[0] * value.ndim)]
    value = value.astype(array.dtype)[(None,) * len(indices)]
    return lax.dynamic_update_slice(array, value, at, allow_negative_indices=False)


def put_rows(array: Array, block: Array, start: Int[Array, ""]) -> Array:
    """The same for several rows."""
    return lax.dynamic_update_slice_in_dim(array, block, start, 0, allow_negative_indices=False)


def windows(array: Array, starts: Int[Array, " lanes"], size: int) -> Shaped[Array, "size lanes"]:
    """`array[start : start + size]` in each column, in one pass."""
    axes = lax.GatherDimensionNumbers((0,), (), (0,))
    gather = partial(lax.gather, dimension_numbers=axes, slice_sizes=(size,))
    return unfused(gather, array, starts[:, None])


def take(array: Array, indices: Int[Array, " *lanes"]) -> Array:
    """Elements that are known to exist, without the cost of checking."""
    return jnp.asarray(array).at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def take_after(array: Array, starts: Int[Array, " lanes"], offset: Int[Array, ""]) -> Array:
    """`take` at `starts + offset`, in a loop of its own."""
    return unfused(
        lambda array, starts, offset: take(array, starts + offset), array, starts, offset
    )


def rows(array: Array, indices: Int[Array, " lanes"]) -> Array:
    """`take`, kept apart from its user so that XLA copies whole rows."""
    return barrier(take(array.reshape(len(array), -1), barrier(indices))).reshape(
        -1, *array.shape[1:]
    )


def top_k(scores: Float[Array, " lanes"], count: int) -> tuple[Array, Array]:
    """The best scores and their lanes. One barrier around both would crash XLA on a mesh."""
    best, lanes = lax.top_k(scores, count)
    return barrier(best), barrier(lanes)


def transposed(x: Array) -> Array:
    """A copy, as a view would make the loops that read it stride."""
    return unfused(lambda x: x.T.ravel(), x).reshape(x.shape[::-1])


def to_bfloat16(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`x.astype(jnp.bfloat16)`, whose own rounding halves the speed of the loop that it ends."""
    bits = lax.bitcast_convert_type(x.astype(jnp.float32), jnp.uint32)
    to_even = (bits + 0x7FFF + (bits >> 16 & 1)) >> 16
    return lax.bitcast_convert_type(to_even.astype(jnp.uint16), jnp.bfloat16)


def running_total(counts: Int[Array, " lanes"]) -> Int[Array, " lanes"]:
    """`jnp.cumsum`, whose parallel form costs a CPU ten times as much as a plain loop."""
    if not on_cpu():
        return jnp.cumsum(counts, dtype=counts.dtype)
    return loops.scan(lambda total, x: (total + x,) * 2, jnp.zeros_like(counts[0]), counts)[1]
