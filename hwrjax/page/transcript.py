"""A page once it is read, with all that the writers of text, XML and PDF need."""

from dataclasses import dataclass, replace
from itertools import groupby, pairwise
from typing import NamedTuple, TypeVar

import numpy as np

from hwrjax.core.words import words_of
from hwrjax.io.images.page_images import Points
from hwrjax.io.images.pixels import Pixels
from hwrjax.io.images.sources import Picture
from hwrjax.io.truth.corrections import Edit
from hwrjax.page.lines import Line
from hwrjax.page.retyping import retyped
from hwrjax.page.strips import box_on_page, corners_on_page, in_file
from hwrjax.results import Character, Polygon, Reading, Word

Boxed = TypeVar("Boxed", Character, Word)


@dataclass(frozen=True, kw_only=True)
class Page:
    """The result for one page: its lines in reading order, or the reason why it failed."""

    input: str
    lines: tuple[Reading, ...] = ()
    text: str = ""
    """One line of text for each line, and an empty line between regions."""
    error: str | None = None


class ReadLine(NamedTuple):
    """A line, its strip, and a reading whose boxes lie on that strip."""

    line: Line
    strip: Picture
    reading: Reading
    edit: Edit | None = None
    """What a person did to it. `Transcript.corrected` puts that into the reading."""

    def words(self) -> list[tuple[Word, Points]]:
        """The best hypothesis's words, each with its stretch of the line's band on the page."""
        if not (words := words_of(self.reading.hypotheses[0]) if self.reading.hypotheses else ()):
            return []
        height, width = self.strip.pixels.shape[:2]
        placed = [(n, word.box[::2]) for n, word in enumerate(words) if word.box]
        # The reader turns a line that is upside down, and then its words run from the right.
        turned = len(placed) > 1 and sum(placed[-1][1]) / 2 < placed[0][1][0]
        if not turned and any(sum(b) / 2 < a[1] for (_, a), (_, b) in pairwise(placed)):
            # Words of several lines lie above each other, so they share the band evenly.
            placed = []
        known = {-1: 0, 2 * len(words): width}
        for n, (left, right) in placed:
            known[2 * n], known[2 * n + 1] = (
                (width - right, width - left) if turned else (left, right)
            )
        order = sorted(known)
        edges = np.interp(range(2 * len(words)), order, [known[n] for n in order])
        steps = np.arange(len(edges))
        edges = np.maximum.accumulate(edges - steps) + steps
        spans = (width - edges if turned else edges).round().astype(int).reshape(-1, 2).tolist()
        top, bottom = (height, 0) if turned else (0, height)
        return [
            (word, corners_on_page((start, top, stop, bottom), self.strip))
            for word, (start, stop) in zip(words, spans, strict=True)
        ]


class Transcript(NamedTuple):
    """A page's pixels and its lines in reading order. A page that failed has only an error."""

    name: str
    pixels: Pixels
    lines: list[ReadLine]
    error: str | None = None
    file_scale: tuple[float, float] = (1, 1)
    """The file's pixels to one of these, across and down. Only a fax's differ."""

    @classmethod
    def failed(cls, name: str, error: str) -> "Transcript":
        """Its pixels are a blank leaf, which keeps its place in a PDF."""
        return cls(name, np.full((297, 210), 255, np.uint8), [], error)

    @property
    def size(self) -> tuple[int, int]:
        """Width and height."""
        return self.pixels.shape[1], self.pixels.shape[0]

    @property
    def regions(self) -> list[list[ReadLine]]:
        """The lines, grouped."""
        return [list(group) for _, group in groupby(self.lines, lambda one: one.line.region)]

    @property
    def text(self) -> str:
        """As `Page.text`."""
        regions = (
            "".join(f"{one.reading.text}\n" for one in region if one.reading.text)
            for region in self.regions
        )
        return "\n".join(filter(None, regions))

    def corrected(self) -> "Transcript":
        """With the texts that a person gave, and without the lines that were emptied."""
        lines = [
            ReadLine(one.line, one.strip, retyped(one.reading, one.edit, one.strip))
            for one in self.lines
            if not (one.edit and one.edit.text == "")
        ]
        return self._replace(lines=lines)

    def inside(self, points: Points) -> Polygon:
        """Whole pixels that lie on the page."""
        return tuple(map(tuple, np.clip(points.round(), 0, self.size).astype(int).tolist()))

    def result(self) -> Page:
        """What a user gets, with every box in the file's pixels."""
        lines = tuple(map(self._placed, self.lines))
        return Page(input=self.name, lines=lines, text=self.text, error=self.error)

    def _placed(self, one: ReadLine) -> Reading:
        strip = in_file(one.strip, self.file_scale)
        width, height = np.rint(np.multiply(self.size, self.file_scale)).astype(int).tolist()

        def moved(part: Boxed) -> Boxed:
            if part.box is None:
                return part
            left, top, right, bottom = box_on_page(part.box, strip)
            box = min(left, width - 1), min(top, height - 1), min(right, width), min(bottom, height)
            return replace(part, box=box)

        hypotheses = tuple(
            replace(h, characters=tuple(map(moved, h.characters)), words=tuple(map(moved, h.words)))
            for h in one.reading.hypotheses
        )
        polygon = self.inside(np.minimum(one.line.outline * self.file_scale, (width, height)))
        return replace(one.reading, hypotheses=hypotheses, polygon=polygon)
