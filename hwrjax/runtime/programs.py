"""Keep compiled programs on disk, so that a later process neither traces nor compiles them."""

import ctypes
import math
import os
import pickle
import platform
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, lru_cache, partial
from pathlib import Path
from threading import Lock
from typing import Any, TypeVar

import flax
import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

from hwrjax.errors import HwrjaxError, refuse_if_forked
from hwrjax.ops.compiler import (
    compiler_options,
    for_outermost,
)
from hwrjax.ops.placement import device_of, for_platform
from hwrjax.ops.precision import reads_in_bfloat16
from hwrjax.storage.cache import cache_path, load_cached, sole_builder, store_cached
from hwrjax.storage.outputs import link_or_copy

Result = TypeVar("Result")
NUMERICS = ("jax_enable_x64", "jax_default_matmul_precision")
"""The settings of JAX that change results."""
_LEAST = "jax_persistent_cache_min_compile_time_secs"
_least_seconds: list[float] = []
"""The user's own setting of that, once for each thread that is compiling."""
_LOOKING_UP, _TRACING = Lock(), Lock()
"""Tracing needs the interpreter's lock. In turns, one program compiles while the next is traced."""


def run_cached(function: Callable[..., Result], *arguments: Any, **static: Any) -> Result:
    """`function(*arguments, **static)`, for a function of this package."""
    return compiled_call(function, arguments, static)()


def compiled_call(
    function: Callable[..., Result],
    arguments: tuple,
    static: dict[str, Any],
    quickly: bool = False,
    device: Any = None,
) -> Callable[[], Result]:
    """The same call, ready to run. If it is compiled `quickly`, some loops become slower."""
    refuse_if_forked()
    leaves, structure = jax.tree.flatten(arguments)
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    place = device or device_of(leaves), tuple(getattr(jax.config, name) for name in NUMERICS)
    with _LOOKING_UP:
        program = _program(function, structure, shapes, tuple(static.items()), quickly, *place)
    return partial(program.compiled(), *leaves)


class _Program:
    """Threads and processes that want it together compile it once. Others compile side by side."""

    def __init__(
        self,
        function: Callable[..., Any],
        structure: Any,
        shapes: tuple,
        static: tuple,
        quickly: bool,
        device: Any,
        numerics: tuple,
    ) -> None:
        def hwrjax_program(*leaves: Any) -> Any:
            return function(*structure.unflatten(leaves), **dict(static))

        self._device, self._numerics = device, numerics
        self._options = compiler_options(device.platform, quickly)
        self._jitted = jax.jit(hwrjax_program, keep_unused=True)
        self._key, self._shapes = (function.__name__, structure, shapes, static), shapes
        self._lock, self._compiled = Lock(), None

    def compiled(self) -> Any:
        with self._lock:
            if self._compiled is None:
                self._compiled = self._load_or_compile()
                _return_free_memory()
        return self._compiled

    def _load_or_compile(self) -> Any:
        device, sharding = self._device, jax.device_put(0, self._device).sharding
        key = repr((self._key, setting := (_setting(device), self._numerics, self._options)))
        path = cache_path("programs", key.encode(errors="surrogatepass"))
        if found := _load(path, device):
            return found
        with sole_builder(path):
            if found := _load(path, device):
                return found
            with _TRACING, for_outermost(device.platform):
                inputs = (jax.ShapeDtypeStruct(*x, sharding=sharding) for x in self._shapes)
                lowered = self._jitted.lower(*inputs)
            # Another model, or another version of this package, may have led to the same text.
            text = lowered.as_text() + ascii((lowered.out_tree, setting))
            by_text = cache_path("programs", text.encode(), of_this_code=False)
            if not (compiled := _load(by_text, device)):
                with _kept_out_of_jaxs_cache():
                    _store(by_text, compiled := lowered.compile(self._options or None))
            with suppress(HwrjaxError, OSError):
                path.unlink(missing_ok=True)
                link_or_copy(by_text, path)
        return compiled


_program = lru_cache(maxsize=256)(_Program)


@contextmanager
def _kept_out_of_jaxs_cache() -> Iterator[None]:
    """What JAX has loaded from there it writes out in a form that cannot run."""
    with _LOOKING_UP:
        _least_seconds.append(_least_seconds[0] if _least_seconds else jax.config.values[_LEAST])
        jax.config.update(_LEAST, math.inf)
    try:
        yield
    finally:
        with _LOOKING_UP:
            seconds = _least_seconds.pop()
            jax.config.update(_LEAST, math.inf if _least_seconds else seconds)


def _load(path: Path, device: Any) -> Any:
    # Whatever is wrong with an entry, compiling anew mends it.
    with suppress(Exception):
        if found := load_cached(path):
            code, takes, gives = pickle.loads(found[0]["program"].data)
            return serialize_executable.deserialize_and_load(
                code, takes, gives, backend=device.client, execution_devices=[device]
            )
    return None


def _store(path: Path, compiled: Any) -> None:
    # Not every backend can write out every program.
    with suppress(Exception):
        content = pickle.dumps(serialize_executable.serialize(compiled))
        store_cached(path, {"program": np.frombuffer(content, np.uint8)}, {})


def _return_free_memory() -> None:
    """Otherwise glibc keeps the hundreds of megabytes that the compiler has freed."""
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def _setting(device: Any) -> tuple:
    """All else that a program depends on."""
    versions = jax.__version__, jaxlib.__version__, flax.__version__, device.client.platform_version
    hardware = device.platform, device.device_kind, device.id, _processor()
    with for_platform(device.platform):
        return versions, hardware, reads_in_bfloat16(), os.environ.get("XLA_FLAGS")


@cache
def _processor() -> str:
    """Machines that share a cache may have different instructions."""
    with suppress(OSError), Path("/proc/cpuinfo").open() as listing:
        first = listing.read(16_000).partition("\n\n")[0]
        if kinds := re.findall(r"^(?:model name|flags|Features|CPU part)\s*:.*", first, re.M):
            return "".join(kinds)
    return platform.machine() + platform.node()
