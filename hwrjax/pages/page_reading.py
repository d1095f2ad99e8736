"""One page, from its pixels to its lines in reading order."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Bool

from hwrjax.errors import HwrjaxError, warn
from hwrjax.formats.images import Pixels, Source
from hwrjax.grammar.definitions import is_backward
from hwrjax.image.band import shade_of
from hwrjax.line_finder.finder import find_lines, sources_along
from hwrjax.line_finder.lines import Line, covered_by, cut_strip
from hwrjax.line_finder.maps import LineFinder
from hwrjax.line_finder.order import from_the_right
from hwrjax.models.layers import InkKind
from hwrjax.pages.records import Earlier
from hwrjax.reading.reader import Reader
from hwrjax.reading.views import Prepared
from hwrjax.results import Reading, words_of
from hwrjax.review.corrections import Corrections
from hwrjax.review.edits import EditedLine, Work, place_of
from hwrjax.review.transcript import ReadLine, Transcript


class _StripReading(NamedTuple):
    """A line's reading, and what else `Prepared` says of it."""

    reading: Reading
    instead: InkKind | None = None
    remarks: tuple[str, ...] = ()
    is_turned: bool = False


def read_page(
    source: Source,
    reader: Reader,
    finder: LineFinder,
    earlier: Earlier | None = None,
    corrections: Corrections | None = None,
) -> Transcript:
    """Find the lines, read them, and put them in reading order.

    A page that was read `earlier` with the same settings keeps its readings, and one that a person
    has corrected keeps its lines under any.
    """
    if (name := source.name).lower().endswith(".xml"):
        raise HwrjaxError(f"{name}: has its lines already. Give its image, or drop --page.")
    picture, earlier = source.load(), earlier or Earlier()
    pixels, found, known = picture.pixels, list[Line](), dict[tuple, _StripReading]()
    if record := earlier.recall(pixels):
        work, known = record.work, {place_of(x): _StripReading(one) for x, one in record.known}
    elif not (work := earlier.work_on(name, pixels)):  # type: ignore[assignment]
        found, strips = _find_and_read_front(name, pixels, reader, finder)
        work, known = (
            Work(list(map(EditedLine, found))),
            dict(zip(map(place_of, found), strips, strict=True)),
        )
    before = [line for line, _ in (record.known if record else ())]

    work = corrections.mend(name, pixels, work) if corrections else work
    lines = list(work.lines)
    places = [place_of(one.line) for one in lines]
    sources = sources_along(name, pixels, [one.line for one in lines])
    # A line that a person drew is read too, which tells where the words that they typed lie.
    if new := {at: one for at, one in zip(places, sources, strict=True) if at not in known}:
        known.update(zip(new, _read_strips(reader, new.values()), strict=True))

    read = list(_with_writing(name, lines, sources, [known[at] for at in places]))
    # An order that was stored, or that a person gave, stays.
    is_as_found = places == list(map(place_of, found))
    ordered = _in_turned_order(read) if is_as_found else [one for one, _ in read]
    if is_as_found and is_backward([one.reading.text for one in ordered if one.reading.text]):
        ordered = _from_the_right(ordered)
    spare = [
        ReadLine(line, cut_strip(pixels, line), known[place].reading)
        for line in before
        if (place := place_of(line)) not in places
    ]
    return Transcript(
        name, pixels, ordered, None, picture.file_scale, work.aside, work.arranged, spare
    )


def _find_and_read_front(
    name: str, pixels: Pixels, reader: Reader, finder: LineFinder
) -> tuple[list[Line], list[_StripReading]]:
    """If the back of the sheet shows through, the front is read again without it."""

    def find_and_read(pixels: Pixels) -> tuple[list[Line], list[_StripReading]]:
        lines = find_lines(pixels, finder, name)
        return lines, _read_strips(reader, sources_along(name, pixels, lines) if lines else [])

    lines, strips = find_and_read(pixels)
    mirrored = np.array([one.instead == InkKind.MIRRORED for one in strips], bool)
    doubted = np.array([_is_doubted(one.reading) for one in strips], bool)
    if not (front := front_of(pixels, lines, mirrored, doubted)):
        return lines, strips
    front_lines, front_strips = find_and_read(front.pixels)
    # They stay in the list as mirrored lines, so that the user hears of them.
    for row in np.flatnonzero(front.ghosts):
        front_lines.append(lines[row])
        front_strips.append(strips[row]._replace(instead=InkKind.MIRRORED))
    return front_lines, front_strips


def _read_strips(reader: Reader, strips: Iterable[Source]) -> list[_StripReading]:
    """Their remarks wait until the lines have their final numbers."""
    return [
        _StripReading(
            reading, one.instead, one.remarks, bool(one.observation and one.observation.turns)
        )
        for reading, one in reader.stream(strips, warns=False, on_a_page=True)
    ]


def _is_doubted(reading: Reading) -> bool:
    """A character or two may be read with confidence from the strokes of a neighbour."""
    if len(reading.text or "") < 3:
        return True
    return bool(np.mean([word.confidence for word in words_of(reading.hypotheses[0])]) < 0.5)


def _with_writing(
    name: str, lines: list[EditedLine], sources: list[Source], strips: list[_StripReading]
) -> Iterator[tuple[ReadLine, bool]]:
    """The lines that hold writing, numbered anew, and whether each was turned to be read."""
    names, mirrored = (source.name for source in sources), 0
    for (line, edit), source, strip in zip(lines, sources, strips, strict=True):
        if not edit and strip.instead in (InkKind.RULES, InkKind.MIRRORED):
            mirrored += strip.instead == InkKind.MIRRORED
            continue
        reading = replace(strip.reading, input=next(names))
        Prepared(reading.input, remarks=strip.remarks).warn()
        yield ReadLine(line, source.load(), reading, edit), strip.is_turned
    if mirrored:
        warn(f"{name}: left out mirrored writing, as if from the back, in {mirrored} of its lines.")


def _in_turned_order(read: list[tuple[ReadLine, bool]]) -> list[ReadLine]:
    """The finder cannot tell which way up some hands lie, but the reader then turns each line."""
    ordered = []
    for is_turned, group in groupby(read, itemgetter(1)):
        run = [one for one, _ in group]
        ordered += run[::-1] if is_turned else run
    return [
        one._replace(
            line=one.line._replace(region=place.line.region),
            reading=replace(one.reading, input=place.reading.input),
        )
        for one, (place, _) in zip(ordered, read, strict=True)
    ]


def _from_the_right(read: list[ReadLine]) -> list[ReadLine]:
    """Only the reading tells that a page's columns and rows run so."""
    return [
        read[at]._replace(
            line=read[at].line._replace(region=region),
            reading=replace(read[at].reading, input=place.reading.input),
        )
        for (at, region), place in zip(from_the_right([x.line for x in read]), read, strict=True)
    ]


# Take the writing on the back of a sheet out of its page, once a first reading has noticed it.


_FAINT = 0.45
"""Against the contrast of the page's dark lines."""
_OVERLAP, _FEWEST_OVERLAPPING = 0.3, 3
_HEADROOM = 1.6
"""A faint line's darkest spots against its usual contrast."""


class Front(NamedTuple):
    """A page without what showed through, and which of its earlier lines that was."""

    pixels: Pixels
    ghosts: Bool[np.ndarray, " lines"]


def front_of(
    pixels: Pixels,
    lines: list[Line],
    mirrored: Bool[np.ndarray, " lines"],
    doubted: Bool[np.ndarray, " lines"],
) -> Front | None:
    """None unless some faint lines are mirrored, or several lie across dark ones and read badly.

    A faint line that reads well is pencil, and stays.
    """
    if mirrored.all() or not (mirrored.any() or doubted.sum() >= _FEWEST_OVERLAPPING):
        return None
    window = max(9, int(np.median([line.height for line in lines]) / 2))
    shade = (255 * shade_of(pixels, window)).astype(np.uint8)
    contrasts = np.array([_contrast(shade, line) for line in lines])
    dark = np.percentile(contrasts[~mirrored], 80)
    faint = contrasts < _FAINT * dark
    ghosts = faint & (mirrored | doubted)
    if not (ghosts & mirrored).any():
        under = covered_by(_some(lines, ~faint), shade.shape).view(np.uint8)
        for row in np.flatnonzero(ghosts):
            ghosts[row] = cut_strip(under, lines[row]).pixels.mean() > _OVERLAP
        if ghosts.sum() < _FEWEST_OVERLAPPING:
            return None
    darker = shade > min(_HEADROOM * np.median(contrasts[ghosts]), _FAINT * dark)
    kept = cv2.dilate(darker.view(np.uint8), np.ones((3, 3), np.uint8)) > 0
    kept |= covered_by(_some(lines, faint & ~ghosts), shade.shape)
    front = cv2.morphologyEx(pixels, cv2.MORPH_CLOSE, np.ones((window, window), np.uint8))
    front[kept] = pixels[kept]
    return Front(front, ghosts)


def _contrast(shade: Pixels, line: Line) -> float:
    """Of the small letters. A neighbour's strokes cross them here and there, and do not count."""
    body = cut_strip(shade, line._replace(ascent=0.4 * line.ascent, descent=0)).pixels
    darkest = body.max(0)
    inked = darkest[darkest > 0.15 * darkest.max()]
    return float(np.median(inked)) if inked.size else 0.0


def _some(lines: list[Line], chosen: Bool[np.ndarray, " lines"]) -> list[Line]:
    return [lines[row] for row in np.flatnonzero(chosen)]
