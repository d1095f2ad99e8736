"""The loops of `jax.lax`, fit for `shard_map`.

It wants a loop's state to vary by device from the start, and not only after the first step.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from hwrjax.ops.placement import varied


def scan(step: Callable[[Any, Any], Any], start: Any, inputs: Any = None, **options: Any) -> Any:
    """`lax.scan`."""

    def varying_step(state: Any, one: Any) -> tuple[Any, Any]:
        state, output = step(state, one)
        return varied(state), output

    return lax.scan(varying_step, varied(start), inputs, **options)


def while_loop(goes_on: Callable[[Any], Any], step: Callable[[Any], Any], start: Any) -> Any:
    """`lax.while_loop`."""
    return lax.while_loop(goes_on, lambda state: varied(step(state)), varied(start))


def fori_loop(
    first: Any, stop: Any, step: Callable[[Any, Any], Any], start: Any, **options: Any
) -> Any:
    """`lax.fori_loop`. Bounds that are known stay so, as a gradient needs."""
    if isinstance(stop, jax.core.Tracer):
        first, stop = varied((first, stop))
    return lax.fori_loop(first, stop, lambda *both: varied(step(*both)), varied(start), **options)


def cond(
    holds: Any, if_true: Callable[..., Any], if_false: Callable[..., Any], *inputs: Any
) -> Any:
    """`lax.cond`."""
    return lax.cond(holds, lambda *x: varied(if_true(*x)), lambda *x: varied(if_false(*x)), *inputs)
