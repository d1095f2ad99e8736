"""Processes on this machine that work for `map_job`, and the payloads that any worker takes."""

import hashlib
import io
import multiprocessing
import os
import pickle
import signal
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent import futures
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from itertools import product
from pathlib import Path
from threading import Lock, Thread
from typing import Any, NamedTuple, Protocol

import cv2
import jax
import numpy as np
from PIL import Image

from hwrjax.errors import HwrjaxError, HwrjaxWarning, refuse_if_forked
from hwrjax.formats.causal_models import load_causal_model
from hwrjax.formats.images import Picture, Source, failed_source
from hwrjax.grammar.definitions import Pattern, RunningText
from hwrjax.grammar.llama import CausalModel
from hwrjax.lexicon.entries import Lexicon
from hwrjax.ops.placement import share_accelerators
from hwrjax.runtime.programs import NUMERICS
from hwrjax.runtime.runner import on_one_thread, usable_cores
from hwrjax.storage.cache import source_digest
from hwrjax.storage.outputs import atomic_write

PROCESSES_VARIABLE = "HWRJAX_PROCESSES"
_BYTES_A_PROCESS = 3 * 2**29
_OWN_GROUPS, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_ONE_THREAD = dict.fromkeys(("PJRT_NPROC", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
"""The first sizes XLA's pool of threads."""


class WorkerLostError(Exception):
    """A process died while it held a batch."""


class File(NamedTuple):
    """A file that a payload names: as the user did, from the root, and its size if it exists."""

    given: str
    absolute: str
    size: int | None


class Payload(NamedTuple):
    """A pickle. Its key changes with its content and with the files that it names."""

    key: str
    content: bytes
    files: tuple[File, ...] = ()


class Workers(Protocol):
    """Processes that run one job."""

    def start(self) -> list[str]:
        """Wait until one has started the job, and return its warnings."""

    def slots(self) -> int:
        """How many batches they work on at once."""

    def submit(self, payload: Payload) -> Any:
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

    def __init__(self, count: int, job: Payload) -> None:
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

    def submit(self, payload: Payload) -> Any:
        """`Workers.submit`."""
        return self._submit(run_job, *self._job, payload, "a second process")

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


# Pack a job and its inputs for another process, and unpack and run them there.


_JOBS_KEPT = 2
_STARTING = Lock()
_started: dict[str, tuple[Callable, list[str]]] = {}
_HEARD = ContextVar[list[str] | None]("warnings", default=None)


def pack_job(job: Any) -> Payload:
    """Without what a grammar has compiled, which each worker has in its own cache."""
    content, _ = _pickled(job)
    return Payload(hashlib.sha256(source_digest() + content).hexdigest(), content)


def pack_sources(sources: list[Source]) -> Payload:
    """Files go by their paths, which must not depend on a worker's own folder."""
    content, paths = _pickled(sources)
    digest, files = hashlib.sha256(content), []
    for given, absolute in paths.items():
        size = None
        with suppress(OSError, ValueError):
            status = absolute.stat()
            size = status.st_size if absolute.is_file() else None
            digest.update(repr((size, status.st_mtime_ns, status.st_ctime_ns)).encode())
        files.append(File(given, str(absolute), size))
    return Payload(digest.hexdigest(), content, tuple(files))


def detached(source: Source) -> Source:
    """An image in memory is loaded now, since its owner may reuse it for the next."""
    if not any(isinstance(x, Image.Image | np.ndarray) for x in getattr(source.load, "args", ())):
        return source
    try:
        return source._replace(load=partial(Picture, *map(_copied, source.load())))
    except HwrjaxError as error:
        return failed_source(source.name, error)


def start_job(key: str, job: bytes | Path) -> list[str]:
    """On a worker: start the job unless that is done, and return the warnings of that."""
    return _work_of(key, job)[1]


def run_job(key: str, job: bytes | Path, payload: Payload, worker: str) -> bytes:
    """On a worker: a pickled list with each source's result and warnings."""
    work, outcomes = _work_of(key, job)[0], []
    for file in payload.files:
        _check_visible(file, worker)
    sources = [
        source._replace(load=partial(_load, source.load, payload.files))
        for source in pickle.loads(payload.content)
    ]
    with _listening() as heard, on_one_thread():
        for result in work(sources):
            outcomes.append((result, [_as_given(message, payload.files) for message in heard]))
            heard.clear()
    return pickle.dumps(outcomes)


def _pickled(value: Any) -> tuple[bytes, dict[str, Path]]:
    import cloudpickle

    paths: dict[str, Path] = {}

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, one: Any) -> Any:
            match one:
                case Path():
                    return Path, (str(paths.setdefault(str(one), one.absolute())),)
                case Lexicon():
                    return Lexicon, (
                        one.entries,
                        one.log_priors,
                        one.name,
                        one.is_language,
                        one.variants,
                    )
                case Pattern():
                    return Pattern, (one.regex, one.lexicon)
                case RunningText():
                    weights = None if one.causal else one.weights
                    fresh = partial(RunningText, weights=weights, prove=one.prove)
                    return fresh, (one.lexicon, [one.language_model, one.causal])
                case CausalModel():
                    return load_causal_model, (one.name, one.digest)
            return super().reducer_override(one)

    Pickler(file := io.BytesIO()).dump(value)
    return file.getvalue(), paths


def _copied(part: Any) -> Any:
    return part.copy() if isinstance(part, np.ndarray) else part


def _work_of(key: str, job: bytes | Path) -> tuple[Callable, list[str]]:
    with _STARTING:
        if key not in _started:
            content = job.read_bytes() if isinstance(job, Path) else job
            if hashlib.sha256(source_digest() + content).hexdigest() != key:
                raise HwrjaxError(
                    "a worker has another version of hwrjax. Install the same one on every "
                    "machine, and start the workers again."
                )
            share_accelerators()
            with _listening() as heard:
                work = pickle.loads(content).start()
            while len(_started) >= _JOBS_KEPT:
                del _started[next(iter(_started))]
            _started[key] = work, heard
        return _started[key]


def _check_visible(file: File, worker: str) -> None:
    """Such a worker would fail most inputs in no time, so this ends the run."""
    if file.size is None:
        return
    with suppress(OSError):
        if Path(file.absolute).stat().st_size == file.size:
            return
    raise HwrjaxError(
        f"{file.given}: {worker} cannot see this file at {file.absolute}, or sees another. Put the "
        "inputs where every worker has them under the same path, and run the command again."
    )


def _load(load: Callable[[], Picture], files: tuple[File, ...]) -> Picture:
    try:
        return load()
    except HwrjaxError as error:
        raise HwrjaxError(_as_given(str(error), files)) from error


def _as_given(message: str, files: tuple[File, ...]) -> str:
    for file in files:
        message = message.replace(file.absolute, file.given)
    return message


@contextmanager
def _listening() -> Iterator[list[str]]:
    """Collect this thread's warnings. `catch_warnings` would mix those of a worker's threads."""
    if not (isinstance(shown := warnings.showwarning, partial) and shown.func is _hear):
        warnings.simplefilter("always", HwrjaxWarning)
        warnings.showwarning = partial(_hear, shown)
    token = _HEARD.set(heard := list[str]())
    try:
        yield heard
    finally:
        _HEARD.reset(token)


def _hear(show: Callable, message: Warning | str, category: type[Warning], *rest: Any) -> None:
    if (heard := _HEARD.get()) is not None and issubclass(category, HwrjaxWarning):
        heard.append(str(message))
    else:
        show(message, category, *rest)
