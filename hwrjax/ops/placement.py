"""Make a pure function at home on any platform and under any sharding."""

import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial, wraps
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import PartitionSpec

Result = TypeVar("Result")
_PLATFORM = jax.make_user_context(None)
"""JAX's caches know of it, so what was traced for one platform is traced again for another."""


def portable(*static_argnames: str) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """`jax.jit` for a public call, which a user may shard, map, and export for any platform."""

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        @wraps(function)
        def placed(*arguments: Any, **named: Any) -> Any:
            static = {name: named.pop(name) for name in static_argnames if name in named}

            def call(inputs: tuple[tuple, dict]) -> Any:
                return function(*inputs[0], **inputs[1], **static)

            return _under_any_mesh(partial(_by_platform, call), (arguments, named))

        return jax.jit(placed, static_argnames=static_argnames)

    return decorate


def platform() -> str:
    """That of the program which is being traced. Outside `portable`, JAX's default."""
    return _PLATFORM.value or jax.default_backend()


def on_cpu() -> bool:
    """Whether that is a CPU. All accelerators are treated alike."""
    return platform() == "cpu"


def for_platform(name: str) -> AbstractContextManager:
    """Trace a program whose platform is known, which spares tracing it for the others."""
    return _PLATFORM(name)


def device_of(tree: Any) -> Any:
    """The device that holds some arrays, or the default one if none was chosen for them."""
    placed = (x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array) and x.committed)
    one = next(placed, None)
    return min((jax.device_put(0) if one is None else one).devices(), key=lambda d: d.id)


def on_device(tree: Any, device: Any) -> Any:
    """The same arrays there. Those that are there already cost nothing."""

    def moved(x: Any) -> Any:
        is_there = isinstance(x, jax.Array) and x.devices() == {device}
        return x if is_there else jax.device_put(x, device)

    return jax.tree.map(moved, tree)


def widening(device: Any) -> int:
    """How many of a CPU's batches make one that fills this device."""
    return 1 if device.platform == "cpu" else 16


def share_accelerators() -> None:
    """Unless it has started, have JAX take a GPU's memory as it needs it, and not 75% at once."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def _by_platform(function: Callable[[Any], Any], inputs: Any) -> Any:
    """Both ways are traced, and only the one that suits the platform is compiled."""
    if _PLATFORM.value:
        return function(inputs)

    def traced_for(name: str, inputs: Any) -> Any:
        with for_platform(name):
            return function(inputs)

    cpu, other = (partial(traced_for, name) for name in ("cpu", "accelerator"))
    return lax.platform_dependent(inputs, cpu=cpu, default=other)


def _under_any_mesh(function: Callable[[Any], Any], inputs: Any) -> Any:
    """Free the function's insides from a mesh's types, which its results still carry."""
    types = [jax.typeof(leaf) for leaf in jax.tree.leaves(inputs)]
    if varying := frozenset().union(*(one.manual_axis_type.varying for one in types)):
        return _unchecked(function, varying, jax.tree.map(partial(_vary, varying), inputs))
    meshes = [jax.sharding.get_abstract_mesh(), *(one.sharding.mesh for one in types)]
    if (mesh := next((one for one in meshes if one.explicit_axes), None)) is None:
        return function(inputs)
    # The searches gather along every axis, which explicit sharding would refuse.
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(function, out_sharding=PartitionSpec())(inputs)


def _unchecked(function: Callable[[Any], Any], varying: frozenset, inputs: Any) -> Any:
    """Inside `shard_map`, whose check would want every loop's start cast to vary by device."""

    def untyped(inputs: Any) -> Any:
        # With the check off, any operation drops the mark of varying.
        return function(jax.tree.map(lambda array: array[None][0], inputs))

    @jax.custom_vjp
    def call(inputs: Any) -> Any:
        whole = PartitionSpec()
        local = jax.shard_map(untyped, in_specs=whole, out_specs=whole, check_vma=False)
        return jax.tree.map(partial(_vary, varying), local(inputs))

    def weighted(inputs: Any, cotangents: Any) -> jax.Array:
        pairs = (jax.tree.leaves(x) for x in (_only_floats(function(inputs)), cotangents))
        return sum(map(jnp.vdot, *pairs), jnp.zeros(()))

    def backward(inputs: Any, cotangents: Any) -> tuple[Any]:
        def gradient(both: tuple[Any, Any]) -> Any:
            return _only_floats(jax.grad(weighted, allow_int=True)(*both))

        return (_unchecked(gradient, varying, (inputs, _only_floats(cotangents))),)

    call.defvjp(lambda inputs: (call(inputs), inputs), backward)
    return call(inputs)


def _vary(axes: frozenset, array: jax.Array) -> jax.Array:
    return lax.pcast(array, tuple(axes - jax.typeof(array).manual_axis_type.varying), to="varying")


def _only_floats(tree: Any) -> Any:
    """Integers have no gradient, and what stands for theirs cannot enter a program."""
    return jax.tree.map(lambda x: x if jnp.issubdtype(x.dtype, jnp.floating) else None, tree)
