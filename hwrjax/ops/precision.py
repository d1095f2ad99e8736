"""Products in bfloat16, which accelerators and some CPUs do faster."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hwrjax.ops.compiler import barrier, to_bfloat16
from hwrjax.ops.placement import on_cpu

_dot = partial(jnp.dot, preferred_element_type=jnp.float32)


def product(x: Array, kernel: Array, in_bfloat16: bool) -> Array:
    """`x @ kernel`, summed in float32 at least."""
    if not in_bfloat16:
        return jnp.dot(x, kernel)
    if on_cpu():
        return bfloat16_product(x, kernel)
    return _dot(x.astype(jnp.bfloat16), kernel.astype(jnp.bfloat16))


@jax.custom_vjp
def bfloat16_product(x: Array, kernel: Array) -> Array:
    """`x @ kernel` and its gradients from bfloat16 operands, in the forms that a CPU is fast at."""
    return _forward(x, kernel)[0]


def _forward(x: Array, kernel: Array) -> tuple[Array, tuple[Array, Array]]:
    x, kernel = (one if one.dtype == jnp.bfloat16 else to_bfloat16(one) for one in (x, kernel))
    return _dot(x, kernel), (x, kernel)


def _backward(saved: tuple[Array, Array], cotangent: Array) -> tuple[Array, Array]:
    x, kernel = saved
    cotangent = to_bfloat16(cotangent)
    # The narrower operand is the one to copy.
    if x.shape[1] <= cotangent.shape[1]:
        by_kernel = _dot(_flip(x), cotangent)
    else:
        by_kernel = barrier(_dot(_flip(cotangent), x).ravel())
        by_kernel = by_kernel.reshape(kernel.shape[::-1]).T
    return _dot(cotangent, _flip(kernel)), by_kernel


def _flip(x: Float[Array, "rows columns"]) -> Float[Array, "columns rows"]:
    """A transposed copy. XLA has no bfloat16 kernel for an operand that is only viewed so."""
    return barrier(x.T.ravel()).reshape(x.shape[::-1])


bfloat16_product.defvjp(_forward, _backward)


def reads_in_bfloat16() -> bool:
    """Not if the user has asked JAX for a precision."""
    if jax.config.jax_default_matmul_precision or jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        return False
    return not on_cpu() or _has_kernels(bfloat16_product, 96)


def trains_in_bfloat16() -> bool:
    """Training needs kernels for the gradients too."""
    return not on_cpu() or all(_has_kernels(_gradients, outputs) for outputs in (96, 384))


def _gradients(x: jax.Array, kernel: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jax.grad(lambda *both: (bfloat16_product(*both) ** 2).sum(), (0, 1))(x, kernel)


@cache
def _has_kernels(product: Callable, outputs: int) -> bool:
    processor = Path("/proc/cpuinfo")
    if not processor.exists() or "avx512_bf16" not in processor.read_text():
        return False

    def attempt() -> None:
        operands = np.ones((384, 192), np.float32), np.ones((192, outputs), np.float32)
        jax.block_until_ready(
            jax.jit(product)(*jax.device_put(operands, jax.local_devices(backend="cpu")[0]))
        )

    try:
        # On a thread of its own, so that it runs now even if the caller is being traced.
        with ThreadPoolExecutor(1) as thread:
            thread.submit(attempt).result()
    except RuntimeError:
        return False
    return True
