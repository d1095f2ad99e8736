"""Pack a job and its inputs for another process, and unpack and run them there."""

import hashlib
import io
import pickle
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from threading import Lock
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from hwrjax.errors import HwrjaxError, HwrjaxWarning
from hwrjax.grammar.kinds import Pattern, RunningText
from hwrjax.io.images.sources import Picture, Source, failed_source
from hwrjax.io.storage.cache import source_digest
from hwrjax.lexicon.words import Lexicon
from hwrjax.runtime.overlap import on_one_thread

_JOBS_KEPT = 2
_STARTING = Lock()
_started: dict[str, tuple[Callable, list[str]]] = {}
_HEARD = ContextVar[list[str] | None]("warnings", default=None)


class File(NamedTuple):
    """A file that a parcel names: as the user did, from the root, and its size if it exists."""

    given: str
    absolute: str
    size: int | None


class Parcel(NamedTuple):
    """A pickle. Its key changes with its content and with the files that it names."""

    key: str
    content: bytes
    files: tuple[File, ...] = ()


def pack_job(job: Any) -> Parcel:
    """Without what a grammar has compiled, which each worker has in its own cache."""
    content, _ = _pickled(job)
    return Parcel(hashlib.sha256(source_digest() + content).hexdigest(), content)


def pack_sources(sources: list[Source]) -> Parcel:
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
    return Parcel(digest.hexdigest(), content, tuple(files))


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


def run_job(key: str, job: bytes | Path, parcel: Parcel, worker: str) -> bytes:
    """On a worker: a pickled list with each source's result and warnings."""
    work, outcomes = _work_of(key, job)[0], []
    for file in parcel.files:
        _check_visible(file, worker)
    sources = [
        source._replace(load=partial(_load, source.load, parcel.files))
        for source in pickle.loads(parcel.content)
    ]
    with _listening() as heard, on_one_thread():
        for result in work(sources):
            outcomes.append((result, [_as_given(message, parcel.files) for message in heard]))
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
                    return Lexicon, (one.entries, one.log_priors, one.name, one.is_language)
                case Pattern():
                    return Pattern, (one.regex, one.lexicon)
                case RunningText():
                    fresh = partial(RunningText, weights=one.weights, prove=one.prove)
                    return fresh, (one.lexicon, one.language_model)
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
