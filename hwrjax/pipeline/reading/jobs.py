"""Reading words, lines and pages, as jobs that any number of workers can share."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from hwrjax.core.limits import DEFAULT_TOP
from hwrjax.core.words import words_of
from hwrjax.errors import HwrjaxError, faults_of
from hwrjax.grammar.kinds import Grammar
from hwrjax.io.images.pixels import Pixels
from hwrjax.io.images.sources import Picture, Source
from hwrjax.models.lines.ink_kinds import InkKind
from hwrjax.models.model import Model
from hwrjax.page.finder import find_lines
from hwrjax.page.line_finders import LineFinder, line_finder, using
from hwrjax.page.lines import Line
from hwrjax.page.show_through import front_of
from hwrjax.page.sources import sources_along
from hwrjax.pipeline.reading.observing import BATCH
from hwrjax.pipeline.reading.reader import Reader
from hwrjax.results import Reading
from hwrjax.runtime.jobs import Job, spread


@dataclass
class ReaderSettings:
    """The arguments of a `Reader`, which is built by the first that needs it in each process."""

    model: Model
    lexicon: Grammar
    top: int = DEFAULT_TOP
    max_error: float | None = None
    shards: int = 1
    devices: int = 1
    states: bool = False

    @cached_property
    def reader(self) -> Reader:
        """Ready on its devices."""
        return Reader(**self.__getstate__())

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "reader"}


@dataclass
class WordJob(Job[tuple[Reading, Picture | None]]):
    """Each word or line's reading, with its picture if that is wanted."""

    settings: ReaderSettings
    pictures: bool

    batch, per_process = BATCH, 1500

    def start(self) -> Callable[[Iterable[Source]], Iterator[tuple[Reading, Picture | None]]]:
        """`Job.start`."""
        reader = self.settings.reader
        return lambda sources: (
            (reading, prepared.picture if self.pictures else None)
            for reading, prepared in reader.stream(sources)
        )

    def failed(self, source: Source, error: str) -> tuple[Reading, None]:
        """`Job.failed`."""
        return Reading(input=source.name, error=error), None


def stream_words(
    job: WordJob, sources: Iterable[Source], *, scheduler: str | None, processes: bool
) -> Iterator[tuple[Reading, Picture | None]]:
    """Each source's result, in order. See `spread`."""
    with closing(spread(job, sources, scheduler=scheduler, processes=processes)) as results:
        yield from (result for _, result in results if result)


class LineResult(NamedTuple):
    """A strip's reading, and what else `Prepared` says of it."""

    reading: Reading
    instead: InkKind | None
    remarks: tuple[str, ...]
    is_turned: bool


class FoundPage(NamedTuple):
    """A page's lines as they were found, each with its result. It has no pixels to send."""

    lines: Sequence[Line] = ()
    results: Sequence[LineResult] = ()
    error: str | None = None


@dataclass
class PageJob(Job[FoundPage]):
    """Find and read each page's lines. Workers get the finder too, so they download nothing."""

    settings: ReaderSettings
    finder: LineFinder = field(default_factory=line_finder)

    def start(self) -> Callable[[Iterable[Source]], Iterator[FoundPage]]:
        """`Job.start`."""
        return partial(map, partial(find_and_read, self.settings.reader, self.finder))

    def failed(self, source: Source, error: str) -> FoundPage:
        """`Job.failed`."""
        return FoundPage(error=error)


def find_and_read(reader: Reader, finder: LineFinder, source: Source) -> FoundPage:
    """One page. If the back of the sheet shows through, the front is read again without it."""

    def found_on(pixels: Pixels) -> FoundPage:
        with using(finder):
            lines = find_lines(pixels, source.name)
        strips = sources_along(source.name, pixels, lines) if lines else []
        return FoundPage(lines, read_strips(reader, strips))

    try:
        if source.name.lower().endswith(".xml"):
            raise HwrjaxError(
                f"{source.name}: has its lines already. Give its image, or drop --page."
            )
        with faults_of(source.name):
            pixels = source.load().pixels
            lines, results, _ = page = found_on(pixels)
            mirrored = np.array([one.instead == InkKind.MIRRORED for one in results], bool)
            doubted = np.array([_is_doubted(one.reading) for one in results], bool)
            if not (front := front_of(pixels, list(lines), mirrored, doubted)):
                return page
            again, ghosts = found_on(front.pixels), np.flatnonzero(front.ghosts).tolist()
    except HwrjaxError as error:
        return FoundPage(error=str(error))
    # They stay in the list as mirrored lines, so that the user hears of them.
    return FoundPage(
        [*again.lines, *(lines[row] for row in ghosts)],
        [*again.results, *(results[row]._replace(instead=InkKind.MIRRORED) for row in ghosts)],
    )


def _is_doubted(reading: Reading) -> bool:
    """A character or two may be read with confidence from the strokes of a neighbour."""
    if len(reading.text or "") < 3:
        return True
    return bool(np.mean([word.confidence for word in words_of(reading.hypotheses[0])]) < 0.5)


def read_strips(reader: Reader, strips: Iterable[Source]) -> list[LineResult]:
    """The lines of one page. Their remarks wait until the lines have their final numbers."""
    return [
        LineResult(
            reading, one.instead, one.remarks, bool(one.observation and one.observation.turns)
        )
        for reading, one in reader.stream(strips, warns=False)
    ]


def may_look_ahead(images: Any) -> bool:
    """An iterator may be waiting for a scanner, or for the result of its last image."""
    return isinstance(images, str | os.PathLike | Sequence)
