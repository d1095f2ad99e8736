"""One page, from its pixels to its lines in reading order."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from hwrjax.core.words import words_of
from hwrjax.errors import HwrjaxError, warn
from hwrjax.io.images.pixels import Pixels
from hwrjax.io.images.sources import Source
from hwrjax.models.lines.ink_kinds import InkKind
from hwrjax.output.page_folder import Earlier
from hwrjax.page.edits import EditedLine, place_of
from hwrjax.page.finder import find_lines
from hwrjax.page.line_finders import LineFinder
from hwrjax.page.lines import Line
from hwrjax.page.show_through import front_of
from hwrjax.page.sources import sources_along
from hwrjax.page.transcript import ReadLine, Transcript
from hwrjax.pipeline.reading.corrections import Corrections
from hwrjax.pipeline.reading.preparing import Prepared
from hwrjax.pipeline.reading.reader import Reader
from hwrjax.results import Reading


class _Strip(NamedTuple):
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
    pixels, found = picture.pixels, list[Line]()
    if record := earlier.recall(pixels):
        lines, strips = list(record.lines), list(map(_Strip, record.readings))
    elif lines := earlier.edited_lines(name, pixels):
        strips = []
    else:
        found, strips = _find_and_read_front(name, pixels, reader, finder)
        lines = [EditedLine(line) for line in found]
    known = dict(zip((place_of(one.line) for one in lines), strips, strict=False))

    if corrections:
        lines = corrections.mend(name, pixels, lines)
    places = [place_of(one.line) for one in lines]
    sources = sources_along(name, pixels, [one.line for one in lines])
    # A line that a person drew is read too, which tells where the words that they typed lie.
    if new := {at: one for at, one in zip(places, sources, strict=True) if at not in known}:
        known.update(zip(new, _read_strips(reader, new.values()), strict=True))

    read = list(_with_writing(name, lines, sources, [known[at] for at in places]))
    # An order that was stored, or that a person gave, stays.
    is_as_found = places == list(map(place_of, found))
    ordered = _in_turned_order(read) if is_as_found else [one for one, _ in read]
    return Transcript(name, pixels, ordered, file_scale=picture.file_scale)


def _find_and_read_front(
    name: str, pixels: Pixels, reader: Reader, finder: LineFinder
) -> tuple[list[Line], list[_Strip]]:
    """If the back of the sheet shows through, the front is read again without it."""

    def find_and_read(pixels: Pixels) -> tuple[list[Line], list[_Strip]]:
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


def _read_strips(reader: Reader, strips: Iterable[Source]) -> list[_Strip]:
    """Their remarks wait until the lines have their final numbers."""
    return [
        _Strip(reading, one.instead, one.remarks, bool(one.observation and one.observation.turns))
        for reading, one in reader.stream(strips, warns=False)
    ]


def _is_doubted(reading: Reading) -> bool:
    """A character or two may be read with confidence from the strokes of a neighbour."""
    if len(reading.text or "") < 3:
        return True
    return bool(np.mean([word.confidence for word in words_of(reading.hypotheses[0])]) < 0.5)


def _with_writing(
    name: str, lines: list[EditedLine], sources: list[Source], strips: list[_Strip]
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
