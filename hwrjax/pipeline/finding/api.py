"""Rank lines by the probability that they hold a word."""

import heapq
from collections.abc import Iterable

import numpy as np
from jaxtyping import Int

from hwrjax.core.limits import check_top
from hwrjax.errors import HwrjaxError, warn
from hwrjax.io.images.sources import ImageLike, sources_of
from hwrjax.io.storage.models import load_model
from hwrjax.models.model import Model
from hwrjax.page.strips import box_on_page
from hwrjax.pipeline.finding.broken_words import bridge_between
from hwrjax.pipeline.finding.jobs import stream_frames
from hwrjax.pipeline.finding.spotters import Matches, Queries, spotter_of
from hwrjax.pipeline.reading.frames import LineFrames
from hwrjax.results import Box, Hit
from hwrjax.runtime.jobs import may_look_ahead

DEFAULT_HITS = 10


def find(
    images: ImageLike | Iterable[ImageLike],
    queries: Queries,
    model: Model | None = None,
    *,
    top: int = DEFAULT_HITS,
    page: bool = False,
    scheduler: str | None = None,
) -> list[Hit]:
    """Find words in lines of handwriting, the likeliest first. A bad image gives a warning.

    The network's output is cached, so a second search of the same images is quick.

    Args:
        images: One or several of: a file, a folder, a Pillow image, an array.
        queries: A word or phrase, several, or a `Lexicon`, in any letter case; or a `Pattern`.
        model: From `load_model`. The default is the bundled neural model.
        top: The most lines to return for each query.
        page: The images are whole pages, whose lines are to be found.
        scheduler: The address of a Dask scheduler, whose workers run the network.
    """
    model, sources = load_model() if model is None else model, sources_of(images)
    finder = Finder(queries, model, top)
    ahead = may_look_ahead(images)
    for frames in stream_frames(model, sources, page, scheduler=scheduler, processes=ahead):
        if frames.error:
            warn(frames.error)
        finder.add(frames)
    return finder.hits()


class Finder:
    """Keeps the best lines so far for each query, so an archive takes constant memory."""

    def __init__(self, queries: Queries, model: Model, top: int) -> None:
        check_top(top)
        if not isinstance(model, Model):
            raise HwrjaxError(f"{model!r:.40}: is not a Model. Pass what load_model returns.")
        self._spotter, self._top = spotter_of(queries, model.alphabet), top
        self._kept: list[list[tuple[float, int, Hit]]] = [[] for _ in self._spotter.queries]
        self._thresholds, self._lines = np.zeros(len(self._kept)), 0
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
            )
            kept = self._kept[query]
            heapq.heappush(kept, (hit.probability, -self._lines, hit))
            if len(kept) > self._top:
                heapq.heappop(kept)
                self._thresholds[query] = kept[0][0]


def _box(columns: Int[np.ndarray, "frames columns 4"]) -> Box | None:
    inked = columns[columns[..., 0] < columns[..., 2]]
    return (*inked[:, :2].min(0).tolist(), *inked[:, 2:].max(0).tolist()) if len(inked) else None
