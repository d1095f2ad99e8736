"""The ways to combine paths. Each recurrence is written once, over one of these."""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array


class Semiring(NamedTuple):
    """`plus` joins alternative paths, and `times` chains the steps of one."""

    plus: Callable[[Array, Array], Array]
    times: Callable[[Array, Array], Array]
    zero: float
    one: float

    def sum(self, terms: list[Array]) -> Array:
        """`plus` over a few arrays, unrolled so that XLA fuses it."""
        return reduce(self.plus, terms)


@jax.custom_jvp
def _log_add(a: Array, b: Array) -> Array:
    # jnp.logaddexp calls log1p, which XLA does not vectorise on a CPU.
    high, low = _larger(a, b), smaller(a, b)
    return high + jnp.log(1 + jnp.exp(jnp.where(low > -jnp.inf, low - high, low)))


@_log_add.defjvp
def _log_add_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    # Two impossible paths give no gradient, where jnp.logaddexp gives half to each.
    total = _log_add(*primals)
    finite = jnp.where(jnp.isneginf(total), 0, total)
    shares = [jnp.exp(x - finite) * dx for x, dx in zip(primals, tangents, strict=True)]
    return total, shares[0] + shares[1]


def log_sum(scores: Array, axis: int | tuple[int, ...] | None = None) -> Array:
    """`logsumexp`, whose own gradient is NaN where every score is `-inf`."""
    top = jax.lax.stop_gradient(scores.max(axis, keepdims=True))
    top = jnp.where(top > -jnp.inf, top, 0)
    total = jnp.exp(scores - top).sum(axis)
    logs = jnp.log(jnp.where(total > 0, total, 1)) + top.reshape(total.shape)
    return jnp.where(total > 0, logs, -jnp.inf)


def smaller(a: Array, b: Array | float) -> Array:
    """`jnp.minimum` for scores, which are never NaN."""
    return jnp.where(a < b, a, b)


def _larger(a: Array, b: Array) -> Array:
    # One instruction on a CPU, where jnp.maximum spends more on NaN, which scores never are.
    return jnp.where(a > b, a, b)


MAX = Semiring(_larger, jnp.add, -jnp.inf, 0.0)
"""The best path, in log scores."""
LOG = Semiring(_log_add, jnp.add, -jnp.inf, 0.0)
"""All paths, in log scores. Its gradient is the expected count of each step."""
REAL = Semiring(jnp.add, jnp.multiply, 0.0, 1.0)
"""All paths, in probabilities: several times as fast as LOG, within float32's range."""
