"""Arrays that may live on the host or on a device."""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

AnyArray: TypeAlias = Any
"""A NumPy array while the host builds the pytree, and a JAX array under `jit`."""
ALIGNMENT = 64
"""On a CPU, JAX uses an array in place if it starts at a multiple of so many bytes."""


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """`np.zeros` that `jax.device_put` need not copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % ALIGNMENT :][:size].view(dtype).reshape(shape)
