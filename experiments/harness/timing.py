"""Time a function on many inputs, with compilation kept apart."""

import multiprocessing
import re
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np


class Timing(NamedTuple):
    """Each input's result and time, and what the first call of each shape took beyond that."""

    results: list[Any]
    milliseconds: np.ndarray
    compile_seconds: float

    @property
    def mean(self) -> float:
        """In milliseconds."""
        return float(self.milliseconds.mean())

    def columns(self) -> dict[str, float]:
        """For a table."""
        median, worst = np.percentile(self.milliseconds, (50, 99))
        return {
            "mean ms": self.mean,
            "median ms": median,
            "99th ms": worst,
            "compile s": round(self.compile_seconds, 1),
        }


class Turns(NamedTuple):
    """A job's result, its median time, and what its first run took beyond that."""

    result: Any
    seconds: float
    compile_seconds: float


def timed(function: Callable[[Any], Any], inputs: Sequence[Any]) -> Timing:
    """Results are fetched to the host inside the timing, so asynchronous backends count in full."""
    results, times, compiling, shapes = [], [], 0.0, set()
    for one in inputs:
        shape = tuple(np.shape(leaf) for leaf in jax.tree.leaves(one))
        first = None if shape in shapes else _call(function, one)[1]
        shapes.add(shape)
        result, taken = _call(function, one)
        compiling += max(0.0, (first or taken) - taken)
        results.append(result)
        times.append(taken)
    return Timing(results, 1000 * np.array(times), compiling)


def _call(function: Callable[[Any], Any], argument: Any) -> tuple[Any, float]:
    return _result_and_seconds(lambda: jax.device_get(function(argument)))


def _result_and_seconds(action: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return action(), time.perf_counter() - start


def seconds(action: Callable[[], object]) -> float:
    """How long one call takes."""
    return _result_and_seconds(action)[1]


def in_turns(runs: Mapping[str, Callable[[], Any]], rounds: int = 3) -> dict[str, Turns]:
    """Time whole jobs by turns, so that a slow minute of the machine falls on all of them."""
    first = {name: _result_and_seconds(run) for name, run in runs.items()}
    later = np.median([[seconds(run) for run in runs.values()] for _ in range(rounds)], axis=0)
    return {
        name: Turns(result, float(usual), max(0.0, taken - usual))
        for (name, (result, taken)), usual in zip(first.items(), later, strict=True)
    }


def in_own_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function in a fresh process, whose peak memory is then its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def on_several_devices(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function where JAX has several devices. A lone CPU is split in two for it.

    The split gets its own process, since its threads slow a search on one core by up to half.
    """
    if jax.device_count() > 1 or jax.default_backend() != "cpu":
        return function(*arguments)
    return in_own_process(_on_split_cpu, function, *arguments)


def _on_split_cpu(function: Callable[..., Any], *arguments: Any) -> Any:
    jax.config.update("jax_num_cpu_devices", 2)
    return function(*arguments)


def peak_gigabytes() -> float:
    """This process's peak resident memory. Only Linux keeps it apart from the parent's."""
    status = Path("/proc/self/status")
    peak = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return int(peak[1]) * 1024 / 1e9 if peak else np.nan
