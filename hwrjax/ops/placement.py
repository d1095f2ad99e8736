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
_PLATFORM, _VARYING = jax.make_user_context(None), jax.make_user_context(frozenset())
"""JAX's caches know of these, so what was traced for one platform is traced again for another."""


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


def as_placed_now(function: Callable[..., Result]) -> Callable[..., Result]:
    """For a rule that JAX traces only after the present call has returned."""
    target, varying = platform(), _VARYING.value

    def placed(*arguments: Any) -> Result:
        with _PLATFORM(target), _VARYING(varying):
            return function(*arguments)

    return placed


def varied(tree: Any) -> Any:
    """Inside `shard_map`, the same values marked as differing from device to device."""
    if not (axes := _VARYING.value):
        return tree

    def vary(array: Any) -> jax.Array:
        lacking = axes - jax.typeof(array := jnp.asarray(array)).manual_axis_type.varying
        return lax.pcast(array, tuple(lacking), to="varying")

    return jax.tree.map(vary, tree)


def device_of(tree: Any) -> Any:
    """The device that holds some arrays, or the default one if none was chosen for them."""
    placed = (x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array) and x.committed)
    if (one := next(placed, None)) is not None:
        return min(one.devices(), key=lambda device: device.id)
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def on_device(tree: Any, device: Any) -> Any:
    """The same arrays there. Those that are there already cost nothing."""

    def moved(x: Any) -> Any:
        is_there = isinstance(x, jax.Array) and x.device == device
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
            return varied(function(inputs))

    cpu, other = (partial(traced_for, name) for name in ("cpu", "accelerator"))
    return lax.platform_dependent(inputs, cpu=cpu, default=other)


def _under_any_mesh(function: Callable[[Any], Any], inputs: Any) -> Any:
    """Inside `shard_map` everything varies as the inputs do. Explicit axes become automatic."""
    types = [jax.typeof(leaf) for leaf in jax.tree.leaves(inputs)]
    if varying := frozenset().union(*(one.manual_axis_type.varying for one in types)):
        with _VARYING(varying):
            return function(varied(inputs))
    meshes = [jax.sharding.get_abstract_mesh(), *(one.sharding.mesh for one in types)]
    if (mesh := next((one for one in meshes if one.explicit_axes), None)) is None:
        return function(inputs)
    # The searches gather along every axis, which explicit sharding would refuse.
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(function, out_sharding=PartitionSpec())(inputs)
