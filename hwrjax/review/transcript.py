"""A page once it is read, and a person's edits of it."""

import re
from bisect import bisect
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby, pairwise
from typing import NamedTuple, TypeVar

import numpy as np
from rapidfuzz.distance import Levenshtein

from hwrjax.formats.exports import Edit
from hwrjax.formats.images import Picture, Pixels
from hwrjax.formats.layout import Points
from hwrjax.line_finder.lines import Line, box_on_page, corners_on_page, in_file
from hwrjax.results import Box, Character, Hypothesis, Polygon, Reading, Word, words_of
from hwrjax.review.edits import EditedLine, Work
from hwrjax.review.offline import ink_of
from hwrjax.text import has_right_to_left, visual_characters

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
        if not has_right_to_left(text := self.reading.text or ""):
            return self._along(words)
        starts = [match.start() for match in re.finditer(r"\S+", text)]
        shown = [
            bisect(starts, at) - 1 for at, char in visual_characters(text) if not char.isspace()
        ]
        order = list(dict.fromkeys(shown))
        found = dict(zip(order, self._along([words[at] for at in order]), strict=True))
        return [found[at] for at in sorted(found)]

    def _along(self, words: Sequence[Word]) -> list[tuple[Word, Points]]:
        """They come as they stand on paper, from the left."""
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
    aside: Sequence[EditedLine] = ()
    arranged: float = 0.0
    spare: Sequence[ReadLine] = ()
    """Lines that an edit has replaced. `Work` describes the two fields above."""
    stored_ink: str = ""
    """If the pixels come from a folder's copy of the scan, the ink of the scan itself."""

    @classmethod
    def failed(cls, name: str, error: str) -> "Transcript":
        """Its pixels are a blank leaf, which keeps its place in a PDF."""
        return cls(name, np.full((297, 210), 255, np.uint8), [], error)

    @property
    def ink(self) -> str:
        """Stands for its pixels."""
        return self.stored_ink or ink_of(self.pixels)

    @property
    def work(self) -> Work:
        """Its lines and their edits."""
        return Work([EditedLine(x.line, x.edit) for x in self.lines], self.aside, self.arranged)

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


# A reading with a person's text in place of the model's, and its characters on the same ink.


_LEAST_ROOM = 0.2
"""Of a word's share of its line, by its length."""
_MOST_BACKWARD = 0.15
"""Of a line's width. Characters that jump back further stand in lines above each other."""


def retyped(reading: Reading, edit: Edit | None, picture: Picture | None) -> Reading:
    """A checked text is certain. Any other keeps the doubt of the reading that it replaces."""
    if edit is None or edit.text is None:
        return reading
    best = reading.hypotheses[0] if reading.hypotheses else None
    if best and best.text == edit.text and not edit.checked:
        return reading
    characters = tuple(Character(char=char) for char in edit.text)
    if picture:
        whole = picture.place(np.array([[0, 0, *picture.pixels.shape[1::-1]]]))[0].tolist()
        characters = _placed(edit.text, best.characters if best else (), tuple(whole))
    typed = Hypothesis(
        text=edit.text,
        score=0.0,
        confidence=1.0 if edit.checked else reading.confidence,
        characters=characters,
    )
    if best and best.words:
        typed = replace(typed, words=words_of(typed))
    rejected = reading.rejected and best is not None and not edit.checked
    return replace(reading, hypotheses=(typed,), rejected=rejected, proved=True, error=None)


def _placed(text: str, read: tuple[Character, ...], whole: Box) -> tuple[Character, ...]:
    """What was read rightly keeps its box, and the rest is spread over the ink in between."""
    known: dict[int, Box] = {}
    for start, place, size in Levenshtein.opcodes(
        [one.char for one in read], list(text)
    ).as_matching_blocks():
        # One letter in common may be chance.
        for n in range(size if size > 1 or len(text) == 1 else 0):
            if box := read[start + n].box:
                known[place + n] = box
    left, top, right, bottom = whole
    boxes = list(known.values())
    # Writing runs from the right in some scripts, and on a line that lies upside down.
    moves = np.diff([box[0] for box in boxes])
    step = -1 if np.sign(moves).sum() < 0 else 1
    if (step * moves < -_MOST_BACKWARD * (right - left)).any():
        known = {}
    start, end = (left, right)[::step]
    knots = {0: start, len(text): end}
    for place, box in known.items():
        knots[place], knots[place + 1] = box[::2][::step]
    edges = np.interp(range(len(text) + 1), sorted(knots), [knots[n] for n in sorted(knots)])
    words = np.array([word.span() for word in re.finditer(r"\S+", text)], int).reshape(-1, 2)
    room = abs(np.diff(edges[words])) / np.diff(words) * len(text)
    # A word that was squeezed to nothing would be lost to a search of the PDF.
    if (room < _LEAST_ROOM * (right - left)).any():
        known, edges = {}, np.linspace(start, end, len(text) + 1)
    lefts, rights = np.sort([edges[:-1], edges[1:]], axis=0).astype(int).tolist()
    spread = [(x, top, max(stop, x + 1), bottom) for x, stop in zip(lefts, rights, strict=True)]
    return tuple(Character(char=char, box=known.get(n, spread[n])) for n, char in enumerate(text))
