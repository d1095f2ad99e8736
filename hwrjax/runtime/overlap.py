"""Work a few items ahead of the caller, in order and in constant memory."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")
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
    """How many `map_ahead` would work on."""
    return 1 if _ALONE.get() else min(usable_cores(), _MOST_THREADS)


def usable_cores() -> int:
    """The cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
