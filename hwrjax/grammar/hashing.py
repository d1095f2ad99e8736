"""Hashes of strings and states, and a table of pairs that jitted code can look up."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Int

from hwrjax.core.arrays import AnyArray
from hwrjax.core.buckets import bucket

MISSING = -1
_WINDOW = 6
"""The most pairs that share a hash. A lookup compares them all, and so needs no loop."""


def mix(so_far: Any, number: Any) -> Any:
    """Append a number to a 32-bit hash. NumPy and JAX give the same."""
    mixed = (so_far.astype(np.uint32) * np.uint32(0x9E3779B1)) ^ (number + 1).astype(np.uint32)
    mixed = (mixed ^ (mixed >> 15)) * np.uint32(0x85EBCA6B)
    return mixed ^ (mixed >> 13)


class PairTable(struct.PyTreeNode):
    """Maps pairs of integers to integers, such as a context and a word to their n-gram.

    Attributes:
        starts: For each hash, its first row.
        rows: The pair and its value, in order of hash.
    """

    starts: Int[AnyArray, " hashes"]
    rows: Int[AnyArray, "rows 3"]

    def __call__(self, first: Array, second: Array) -> Array:
        """The values of pairs, or `MISSING`."""
        rows = jnp.asarray(self.rows)
        start = jnp.asarray(self.starts)[mix(first, second) % len(self.starts)]
        found = rows.at[start[..., None] + jnp.arange(_WINDOW)].get(mode="promise_in_bounds")
        matches = (found[..., 0] == first[..., None]) & (found[..., 1] == second[..., None])
        return jnp.where(matches, found[..., 2], MISSING).max(-1)


def pair_table(firsts: np.ndarray, seconds: np.ndarray, values: np.ndarray) -> PairTable:
    """The table of distinct pairs. No number may be negative."""
    hashes = mix(firsts, seconds)
    size = 1 << max(10, (4 * len(values)).bit_length())
    while (counts := np.bincount(hashes % size, minlength=size)).max() > _WINDOW:
        size *= 2
    rows = np.full((bucket(len(values) + _WINDOW, smallest=1024), 3), MISSING, np.int32)
    rows[: len(values)] = np.stack([firsts, seconds, values], 1)[np.argsort(hashes % size)]
    return PairTable((counts.cumsum() - counts).astype(np.int32), rows)
