"""All that a search needs to know about a model: how to add one character to many prefixes."""

from typing import Protocol

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from hwrjax.core.xla_hints import rows

Prefixes = Float[Array, "lanes channels cuts"]
"""The score of each prefix up to each cut. A channel is a letter case, or CTC's blank."""
Store = Float[Array, "slots channels*cuts"]
"""Prefixes as long rows, which XLA copies faster than short ones."""
Lanes = Int[Array, " lanes"]
Flags = Bool[Array, " lanes"]

LONGEST_BOUNDED = 24
"""Bounds tell this many characters still to come apart. The last count stands for all above it."""


class Step(Protocol):
    """A first-level table, prepared for searching a tree."""

    @property
    def start(self) -> Float[Array, "channels cuts"]:
        """The empty prefix."""

    def extend(self, store: Store, slots: Lanes, symbols: Lanes, doubled: Flags) -> Prefixes:
        """Append a symbol to the prefix in each slot. `doubled` marks a repeat of its last one."""

    def finish(self, prefixes: Prefixes) -> Float[Array, " lanes"]:
        """The log score of each prefix as a whole word."""


class BoundedStep(Step, Protocol):
    """A step that lets the search prune."""

    @property
    def floor(self) -> Float[Array, ""] | None:
        """The log score below which the step's arithmetic is not exact, if there is one."""

    def bound(self, prefixes: Prefixes, remaining: Int[Array, "lanes 2"]) -> Float[Array, " lanes"]:
        """No word scores more, if it adds between `remaining[0]` and `remaining[1]` characters."""


class CompletionBounds:
    """The most that the rest of a word can score, for every range of its length."""

    def __init__(self, by_length: Float[Array, "lengths *cuts"]) -> None:
        lengths = jnp.arange(LONGEST_BOUNDED + 1)

        def widen(best: Array, most: Array) -> tuple[Array, Array]:
            begun = (lengths < most).reshape(-1, *[1] * (by_length.ndim - 1))
            best = jnp.where(begun, jnp.maximum(best, by_length[most]), by_length[most])
            return best, best

        self.by_range = lax.scan(widen, by_length, lengths)[1].reshape(-1, *by_length.shape[1:])

    def __call__(self, remaining: Int[Array, "lanes 2"]) -> Float[Array, "lanes *cuts"]:
        return rows(self.by_range, range_row(remaining))


def range_row(remaining: Int[Array, "*lanes 2"]) -> Int[Array, " *lanes"]:
    """Where `CompletionBounds` keep each range of lengths."""
    fewest, most = jnp.minimum(remaining, LONGEST_BOUNDED).T
    return most * (LONGEST_BOUNDED + 1) + fewest


def new_store(step: Step, slots: int) -> Store:
    """Room for the prefixes that a search may come back to, with the empty one in slot 0."""
    return jnp.zeros((slots, step.start.size), step.start.dtype).at[0].set(step.start.ravel())


def save(store: Store, block: Int[Array, ""], prefixes: Prefixes) -> Store:
    """Overwrite one block of a store."""
    lanes = len(prefixes)
    flat = prefixes.reshape(lanes, *store.shape[1:]).astype(store.dtype)
    return lax.dynamic_update_slice_in_dim(
        store, flat, block * lanes, 0, allow_negative_indices=False
    )
