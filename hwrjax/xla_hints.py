"""Hints to XLA's CPU backend. They change no result, and none is given where it could fail."""

from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, jaxprs_in_params

_PLAIN_OPERATIONS = {
    *("add", "sub", "mul", "neg", "max", "min", "lt", "gt", "eq", "select_n", "iota"),
    *("broadcast_in_dim", "concatenate", "convert_element_type", "pad", "reshape", "squeeze"),
    *("slice", "dynamic_slice", "dynamic_update_slice", "transpose", "jit", "scan", "while"),
}


def jit_outermost(function: Callable[..., Any], **options: Any) -> Any:
    """`jax.jit` for a search that no other jitted function calls.

    XLA would split each loop over the cores, and waking them takes longer than a search's loops
    do. The cores take different words instead.
    """
    unsplit = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
    return jax.jit(function, compiler_options=unsplit, **options)


def unfused(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, computed once and kept out of its neighbours' loops.

    XLA removes `lax.optimization_barrier` before its last round of fusion, and a loop that is
    fused with a gather or a shift often loses its vectorisation.
    """
    return set_xla_metadata(jax.jit(function)(*arguments), inlineable="false")


def as_one_kernel(function: Callable[..., Any], *arguments: Any) -> Any:
    """The same without the runtime's dispatch between its operations.

    That dispatch costs more than the arithmetic of one frame. XLA marks the tiniest loops in this
    way by itself. It hands large reductions and products to libraries, which such a kernel cannot
    call, so a function with anything but plain operations gets no hint.
    """
    jitted = jax.jit(function)
    result = jitted(*arguments)
    if not _is_plain(jitted.trace(*arguments).jaxpr.jaxpr):
        return result
    return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")


def _is_plain(program: Jaxpr) -> bool:
    return all(
        step.primitive.name in _PLAIN_OPERATIONS
        and all(map(_is_plain, jaxprs_in_params(step.params)))
        for step in program.eqns
    )
