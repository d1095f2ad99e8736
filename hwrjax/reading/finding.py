"""Rank lines by the probability that they hold a word."""

import heapq
import string
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from hwrjax.errors import HwrjaxError, warn
from hwrjax.first_level.tables import CtcTable
from hwrjax.formats.images import ImageLike, Source, sources_of
from hwrjax.grammar.definitions import Pattern, letters_in
from hwrjax.lexicon.entries import Lexicon
from hwrjax.limits import check_top
from hwrjax.line_finder.finder import line_sources
from hwrjax.line_finder.lines import box_on_page
from hwrjax.line_finder.maps import LineFinder, line_finder
from hwrjax.models.model import Model
from hwrjax.models.model_files import load_model
from hwrjax.reading.frames import LineFrames, frames_of
from hwrjax.reading.hypotheses import best_path_text
from hwrjax.reading.reader import Reader
from hwrjax.reading.spotters import Matches, Queries, spotter_of
from hwrjax.results import Box, Hit
from hwrjax.runtime.jobs import Job, map_job, may_look_ahead
from hwrjax.text import canonical

DEFAULT_HITS = 10
LEAST_PROBABILITY = 1e-4
"""A line below it is no hit, so that a word which is nowhere is not found."""


def find_in_images(
    images: ImageLike | Iterable[ImageLike],
    queries: Queries,
    model: Model | None,
    top: int,
    page: bool,
    scheduler: str | None,
) -> list[Hit]:
    """As `find` describes it."""
    model, sources = load_model() if model is None else model, sources_of(images)
    finder = Finder(queries, model, top, LEAST_PROBABILITY)
    ahead = may_look_ahead(images)
    for frames in stream_frames(finder.model, sources, page, scheduler=scheduler, processes=ahead):
        if frames.error:
            warn(frames.error)
        finder.add(frames)
    return finder.hits()


class Finder:
    """Keeps the best lines so far for each query, so an archive takes constant memory."""

    def __init__(self, queries: Queries, model: Model, top: int, least: float = 0) -> None:
        check_top(top)
        if not isinstance(model, Model):
            raise HwrjaxError(f"{model!r:.40}: is not a Model. Pass what load_model returns.")
        if not isinstance(queries, Pattern | Lexicon | str):
            queries = list(queries) if isinstance(queries, Iterable) else queries
        self.model = model = model.replace(
            recogniser=model.recogniser.narrowed(partial(_letters, queries))
        )
        self._spotter, self._top = spotter_of(queries, model.alphabet), top
        self._kept: list[list[tuple[float, int, Hit]]] = [[] for _ in self._spotter.queries]
        self._thresholds, self._lines = np.full(len(self._kept), float(least)), 0
        self._alphabet = model.alphabet
        self._last: tuple[LineFrames, Matches] | None = None

    def add(self, frames: LineFrames) -> None:
        """Search one line. Its hits wait for the next, which may end its last word."""
        if self._last:
            self._keep(self._last[0], self._with_broken_words(*self._last, frames))
        blank = not len(frames.log_probs) or frames.picture is None
        self._last = None if blank else (frames, self._spotter(frames.table()))

    def hits(self) -> list[Hit]:
        """The likeliest first."""
        self.add(LineFrames("the end"))
        kept = [one for own in self._kept for one in own]
        return [hit for *_, hit in sorted(kept, key=lambda one: (-one[0], -one[1]))]

    def _with_broken_words(self, line: LineFrames, own: Matches, following: LineFrames) -> Matches:
        if (bridge := bridge_between(line, following, self._alphabet)) is None:
            return own
        joined = self._spotter(bridge.table)
        across = (joined.begins < bridge.seam) & (bridge.seam < joined.ends - 1)
        broken = across * np.minimum(bridge.weight * joined.probabilities, 1)
        better = broken > own.probabilities
        return Matches(
            own.probabilities + (1 - own.probabilities) * broken,
            [
                pair[one]
                for one, *pair in zip(better.tolist(), own.texts, joined.texts, strict=True)
            ],
            np.where(better, bridge.start + joined.begins, own.begins),
            np.where(better, len(line.log_probs), own.ends),
        )

    def _keep(self, frames: LineFrames, matches: Matches) -> None:
        assert frames.picture is not None
        self._lines += 1
        probabilities, texts, begins, ends = matches
        probabilities = probabilities * frames.legibility
        for query in np.flatnonzero(probabilities > self._thresholds).tolist():
            box = _box(frames.boxes[begins[query] : max(ends[query], begins[query] + 1)])
            hit = Hit(
                query=self._spotter.queries[query],
                input=frames.name,
                text=texts[query],
                probability=float(probabilities[query]),
                box=box and box_on_page(box, frames.picture),
                line=best_path_text(frames.log_probs, self._alphabet),
            )
            kept = self._kept[query]
            heapq.heappush(kept, (hit.probability, -self._lines, hit))
            if len(kept) > self._top:
                heapq.heappop(kept)
                self._thresholds[query] = kept[0][0]


def _letters(queries: Queries) -> str:
    """All of ASCII is among them, so that most searches share their cached frames."""
    own = letters_in(queries) if isinstance(queries, Pattern | Lexicon) else "".join(queries)
    return string.ascii_letters + own


def _box(columns: Int[np.ndarray, "frames columns 4"]) -> Box | None:
    inked = columns[columns[..., 0] < columns[..., 2]]
    return (*inked[:, :2].min(0).tolist(), *inked[:, 2:].max(0).tolist()) if len(inked) else None


# The network's frames for each line of an archive, as a job that workers can share.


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
    with closing(map_job(job, sources, scheduler=scheduler, processes=processes)) as found:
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


# A word that a hyphen breaks at the end of one line, and that the next line ends.


_REACH = 63
"""The frames that are taken from each side: about 35 characters."""
_FAINTEST = 1e-3
_MARKS = "-¬=⸗~_"
"""With which words are broken."""


class Bridge(NamedTuple):
    """The end of a line and the start of the next, as one line.

    Attributes:
        weight: What turns a probability in `table` into that of a broken word.
        seam: The frame between the two parts.
        start: The frame of the first line at which `table` starts.
    """

    table: CtcTable
    weight: float
    seam: int
    start: int


def bridge_between(line: LineFrames, following: LineFrames, alphabet: str) -> Bridge | None:
    """None unless the first may end in a hyphen."""
    in_words = np.array([False, *map(str.isalnum, alphabet)])
    marks = np.array([False, *(canonical(char) in tuple(_MARKS) for char in alphabet)])
    start = max(0, len(line.log_probs) - _REACH)
    parts = line.log_probs[start:], following.log_probs[:_REACH]
    end, beginning = (np.exp(part.astype(np.float32)) for part in parts)
    if not len(end) or not len(beginning):
        return None
    last, first = (np.flatnonzero(part[:, in_words].sum(1) > 0.5) for part in (end, beginning))
    if not len(last) or not len(first):
        return None
    broken = 1 - np.prod(1 - end[last[-1] :, marks].sum(1).clip(max=1))
    if broken < _FAINTEST:
        return None
    # The hyphen goes, and so does any mark that repeats it at the start of the next line.
    for frames in (end[last[-1] :], beginning[: first[0] + 1]):
        frames *= in_words
        frames[:, 0] = (1 - frames.sum(1)).clip(min=0)
    # It may be the word's own, as in well-known, so half of the readings get it back.
    seam = np.eye(1, len(in_words), dtype=np.float32)
    seam[0, 1 + alphabet.find("-")] = 1
    joined = np.log(np.vstack([end, seam, beginning]).clip(min=1e-30))
    weight = broken * seam.sum() * following.legibility
    return Bridge(LineFrames("", log_probs=joined).table(), float(weight), len(end), start)
