"""Processes on this machine that work for `jobs.spread`, one to a core."""

import multiprocessing
import os
import signal
import tempfile
import time
from collections.abc import Iterator
from concurrent import futures
from contextlib import contextmanager, suppress
from itertools import product
from pathlib import Path
from threading import Thread
from typing import Any, Protocol

import cv2
import jax

from hwrjax.core.forks import refuse_if_forked
from hwrjax.errors import HwrjaxError
from hwrjax.io.atomic import atomic_write
from hwrjax.runtime.overlap import usable_cores
from hwrjax.runtime.parcels import Parcel, run_job, start_job
from hwrjax.runtime.programs import NUMERICS

PROCESSES_VARIABLE = "HWRJAX_PROCESSES"
_BYTES_A_PROCESS = 3 * 2**29
_OWN_GROUPS, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_ONE_THREAD = dict.fromkeys(("PJRT_NPROC", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
"""The first sizes XLA's pool of threads."""


class WorkerLostError(Exception):
    """A process died while it held a batch."""


class Workers(Protocol):
    """Processes that run one job."""

    def start(self) -> list[str]:
        """Wait until one has started the job, and return its warnings."""

    def slots(self) -> int:
        """How many batches they work on at once."""

    def submit(self, parcel: Parcel) -> Any:
        """A future."""

    def result(self, future: Any) -> bytes:
        """What `run_job` returned, or `WorkerLostError`."""

    def wait(self, pending: list[Any]) -> None:
        """Until these futures have ended, in whatever way."""

    def close(self) -> None:
        """Drop all that is unfinished."""


def most_processes() -> int:
    """One a core, as far as the memory goes. An accelerator, or another's worker, needs no more."""
    refuse_if_forked()
    if asked := os.environ.get(PROCESSES_VARIABLE, "").strip():
        if not (asked.isdecimal() and int(asked) > 0):
            raise HwrjaxError(f"{PROCESSES_VARIABLE} is {asked!r}. Give a number from 1 up.")
        return 1 if multiprocessing.current_process().daemon else int(asked)
    if usable_cores() == 1 or multiprocessing.parent_process() or jax.default_backend() != "cpu":
        return 1
    return min(usable_cores(), _processor_quota(), _memory() // _BYTES_A_PROCESS) or 1


class LocalWorkers:
    """loky starts them without running the user's script again, as `multiprocessing` would."""

    def __init__(self, count: int, job: Parcel) -> None:
        self._count, self._pool = count, None
        self._folder = tempfile.TemporaryDirectory(prefix="hwrjax-", ignore_cleanup_errors=True)
        self._job = job.key, Path(self._folder.name, "job")
        with atomic_write(self._job[1]) as file:
            file.write(job.content)

    def start(self) -> list[str]:
        """`Workers.start`. Each process takes one of these tasks, so they start side by side."""
        starts = [self._submit(start_job, *self._job) for _ in range(self._count)]
        try:
            return self.result(next(futures.as_completed(starts)))
        except WorkerLostError:
            raise HwrjaxError(
                f"the {self._count} processes that were to share the work died as they started, "
                f"perhaps for lack of memory. Set {PROCESSES_VARIABLE} to fewer, or to 1."
            ) from None

    def slots(self) -> int:
        """`Workers.slots`."""
        return self._count

    def submit(self, parcel: Parcel) -> Any:
        """`Workers.submit`."""
        return self._submit(run_job, *self._job, parcel, "a second process")

    def result(self, future: Any) -> Any:
        """`Workers.result`."""
        try:
            return future.result()
        except futures.BrokenExecutor as error:
            raise WorkerLostError from error

    def wait(self, pending: list[Any]) -> None:
        """`Workers.wait`."""
        futures.wait(pending)

    def close(self) -> None:
        """`Workers.close`."""
        if self._pool is not None:
            self._pool.shutdown(kill_workers=True)
        self._folder.cleanup()

    def _submit(self, *task: Any) -> Any:
        """One death breaks a pool, and a new one takes its place."""
        from loky import ProcessPoolExecutor

        if self._pool is not None:
            with suppress(futures.BrokenExecutor):
                return self._pool.submit(*task)
        numerics = {name: jax.config.values[name] for name in NUMERICS}
        settings = _ONE_THREAD | {name.upper(): str(x) for name, x in numerics.items() if x}
        self._pool = pool = ProcessPoolExecutor(
            self._count, initializer=_settle_in, initargs=(os.getpid(),), env=settings
        )
        with _deaf_to_ctrl_c():
            return pool.submit(*task)


@contextmanager
def _deaf_to_ctrl_c() -> Iterator[None]:
    """A terminal sends it to every process. Those born in this block leave it to their parent."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    from multiprocessing.resource_tracker import ensure_running

    # Its start would lift the mask.
    ensure_running()
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _settle_in(parent: int) -> None:
    def end_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    cv2.setNumThreads(1)
    if os.name == "posix":
        Thread(target=end_with_parent, daemon=True).start()


def _processor_quota() -> int:
    """A container or a batch job may see more cores than it is allowed to use."""
    from loky import cpu_count

    quotas = [text.split() for text in _cgroup_settings("cpu.max") if not text.startswith("max")]
    return min([cpu_count(), *(-(-int(quota) // int(period)) for quota, period in quotas)])


def _memory() -> int:
    """The bytes that are free, within the limits of a container or of a batch system."""
    import psutil

    stated = _cgroup_settings("memory.max", "memory.high", "memory.limit_in_bytes")
    limits = [psutil.virtual_memory().available, *(int(x) for x in stated if x.isdecimal())]
    # Slurm may watch a job's memory with no cgroup.
    for name, times in (("SLURM_MEM_PER_NODE", 1), ("SLURM_MEM_PER_CPU", usable_cores())):
        if (megabytes := os.environ.get(name, "")).isdecimal() and int(megabytes):
            limits.append(int(megabytes) * times * 2**20)
    return min(limits)


def _cgroup_settings(*names: str) -> list[str]:
    """Those of this process's control groups and of all above them, in either version."""
    settings, groups = [], []
    with suppress(OSError):
        groups = [line.split(":", 2) for line in _OWN_GROUPS.read_text().splitlines()]
    for _, controllers, group in groups:
        for folder, name in product((Path(group), *Path(group).parents), names):
            with suppress(OSError):
                file = _CGROUPS / controllers / str(folder).lstrip("/") / name
                settings.append(file.read_text().strip())
    return settings
