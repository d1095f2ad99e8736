"""The network's frames for each line of an archive, as a job that workers can share."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from hwrjax.io.images.sources import Source
from hwrjax.models.model import Model
from hwrjax.page.line_finders import LineFinder, line_finder
from hwrjax.page.sources import line_sources
from hwrjax.pipeline.reading.frames import LineFrames, frames_of
from hwrjax.pipeline.reading.reader import Reader
from hwrjax.runtime.jobs import Job, spread


class LineSource(Source):
    """A line that a document has marked, even if the other inputs are whole pages."""


def stream_frames(
    model: Model,
    sources: Iterable[Source],
    page: bool,
    *,
    scheduler: str | None = None,
    processes: bool = True,
) -> Iterator[LineFrames]:
    """Each line's frames, in order. A word may be broken across pages, so the caller searches."""
    job = FramesJob(model, line_finder() if page else None)
    if not page:
        job.batch, job.per_process = Reader.batch, Reader.per_process
    with closing(spread(job, sources, scheduler=scheduler, processes=processes)) as found:
        for _, lines in found:
            yield from lines or ()


@dataclass
class FramesJob(Job[list[LineFrames]]):
    """Each input's lines. With no `finder`, an input is one line."""

    model: Model
    finder: LineFinder | None

    def start(self) -> Callable[[Iterable[Source]], Iterator[list[LineFrames]]]:
        """`Job.start`."""
        return self._lines

    def failed(self, source: Source, error: str) -> list[LineFrames]:
        """`Job.failed`."""
        return [LineFrames(source.name, error=error)]

    def _lines(self, sources: Iterable[Source]) -> Iterator[list[LineFrames]]:
        for is_marked, group in groupby(sources, lambda source: isinstance(source, LineSource)):
            if is_marked or self.finder is None:
                yield from ([_without_pixels(line)] for line in frames_of(self.model, group))
                continue
            for page in group:
                strips = list(line_sources([page], self.finder))
                yield list(map(_without_pixels, frames_of(self.model, strips)))


def _without_pixels(line: LineFrames) -> LineFrames:
    """A hit's box needs only the picture's size and place."""
    if line.picture is None:
        return line
    empty = np.empty((*line.picture.pixels.shape[:2], 0), np.uint8)
    return line._replace(picture=line.picture._replace(pixels=empty))
