"""Few shapes, so that few programs are compiled: buckets, batches, and checks of arguments."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Literal, TypeAlias, TypeVar, get_args

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree
from numpy.typing import DTypeLike

from hwrjax.errors import HwrjaxError

AnyArray: TypeAlias = Any
"""A NumPy array while the host builds the pytree, and a JAX array under `jit`."""
ALIGNMENT = 64
"""On a CPU, JAX uses an array in place if it starts at a multiple of so many bytes."""


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """`np.zeros` that `jax.device_put` need not copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % ALIGNMENT :][:size].view(dtype).reshape(shape)


# Round sizes up to a few values, so that few shapes are ever compiled.


_HUGE, _HUGE_STEP = 2**22, 2**20


def bucket(size: int, *, smallest: int = 16) -> int:
    """The first of `smallest` times 1, 1.5, 2, 3, 4, 6, ... that holds `size`.

    Huge sizes take finer steps, as their padding would cost more than compiling does.
    """
    if size > _HUGE:
        return size + -size % _HUGE_STEP
    power = smallest
    while power * 3 // 2 < size:
        power *= 2
    return power if size <= power else power * 3 // 2


# Batches of mixed lengths, in few shapes.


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


# What the public pure functions check of their arguments, while they are traced.


Method = Literal["auto", "certified", "exhaustive"]


@contextmanager
def shapes_or(message: str) -> Iterator[None]:
    """Turn a failed assertion of chex into an error that says what to do."""
    try:
        yield
    except AssertionError as error:
        raise HwrjaxError(message) from error


def check_search(count: int, method: str) -> None:
    """Refuse a search that makes no sense."""
    if method not in get_args(Method):
        raise HwrjaxError(f"the search is {method!r}. Give one of {', '.join(get_args(Method))}.")
    if count < 1:
        raise HwrjaxError(f"{count} strings were asked for. Ask for at least 1.")


def check_inputs(length: Any, shard: Any, kinds: Any) -> None:
    """`recognize` takes one image and one shard."""
    if not isinstance(shard, kinds):
        raise HwrjaxError(
            f"{type(shard).__name__}: is not a shard. Pass one of those that prepare_lexicon gives."
        )
    with shapes_or(f"the inputs hold {jnp.size(length)} images. Give one, or use jax.vmap."):
        chex.assert_rank(length, 0)


def check_spelling(symbols: Any, length: Any) -> None:
    """One string of symbols, and one length."""
    with shapes_or(
        f"symbols is {symbols.dtype}{list(symbols.shape)}, and length has the shape "
        f"{length.shape}. Give one string of integers and one length, or use jax.vmap."
    ):
        chex.assert_rank([symbols, length], [1, 0])
        chex.assert_equal(jnp.issubdtype(symbols.dtype, jnp.integer) or not symbols.size, True)
