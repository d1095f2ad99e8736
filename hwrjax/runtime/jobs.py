"""Map a job over inputs, in their order: here, on every core, or on a Dask cluster."""

import os
import pickle
import zlib
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, suppress
from itertools import chain, islice, tee
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar, cast

import numpy as np

from hwrjax.errors import warn
from hwrjax.formats.images import Source
from hwrjax.runtime.workers import (
    LocalWorkers,
    Payload,
    WorkerLostError,
    Workers,
    detached,
    most_processes,
    pack_job,
    pack_sources,
)
from hwrjax.storage.cache import (
    cache_path,
    load_cached,
    prune_cached,
    store_cached,
)

Result = TypeVar("Result")
Input = TypeVar("Input")
"""A `Source`, or a named tuple that has its fields and more."""
Done = Callable[[Source], bool]
_AHEAD = 4
"""Batches in hand for each worker, so that a slow one does not idle the others."""


class Job(ABC, Generic[Result]):
    """What to do with each input. It is pickled, so it holds data: a model, a grammar, options.

    Attributes:
        batch: How many inputs a worker takes at a time.
        per_process: How many inputs repay starting a process on this machine.
        is_journalled: Whether its results wait in the cache, for a caller that keeps none.
    """

    batch, per_process, is_journalled = 1, 3, True

    @abstractmethod
    def start(self) -> Callable[[Iterable[Source]], Iterable[Result]]:
        """Prepare, once a process. The function gives one result for each source, in order.

        Several threads may call it at once. A bad input should get a result that says so, since an
        error ends the run.
        """

    @abstractmethod
    def failed(self, source: Source, error: str) -> Result:
        """The result for an input that killed its workers."""


def map_job(
    job: Job[Result],
    sources: Iterable[Input],
    *,
    scheduler: str | None = None,
    processes: bool = True,
    done: Done | None = None,
) -> Generator[tuple[Input, Result | None], None, None]:
    """Each source with its result, in order. Errors of `job.start` are raised by this call.

    Workers' warnings are repeated here. What workers have finished is kept until the run ends, so
    the same call goes on where a stopped one left off.

    Args:
        scheduler: The address of a Dask scheduler.
        processes: Whether it may start processes on this machine, and look far ahead for that.
        done: Tells the sources whose results the caller has written itself. They get None.
    """
    stream = _spread(job, cast(Iterator[Source], iter(sources)), scheduler, processes, done)
    next(stream)
    return stream


def _spread(
    job: Job, sources: Iterator[Source], scheduler: str | None, processes: bool, done: Done | None
) -> Generator[Any, None, None]:
    """Yields None as soon as the job has started."""
    workers: Workers
    if scheduler is not None:
        from hwrjax.runtime.cluster import ClusterWorkers

        workers = ClusterWorkers(scheduler, packed := pack_job(job))
    else:
        most = most_processes() if processes else 1
        first = list(islice(sources, job.per_process * most)) if most > 1 else []
        sources = chain(first, sources)
        if (count := len(first) // job.per_process) < 2 or not (movable := _if_picklable(job)):
            work = job.start()
            yield None
            yield from _here(work, sources, done)
            return
        workers = LocalWorkers(count, packed := movable)
    with closing(workers):
        for message in workers.start():
            warn(message)
        yield None
        with Journal(packed.key if job.is_journalled and not done else None) as journal:
            yield from _Queue(job, workers, journal).results(_batches(sources, job.batch, done))


def _if_picklable(job: Job) -> Payload | None:
    """A network of the user's own may hold anything."""
    with suppress(pickle.PicklingError, TypeError):
        return pack_job(job)
    return None


def _here(work: Callable, sources: Iterator[Source], done: Done | None) -> Iterator[tuple]:
    if done:
        for source in sources:
            yield source, None if done(source) else next(iter(work([source])))
        return
    given, again = tee(sources)
    for result in work(given):
        yield next(again), result


def _batches(
    sources: Iterator[Source], size: int, done: Done | None
) -> Iterator[tuple[list[Source], bool]]:
    """Each with whether it is to be worked on."""
    batch: list[Source] = []
    for source in map(detached, sources):
        is_done = bool(done and done(source))
        if not is_done:
            batch.append(source)
        if batch and (is_done or len(batch) == size):
            yield batch, True
            batch = []
        if is_done:
            yield [source], False
    if batch:
        yield batch, True


class _Pending(NamedTuple):
    """A batch that is done has no payload, and one that is in the journal no future."""

    sources: list[Source]
    payload: Payload | None = None
    future: Any = None


class Journal(AbstractContextManager):
    """One job's results by their inputs' keys. With no `job` it keeps nothing."""

    def __init__(self, job: str | None) -> None:
        self._job, self._used, self._bytes = job, set[Path](), 0

    def __exit__(self, kind: type | None, *_: Any) -> None:
        """Only a run that has reached its end forgets its results."""
        for path in self._used if kind is None else ():
            with suppress(OSError):
                path.unlink()
        prune_cached("runs")

    def get(self, key: str) -> bytes | None:
        """What `put` was given, unless that is damaged."""
        found = load_cached(self._path(key)) if self._job else None
        return found and zlib.decompress(found[0]["content"].data)

    def put(self, key: str, content: bytes) -> None:
        """Keep one batch's results."""
        if self._job and self._bytes < _MOST_BYTES:
            packed = np.frombuffer(zlib.compress(content, 1), np.uint8)
            store_cached(self._path(key), {"content": packed}, {}, prune=False)
            self._bytes += len(packed)

    def _path(self, key: str) -> Path:
        self._used.add(path := cache_path("runs", f"{self._job} {key}".encode()))
        return path


class _Queue:
    """Keeps the workers busy, and takes their results in order."""

    def __init__(self, job: Job, workers: Workers, journal: Journal) -> None:
        self._job, self._workers, self._journal = job, workers, journal
        self._pending = deque[_Pending]()

    def results(self, batches: Iterator[tuple[list[Source], bool]]) -> Iterator[tuple]:
        for sources, is_wanted in batches:
            self._pending.append(self._submitted(sources) if is_wanted else _Pending(sources))
            while self._pending and (
                self._pending[0].future is None
                or len(self._pending) > _AHEAD * self._workers.slots()
            ):
                yield from self._take()
        while self._pending:
            yield from self._take()

    def _submitted(self, sources: list[Source]) -> _Pending:
        payload = pack_sources(sources)
        is_known = self._journal.get(payload.key) is not None
        return _Pending(sources, payload, None if is_known else self._workers.submit(payload))

    def _take(self) -> Iterator[tuple]:
        sources, payload, future = self._pending.popleft()
        if payload is None:
            yield sources[0], None
            return
        try:
            if future is not None or (content := self._journal.get(payload.key)) is None:
                content = self._workers.result(future or self._workers.submit(payload))
                self._journal.put(payload.key, content)
            outcomes: Iterable[tuple] = pickle.loads(content)
        except WorkerLostError:
            outcomes = map(self._alone, sources)
        for source, (result, messages) in zip(sources, outcomes, strict=True):
            for message in messages:
                warn(message)
            yield source, result

    def _alone(self, source: Source) -> tuple[Any, list[str]]:
        """With nothing else at work, a worker that dies was killed by this input."""
        self._workers.wait([one.future for one in self._pending if one.future is not None])
        try:
            content = self._workers.result(self._workers.submit(pack_sources([source])))
        except WorkerLostError:
            error = (
                f"{source.name}: was passed over, as each worker that took it died. It may need "
                "more memory than they have. Cut it up, or read it by itself."
            )
            return self._job.failed(source, error), []
        return pickle.loads(content)[0]


def may_look_ahead(images: Any) -> bool:
    """An iterator may be waiting for a scanner, or for the result of its last image."""
    return isinstance(images, str | os.PathLike | Sequence)


# What workers have finished, kept in the cache until their run ends, so that it can go on.


_MOST_BYTES = 4 * 2**30
