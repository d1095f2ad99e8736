"""Whether the default network multiplies in bfloat16, which some processors do twice as fast."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

import jax
import numpy as np

from hwrjax.models.lines.layers import bfloat16_product


def reads_in_bfloat16() -> bool:
    """Not if the user has asked JAX for a precision."""
    chosen = (
        jax.config.values["jax_default_matmul_precision"] or jax.config.values["jax_enable_x64"]
    )
    return not chosen and _has_kernels(bfloat16_product, 96)


def trains_in_bfloat16() -> bool:
    """Training needs kernels for the gradients too."""
    return all(_has_kernels(_gradients, outputs) for outputs in (96, 384))


def _gradients(x: jax.Array, kernel: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jax.grad(lambda *both: (bfloat16_product(*both) ** 2).sum(), (0, 1))(x, kernel)


@cache
def _has_kernels(product: Callable, outputs: int) -> bool:
    processor = Path("/proc/cpuinfo")
    if jax.default_backend() != "cpu" or not processor.exists():
        return False
    if "avx512_bf16" not in processor.read_text():
        return False
    operands = np.ones((384, 192), np.float32), np.ones((192, outputs), np.float32)
    try:
        # On a thread of its own, so that it runs now even if the caller is being traced.
        with ThreadPoolExecutor(1) as thread:
            thread.submit(lambda: jax.block_until_ready(jax.jit(product)(*operands))).result()
    except jax.errors.JaxRuntimeError:
        return False
    return True
