"""Run a pure function of one item on many: in batches of one shape, over shards and devices."""

import math
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, partial
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from hwrjax.errors import HwrjaxError
from hwrjax.grammar.token_tree import TokenTree
from hwrjax.lexicon.shards import Shard
from hwrjax.ops.compiler import (
    for_outermost,
    jit_outermost,
)
from hwrjax.ops.placement import device_of, on_cpu, on_device, widening
from hwrjax.ops.shapes import batches_by_shape, unstack
from hwrjax.recognize import recognize
from hwrjax.rescoring.ranking import merge_shards
from hwrjax.runtime.programs import compiled_call

Result = TypeVar("Result")


class Runner:
    """Runs `jax.vmap` of `function(model, shard, item, **options)`, and merges the shards' results.

    Items of zeros fill a batch, and the function should spend nothing on them. With several
    devices, every process must make the same calls in the same order, and each gets all results.

    Args:
        batch_size: How many items like this one go together on a CPU.
        threads: Whether batches overlap. A caller that has its own threads needs no more.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        model: Any,
        shards: Sequence[Any],
        batch_size: Callable[[Any], int],
        *,
        devices: int = 1,
        threads: bool = True,
    ) -> None:
        self._function, self.device = _over_items(function), device_of(model)
        self._batch_size = lambda one: widening(self.device) * batch_size(one)
        # Beside a line network, a list's search takes little time and most of the compiling.
        is_listed = function is recognize and isinstance(shards[0], Shard)
        # That of sentences is mostly products, and would need 600 MB more to compile.
        is_causal = isinstance(shards[0], TokenTree)
        self._quickly = is_causal or (is_listed and bool(model.recogniser.line_front_end))
        self._model, self._shards = model, shards
        if devices == 1:
            self._model, self._shards = on_device((model, shards), self.device)
        self._mesh = _DeviceMesh(model, shards, devices) if devices > 1 else None
        self._map = map_ahead if threads and not self._mesh else map

    def __call__(self, items: Sequence[Any], **options: Any) -> list[Any]:
        """Each item's result, on the host."""
        rows = self._mesh.rows if self._mesh else 1
        batches = batches_by_shape(items, lambda one: rows * self._batch_size(one), empty=True)
        results: dict[int, Any] = {}
        for found in self._map(partial(self._run, options), batches):
            results |= found
        return [results[index] for index in range(len(items))]

    def until_settled(
        self,
        items: Sequence[Any],
        attempts: Iterable[dict[str, Any]],
        settle: Callable[[int, Any, dict[str, Any]], Result | None],
    ) -> list[Result]:
        """Run each item with one set of options after another, until `settle` takes its result."""
        settled: dict[int, Result] = {}
        for options in attempts:
            if not (waiting := [index for index in range(len(items)) if index not in settled]):
                break
            results = self([items[index] for index in waiting], **options)
            for index, result in zip(waiting, results, strict=True):
                if (taken := settle(index, result, options)) is not None:
                    settled[index] = taken
        return [settled[index] for index in range(len(items))]

    def compile_for(self, items: Sequence[Any], **options: Any) -> None:
        """Have the programs ready that items of these shapes will need."""
        for _, batch in [] if self._mesh else batches_by_shape(items, self._batch_size):
            self._call(self._shards[0], batch, options)

    def _call(self, shard: Any, items: Any, options: dict[str, Any]) -> Callable[[], Any]:
        arguments = self._model, shard, items
        return compiled_call(self._function, arguments, options, self._quickly, self.device)

    def _run(self, options: dict[str, Any], batch: tuple[np.ndarray, Any]) -> dict[int, Any]:
        indices, items = batch
        if self._mesh:
            by_shard = self._mesh.run(self._function, items, options)
        else:
            by_shard = [self._call(shard, items, options)() for shard in self._shards]
        used = (indices >= 0).sum()
        by_item = zip(*(unstack(results, used) for results in by_shard), strict=True)
        merged = (merge_shards(own, options.get("rivals", 0)) for own in by_item)
        return dict(zip(indices.tolist(), merged, strict=False))


@cache
def _over_items(function: Callable[..., Any]) -> Callable[..., Any]:
    def mapped(model: Any, shard: Any, items: Any, **options: Any) -> Any:
        return jax.vmap(partial(function, model, shard, **options))(items)

    # The cache of programs knows a function by its name.
    mapped.__name__ = function.__name__
    return mapped


class _DeviceMesh:
    """As many devices as divide the shards evenly take shards. The other axis takes items."""

    def __init__(self, model: Any, shards: Sequence[Any], devices: int) -> None:
        if devices > jax.device_count():
            raise HwrjaxError(
                f"devices is {devices}, and JAX sees {jax.device_count()}. Ask for fewer, or on a "
                "CPU set JAX_NUM_CPU_DEVICES."
            )
        across = math.gcd(devices, len(shards))
        self.rows, self._count = devices // across, len(shards)
        grid = np.reshape(jax.devices()[:devices], (self.rows, across))
        self._mesh = Mesh(grid, ("items", "shards"))
        self._model = self._place(jax.device_get(model))
        self._shards = jax.tree.map(self._place_shards, *shards)

    def run(self, function: Callable[..., Any], items: Any, options: dict[str, Any]) -> list[Any]:
        """Each shard's results for a batch."""
        # Dealt out in turn, so that a short batch keeps all devices busy.
        dealt = jax.tree.map(
            lambda x: np.stack([x[r :: self.rows] for r in range(self.rows)]), items
        )
        arguments = self._model, self._shards, self._place(dealt, "items")
        found = _jitted_on_mesh()(function, self._mesh, tuple(options.items()), *arguments)

        def gathered(array: jax.Array) -> np.ndarray:
            by_turn = np.moveaxis(np.asarray(array), 0, 2)
            return by_turn.reshape(self._count, math.prod(by_turn.shape[1:3]), *by_turn.shape[3:])

        return unstack(jax.tree.map(gathered, found), self._count)

    def _place_shards(self, *arrays: Any) -> jax.Array:
        """A process touches only its own shards, and a device with one needs no copy of it."""

        def part(index: Any) -> np.ndarray:
            own = list(map(np.asarray, arrays[index[0]]))
            return own[0][None] if len(own) == 1 else np.stack(own)

        sharding = NamedSharding(self._mesh, PartitionSpec("shards"))
        return jax.make_array_from_callback((len(arrays), *arrays[0].shape), sharding, part)

    def _place(self, tree: Any, *axes: str) -> Any:
        """Each process hands its own devices their parts."""
        sharding = NamedSharding(self._mesh, PartitionSpec(*axes))
        return jax.tree.map(
            lambda x: jax.make_array_from_callback(
                np.shape(x), sharding, np.asarray(x).__getitem__
            ),
            tree,
        )


@cache
def _jitted_on_mesh() -> Callable[..., Any]:
    """Not at import, which would start the backend before `jax.distributed` has."""
    return jit_outermost(_on_mesh, static_argnums=(0, 1, 2))


def _on_mesh(
    function: Callable[..., Any], mesh: Mesh, options: tuple, model: Any, shards: Any, items: Any
) -> Any:
    def on_device(model: Any, shards: Any, items: Any) -> Any:
        own = jax.tree.map(lambda x: x[0], items)
        with for_outermost(mesh.devices.flat[0].platform):
            results = jax.lax.map(lambda one: function(model, one, own, **dict(options)), shards)
        return jax.tree.map(lambda x: x[None], results)

    results = jax.shard_map(
        on_device,
        mesh=mesh,
        in_specs=(PartitionSpec(), PartitionSpec("shards"), PartitionSpec("items")),
        out_specs=PartitionSpec("items", "shards"),
        check_vma=False,
    )(model, shards, items)
    return jax.lax.with_sharding_constraint(results, NamedSharding(mesh, PartitionSpec()))


# Work a few items ahead of the caller, in order and in constant memory.


Item = TypeVar("Item")
_MOST_THREADS = 4
_ALONE = ContextVar("on one thread", default=False)


def map_ahead(
    function: Callable[[Item], Result], items: Iterable[Item], ahead: int = 3 * _MOST_THREADS
) -> Iterator[Result]:
    """`map` on threads. OpenCV and XLA release the interpreter's lock, so these overlap."""
    if (isinstance(items, Sized) and len(items) == 1) or (threads := usable_threads()) == 1:
        yield from map(function, items)
        return
    workers = ThreadPoolExecutor(threads)
    pending: deque[Future[Result]] = deque()
    try:
        for item in items:
            pending.append(workers.submit(function, item))
            if len(pending) > ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        workers.shutdown(wait=False, cancel_futures=True)


@contextmanager
def on_one_thread() -> Iterator[None]:
    """For a worker, which has only one of the cores."""
    token = _ALONE.set(True)
    try:
        yield
    finally:
        _ALONE.reset(token)


def usable_threads() -> int:
    """How many `map_ahead` would work on. One that waits for an accelerator needs no core."""
    return (1 if _ALONE.get() else min(usable_cores(), _MOST_THREADS)) + (not on_cpu())


def usable_cores() -> int:
    """The cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
