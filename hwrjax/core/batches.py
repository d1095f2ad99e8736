"""Batches of mixed lengths, in few shapes."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

Padded = TypeVar("Padded")


def stack_padded(items: Sequence[PyTree[np.ndarray]]) -> PyTree[np.ndarray]:
    """Stack pytrees of arrays, padding each array with zeros to the largest of its kind."""

    def stack(*arrays: np.ndarray) -> np.ndarray:
        if len({np.shape(array) for array in arrays}) == 1:
            return np.array(arrays, np.asarray(arrays[0]).dtype)
        shape = np.max([np.shape(array) for array in arrays], axis=0)
        result = np.zeros((len(arrays), *shape), np.asarray(arrays[0]).dtype)
        for index, array in enumerate(arrays):
            result[index, ...][tuple(map(slice, np.shape(array)))] = array
        return result

    return jax.tree.map(stack, *items)


def batches_by_shape(
    items: Sequence[Any], size: int | Callable[[Any], int], *, empty: bool = False
) -> list[tuple[np.ndarray, Any]]:
    """Full batches of items with equal shapes, each with its items' indices. -1 marks a filler.

    That is a copy of the first item, or with `empty` one of zeros.
    """
    groups, leaves = defaultdict(list), [jax.tree.leaves(item) for item in items]
    for index, own in enumerate(leaves):
        groups[tuple(map(np.shape, own))].append(index)
    batches = []
    for group in groups.values():
        full = size(items[group[0]]) if callable(size) else size
        for start in range(0, len(group), full):
            chosen = group[start : start + full]
            spare, first = full - len(chosen), leaves[chosen[0]]
            filler = list(map(np.zeros_like, first)) if empty and spare else first
            rows = [leaves[index] for index in chosen] + [filler] * spare
            stacked = [np.array(own, np.asarray(own[0]).dtype) for own in zip(*rows, strict=True)]
            batch = jax.tree.unflatten(jax.tree.structure(items[chosen[0]]), stacked)
            batches.append((np.array(chosen + [-1] * spare), batch))
    return batches


def unstack(batch: PyTree, count: int | np.integer) -> list[PyTree[np.ndarray]]:
    """The first `count` items of a stacked pytree, on the host."""
    leaves, structure = jax.tree.flatten(batch)
    return [
        jax.tree.unflatten(structure, own)
        for own in zip(*(np.asarray(x)[:count] for x in leaves), strict=True)
    ]


def padded_frames(frames: Padded, growth: int = 4, least: int = 0) -> Padded:
    """A pytree with a `length`, padded to 128 frames times a power of `growth`, and to `least`.

    The searches are slow to compile and skip padding, so few sizes serve best.
    """
    length, size = int(frames.length), 128  # type: ignore[attr-defined]
    while size < max(length, least):
        size *= growth

    def pad(array: np.ndarray) -> np.ndarray:
        if not np.ndim(array):
            return array
        padded = np.zeros((size, *array.shape[1:]), array.dtype)
        padded[:length] = array[:length]
        return padded

    return jax.tree.map(pad, frames)
