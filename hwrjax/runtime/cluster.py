"""The workers of a Dask scheduler, for `map_job`."""

import logging
import os
import re
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from itertools import count
from typing import Any

import cv2

from hwrjax.errors import HwrjaxError, import_extra, warn
from hwrjax.runtime.workers import Payload, WorkerLostError, run_job, start_job

_CONNECT_SECONDS, _POLL_SECONDS = 10, 2
_WARN_SECONDS, _GIVE_UP_SECONDS = 15, 300
"""For a scheduler with no workers at work. A queueing system may be about to start some."""
_ADDRESS = re.compile(r"(\w+://)?(\[[\da-fA-F:.]+\]|[\w.-]+):\d{1,5}|inproc://.+")


class ClusterWorkers:
    """The `Workers` of a cluster. Dask itself gives a lost worker's batches to the others."""

    def __init__(self, address: str, job: Payload) -> None:
        if not (isinstance(address, str) and _ADDRESS.fullmatch(address)):
            raise HwrjaxError(
                f"the scheduler is {address!r:.80}. Give the address that `dask scheduler` prints, "
                "such as tcp://127.0.0.1:8786."
            )
        self._dask = import_extra("distributed", "cluster", "a cluster")
        self._address, self._job, self._order = address, job, count()
        self._slots, self._paused, self._counted = 0, 0, -float("inf")
        try:
            with _quiet():
                self._client = self._dask.Client(
                    address, timeout=_CONNECT_SECONDS, set_as_default=False
                )
        except (OSError, ValueError, RuntimeError, OverflowError) as error:
            raise HwrjaxError(
                f"{address}: no Dask scheduler answers there. Start one with `dask scheduler`, and "
                "give the address that it prints."
            ) from error

    def start(self) -> list[str]:
        """`Workers.start`."""
        with self._connected():
            # As a task and not as scattered data, so that it outlives the workers that hold it.
            self._content = self._client.submit(bytes, self._job.content, pure=False)
            future = self._client.submit(_start, self._job.key, self._content, pure=False)
        try:
            return self.result(future)
        except WorkerLostError:
            raise HwrjaxError(
                f"{self._address}: its workers die as they load the model and the grammar. Give "
                "each more memory, and see their logs."
            ) from None
        except (ImportError, AttributeError, RuntimeError) as error:
            cause = str(error).strip().partition("\n")[0][:100]
            raise HwrjaxError(
                f"{self._address}: cannot run the job ({cause}). Install the same hwrjax for the "
                "scheduler and for every worker."
            ) from error

    def slots(self) -> int:
        """`Workers.slots`. Workers may come and go, and pause when they are short of memory."""
        if time.monotonic() - self._counted > _POLL_SECONDS:
            with self._connected():
                workers = self._client.scheduler_info(n_workers=-1)["workers"].values()
            self._paused = sum(one["status"] == "paused" for one in workers)
            self._slots = sum(one["nthreads"] for one in workers if one["status"] != "paused")
            self._counted = time.monotonic()
        return self._slots

    def submit(self, payload: Payload) -> Any:
        """`Workers.submit`. Earlier batches go first."""
        with self._connected():
            return self._client.submit(
                _run, self._job.key, self._content, payload, pure=False, priority=-next(self._order)
            )

    def result(self, future: Any) -> Any:
        """`Workers.result`."""
        idle = 0
        while True:
            try:
                with self._connected():
                    return future.result(_POLL_SECONDS)
            except self._dask.KilledWorker as error:
                raise WorkerLostError from error
            except TimeoutError:
                idle = self._waited(idle)

    def wait(self, pending: list[Any]) -> None:
        """`Workers.wait`."""
        for future in pending:
            with suppress(WorkerLostError):
                self.result(future)

    def close(self) -> None:
        """`Workers.close`. The scheduler forgets the tasks of a client that has left."""
        with _quiet(), suppress(OSError):
            self._client.close(timeout=_CONNECT_SECONDS)

    def _waited(self, idle: int) -> int:
        """For how many seconds no worker has been at work."""
        if self.slots():
            return 0
        cause, remedy = "has no workers", f"Start some with `dask worker {self._address}`"
        if self._paused:
            cause = "its workers have paused for lack of memory"
            remedy = "Start them with a --memory-limit of 2GB or more, or start fewer"
        if idle >= _GIVE_UP_SECONDS:
            raise HwrjaxError(f"{self._address}: {cause}. {remedy}, and run this again.")
        if idle < _WARN_SECONDS <= idle + _POLL_SECONDS:
            warn(f"{self._address}: {cause}, so this waits. {remedy}.")
        return idle + _POLL_SECONDS

    @contextmanager
    def _connected(self) -> Iterator[None]:
        try:
            with _quiet():
                yield
        except Exception as error:
            if self._client.status == "running" and not isinstance(
                error, CancelledError | self._dask.comm.CommClosedError
            ):
                raise
            raise HwrjaxError(
                f"{self._address}: the scheduler was lost. Start it again, and run the same "
                "command to go on."
            ) from error


@contextmanager
def _quiet() -> Iterator[None]:
    """Dask logs tracebacks for what we report in a line, and warns that a model is large."""
    logger = logging.getLogger("distributed")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            yield
    finally:
        logger.setLevel(level)


def _start(key: str, job: bytes) -> list[str]:
    _keep_to_own_cores()
    return start_job(key, job)


def _run(key: str, job: bytes, payload: Payload) -> bytes:
    return run_job(key, job, payload, f"the worker {_keep_to_own_cores().address}")


def _keep_to_own_cores() -> Any:
    """XLA and OpenCV would each start a thread for every core of the machine, in every worker."""
    from distributed import get_worker

    worker = get_worker()
    if "PJRT_NPROC" not in os.environ:
        os.environ["PJRT_NPROC"] = str(worker.state.nthreads)
        cv2.setNumThreads(1)
    return worker
