"""What the device can do at best, measured with the plainest programs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from experiments.harness.study import Row
from experiments.harness.timing import seconds

_STEPS, _CHAIN = 1000, 32


class Limits(NamedTuple):
    """In a second: bytes moved, operations on elements and in products, calls, and loop steps."""

    bytes: float
    elementwise: float
    products: float
    calls: float
    steps: float

    def seconds(self, moved: float, elementwise: float = 0, products: float = 0) -> float:
        """No call that has this much to do can take less."""
        work = moved / self.bytes, elementwise / self.elementwise, products / self.products
        return max(*work, 1 / self.calls)

    def row(self) -> Row:
        """For a table."""
        return {
            "memory, GB/s": self.bytes / 1e9,
            "elementwise, GFLOP/s": self.elementwise / 1e9,
            "products, GFLOP/s": self.products / 1e9,
            "a call, µs": 1e6 / self.calls,
            "a loop's step, µs": 1e6 / self.steps,
        }


def measure(scale: int) -> Limits:
    """`scale` is 1 for a CPU, and more for a device that needs larger arrays to be full."""
    large, small = jnp.ones(2**25 * min(scale, 8)), jnp.full(2**16 * scale**2, 0.5)
    square = jnp.ones((1024 * min(scale, 8),) * 2)

    def chain(x: jax.Array) -> jax.Array:
        for _ in range(_CHAIN):
            x = x * x + 0.25
        return x

    def product(x: jax.Array) -> jax.Array:
        return jnp.dot(x, x, preferred_element_type=jnp.float32)

    products = [square] if scale == 1 else [square, square.astype(jnp.bfloat16)]
    return Limits(
        large.nbytes / _best(jnp.sum, large),
        2
        * _CHAIN
        * 64
        * small.size
        / _best(lambda x: lax.fori_loop(0, 64, lambda _, y: chain(y), x), small),
        2 * len(square) ** 3 / min(_best(product, one) for one in products),
        1 / _best(jnp.negative, small[:1]),
        _STEPS
        / _best(
            lambda x: lax.while_loop(lambda y: y.max() < _STEPS, lambda y: y + 1, x), small[:4096]
        ),
    )


def _best(function: Callable[[Any], Any], argument: jax.Array) -> float:
    jitted = jax.jit(function)
    return min(seconds(lambda: jitted(argument).block_until_ready()) for _ in range(8))
