"""Give each row of the review page's export to the ink that it was made on."""

import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import cv2
import numpy as np
from jaxtyping import Float

from hwrjax.errors import HwrjaxError, warn
from hwrjax.formats.exports import Band, Correction, Edit, read_corrections
from hwrjax.formats.images import Picture, Pixels, from_data_url
from hwrjax.line_finder.finder import line_id
from hwrjax.line_finder.lines import Line, cut_strip
from hwrjax.results import Reading
from hwrjax.review.edits import EditedLine, Work, WorkStore, merged
from hwrjax.review.offline import InkNames, ink_of, line_drawing
from hwrjax.review.report import Report
from hwrjax.review.transcript import retyped

_CLEAR_LEAD = 0.04
"""Of likeness. A register repeats its words, so the likest line must stand out."""


class Corrections:
    """An export, for one batch. Call `finish` after that.

    A row goes by the digest of its pixels. Failing that, it goes by its file's name, and its
    picture must then show the same writing.

    Attributes:
        store: A folder's own corrections, to which those of the export are added.
    """

    def __init__(self, path: str | os.PathLike[str] | None) -> None:
        rows = [] if path is None else read_corrections(Path(path))
        self._path, self._ink_of, self.has_rows = path, InkNames(), bool(rows)
        self.store: WorkStore | None = None
        self._unused = {id(row): row for row in rows}
        self._by_ink, self._by_name, self._by_picture = (
            defaultdict[str | None, list[Correction]](list) for _ in range(3)
        )
        # Of two rows with one time, the later counts.
        for row in sorted(rows, key=lambda row: (row.edit.time, row.number), reverse=True):
            if row.is_cell:
                continue
            self._by_ink[row.ink].append(row)
            for name in {_file_name(row.name), _file_name(row.input)}:
                self._by_name[name].append(row)
            if row.image and not row.band:
                self._by_picture[row.image].append(row)
        self._by_likeness: list[Correction] = []
        # A second copy of an image has a number after its digest.
        self._inks = {row.ink.partition("-")[0] for row in rows if row.ink}

    def correct(
        self, reading: Reading, picture: Picture | None, report: Report | None = None
    ) -> Reading:
        """A word or a line that is an input by itself. The report gets it as it was read."""
        edit = self._edit_of(reading, picture)
        if report:
            report.add(reading, picture, edit=edit)
        return retyped(reading, edit, picture)

    def may_concern(self, name: str, ink: str, work: Work) -> bool:
        """Whether `mend` could change this page."""
        if (
            self.store
            and ink in self.store
            and merged(work, self.store[ink]).as_json() != work.as_json()
        ):
            return True
        return ink in self._inks or bool(self._named(name) or self._by_picture)

    def mend(self, name: str, pixels: Pixels, work: Work) -> Work:
        """A page's lines as the person left them."""
        ink = ink_of(pixels)
        work = merged(work, self.store[ink]) if self.store else work
        rows = self._by_ink.get(self._ink_of(ink)) or self._of_saved_again(name, pixels)
        self._use(row for row in rows if row.band)
        size = next((row.page_size for row in rows if row.page_size), None)
        scale = np.divide(pixels.shape[1::-1], size) if size else np.ones(2)
        edits = [EditedLine(_scaled(row.band, scale), row.edit) for row in rows if row.band]
        layouts = [
            Work(
                [EditedLine(_scaled(band, scale)) for band in row.page_bands],
                arranged=_last_edited(row, rows) if row.arranged is None else row.arranged,
            )
            for row in rows
            if row.page_bands is not None
        ]
        work = merged(work, *layouts, Work(aside=edits))
        others = self._without_outlines(name, pixels, [one.line for one in work.lines])
        work = merged(work, Work(aside=others))
        if self.store and (edits or others):
            self.store.add(ink, work)
        if work.strays:
            warn(
                f"{name}: {len(work.strays):,} corrections, such as {work.strays[0]!r}, lie under "
                "later ones on other lines. They are kept, but are in no output."
            )
        return work

    def finish(self) -> None:
        """Say what was guessed, and what was left over."""
        if self._by_likeness:
            warn(
                f"{self._path}: {_counted(self._by_likeness)} were made on other pixels, and went "
                "to writing that looks the same in a file of the same name. Check them."
            )
        if self._unused:
            warn(
                f"{self._path}: {_counted(list(self._unused.values()))} fit nothing that was read, "
                "and were left out. Give the images on which they were made, as at that time."
            )

    def _edit_of(self, reading: Reading, picture: Picture | None) -> Edit | None:
        if self._path is None:
            return None
        if picture is None:
            # What was typed for a file that cannot be read has no ink to go by.
            rows = [row for row in self._named(reading.input) if not row.image]
            self._use(rows)
            return rows[0].edit if rows else None
        rows = [
            row
            for row in self._by_ink.get(self._ink_of(ink_of(picture.pixels)), [])
            if not row.band
        ]
        if not rows:
            shown = line_drawing(reading, picture)["image"]
            rows = self._with_picture(shown, reading.input) or self._alike(shown, reading.input)
        self._use(rows)
        return rows[0].edit if rows else None

    def _alike(self, shown: str, name: str) -> list[Correction]:
        rows = [
            row
            for row in self._named(name)
            if _file_name(row.name) == _file_name(name)
            and _likenesses(row, [from_data_url(shown, name)])[0] > SAME_WRITING
        ]
        self._by_likeness += [row for row in rows if row.image]
        return rows

    def _of_saved_again(self, name: str, pixels: Pixels) -> list[Correction]:
        """The rows of a page that has been converted or resized since."""
        pages = defaultdict[str | None, list[Correction]](list)
        for row in self._named(name):
            pages[row.ink].append(row)
        for rows in pages.values():
            if stated := next((row.page_size for row in rows if row.page_size), None):
                scale = np.divide(pixels.shape[1::-1], stated)
                scores = [
                    _likenesses(row, [cut_strip(pixels, _scaled(row.band, scale)).pixels])[0]
                    for row in rows
                    if row.band and row.image
                ]
                if scores and np.median(scores) > SAME_WRITING:
                    self._by_likeness += rows
                    return rows
        return []

    def _without_outlines(self, name: str, pixels: Pixels, lines: list[Line]) -> list[EditedLine]:
        """The rows that have only a line's name, and perhaps its picture."""
        if not self._by_picture and all(row.band for row in self._named(name)):
            return []
        strips, found = [cut_strip(pixels, line) for line in lines], []
        for at, strip in enumerate(strips):
            shown = line_drawing(Reading(input=name), strip)["image"]
            found += [(row, at) for row in self._with_picture(shown, f"{name}#{line_id(at)}")]
        self._use(row for row, _ in found)
        for row in self._named(name):
            if not row.band and (place := _line_meant(row, strips)) is not None:
                found.append((row, place))
                self._use([row])
                self._by_likeness += [row] * bool(row.image)
        found.sort(key=lambda pair: -pair[0].number)
        return [EditedLine(lines[at], row.edit) for row, at in found]

    def _with_picture(self, shown: str, name: str) -> list[Correction]:
        """Of several copies of one picture, a row belongs to that with its own number."""
        rows = self._by_picture.get(shown, [])
        numbers = _file_name(name).partition("#")[2]
        return [row for row in rows if _file_name(row.name).partition("#")[2] == numbers]

    def _named(self, name: str) -> list[Correction]:
        """The rows left over that name this file, and not another one of its name."""
        rows = self._by_name.get(_file_name(name), [])
        return [row for row in rows if id(row) in self._unused and not _are_two(row.name, name)]

    def _use(self, rows: Iterable[Correction]) -> None:
        for row in rows:
            self._unused.pop(id(row), None)


def _line_meant(row: Correction, strips: list[Picture]) -> int | None:
    """The line of its number if the picture bears that out, or else one that is clearly likest."""
    scores = np.array([0.0, *_likenesses(row, [strip.pixels for strip in strips])])
    close = np.flatnonzero((scores > SAME_WRITING) & (scores > scores.max() - _CLEAR_LEAD))
    number = re.search(r"#l(\d+)$", row.name)
    if number and int(number[1]) in close:
        return int(number[1]) - 1
    return int(close[0]) - 1 if row.image and len(close) == 1 else None


def _likenesses(row: Correction, pictures: list[Pixels]) -> list[float]:
    """A row with no picture is taken at its word."""
    if not row.image:
        return [1.0] * len(pictures)
    with suppress(HwrjaxError):
        own = from_data_url(row.image, row.name)
        return [likeness(own, other) for other in pictures]
    return [0.0] * len(pictures)


def _scaled(band: Band, scale: Float[np.ndarray, " 2"]) -> Line:
    baseline, ascent, descent, region = band
    return Line(baseline * scale, ascent * float(scale[1]), descent * float(scale[1]), region)


def _last_edited(first: Correction, rows: list[Correction]) -> float:
    """In the export that begins with this row. Those of 0.3 do not say when lines were arranged."""
    starts = (row.number for row in rows if row.page_bands is not None)
    end = min((number for number in starts if number > first.number), default=np.inf)
    return max(row.edit.time for row in rows if first.number <= row.number < end)


def _file_name(name: str) -> str:
    """Without its folders and its suffix, as any system may have spelled it."""
    last = unicodedata.normalize("NFC", re.split(r"[/\\]", name)[-1]).casefold()
    return re.sub(r"\.\w+(?=#|$)", "", last)


def _are_two(*names: str) -> bool:
    """Whether both files exist, and are not the same."""
    first, second = (Path(re.sub(r"(#[^#./\\]*)+$", "", name)) for name in names)
    with suppress(OSError, ValueError):
        return not first.samefile(second)
    return False


def _counted(rows: list[Correction]) -> str:
    first = min(rows, key=lambda row: row.number)
    return f"{len(rows):,} of its rows, from line {first.number} ({first.name}) on,"


# Whether a picture shows the writing of a line, though it was cut and saved a little otherwise.


SAME_WRITING = 0.75
"""A line's own picture is more alike than this, and another line's in the same hand is less."""
_HEIGHT = 24
_PIECE = 3 * _HEIGHT


def likeness(picture: Pixels, line: Pixels) -> float:
    """The mean correlation of its pieces, each of which may lie a little off its place."""
    small = _strokes(picture, max(8, round(_HEIGHT * picture.shape[1] / len(picture))))
    width = small.shape[1]
    if not 0.6 < line.shape[1] / len(line) * _HEIGHT / width < 1.6:
        return 0.0
    reach = max(_HEIGHT // 2, width // 10)
    margins = (_HEIGHT // 4, _HEIGHT // 4), (reach, reach)
    around, start = np.pad(_strokes(line, width), margins, "median"), 0
    peaks, contrasts = [], []
    for piece in np.array_split(small, max(1, width // _PIECE), axis=1):
        window = around[:, start : start + piece.shape[1] + 2 * reach]
        start += piece.shape[1]
        if piece.std() > 0:
            peaks.append(cv2.matchTemplate(window, piece, cv2.TM_CCOEFF_NORMED).max())
            contrasts.append(piece.std())
    return float(np.average(peaks, weights=contrasts)) if peaks else 0.0


def _strokes(pixels: Pixels, width: int) -> np.ndarray:
    grey = np.atleast_3d(pixels).mean(2, dtype=np.float32)
    small = cv2.resize(grey, (width, _HEIGHT), interpolation=cv2.INTER_AREA)
    return cv2.GaussianBlur(small, (0, 0), 1)
