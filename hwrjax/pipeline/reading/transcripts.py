"""Put a page together from what was found on it, what was read earlier, and what was corrected."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import groupby
from operator import itemgetter
from typing import Any

from hwrjax.errors import HwrjaxError, warn
from hwrjax.io.images.sources import Picture, Source
from hwrjax.models.lines.ink_kinds import InkKind
from hwrjax.output.page_folder import PageFolder
from hwrjax.page.edits import EditedLine, place_of
from hwrjax.page.sources import sources_along
from hwrjax.page.transcript import ReadLine, Transcript
from hwrjax.pipeline.reading.corrections import Corrections
from hwrjax.pipeline.reading.jobs import FoundPage, LineResult, read_strips
from hwrjax.pipeline.reading.preparing import Prepared
from hwrjax.pipeline.reading.reader import Reader
from hwrjax.runtime.parcels import detached

Place = tuple[int, ...]


def transcript_of(
    source: Source,
    found: FoundPage | None,
    reader: Callable[[], Reader],
    folder: PageFolder | None = None,
    corrections: Corrections | None = None,
) -> Transcript:
    """`found` is None for a page whose lines the folder has. `reader` reads any that are new."""
    name, found = source.name, found or FoundPage()
    try:
        if found.error:
            raise HwrjaxError(found.error)
        picture = source.load()
        pixels = picture.pixels
        if earlier := folder.recall(name, pixels) if folder else None:
            lines = [EditedLine(one.line, one.edit) for one in earlier.lines]
        else:
            lines = folder.edited_lines(name, pixels) if folder else []
    except HwrjaxError as error:
        return Transcript.failed(name, str(error))
    if earlier or lines:
        found = FoundPage()
    lines = lines or [EditedLine(line) for line in found.lines]
    lines = corrections.mend(name, pixels, lines) if corrections else lines
    if earlier and not lines:
        return earlier
    places = [place_of(one.line) for one in lines]
    known: dict[Place, ReadLine | LineResult] = {}
    known.update((place_of(one.line), one) for one in (earlier.lines if earlier else ()))
    known.update(zip(map(place_of, found.lines), found.results, strict=True))
    strips = sources_along(name, pixels, [one.line for one in lines])
    # A line that a person drew is read too, which tells where the words that they typed lie.
    if new := {at: strip for at, strip in zip(places, strips, strict=True) if at not in known}:
        known.update(zip(new, read_strips(reader(), new.values()), strict=True))
    read = list(_with_writing(name, lines, strips, [known[at] for at in places]))
    # An order that was stored, or that a person gave, stays.
    as_found = places == list(map(place_of, found.lines))
    ordered = _in_turned_order(read) if as_found else [one for one, _ in read]
    return Transcript(name, pixels, ordered, file_scale=picture.file_scale)


def loaded_once(source: Source) -> Source:
    """The same page, whose pixels wait in this process until the next page is loaded."""
    return source._replace(load=_LoadOnce(detached(source).load))


class _LoadOnce:
    _last: tuple[Any, Picture] | None = None

    def __init__(self, load: Callable[[], Picture]) -> None:
        self._load = load

    def __call__(self) -> Picture:
        if (last := _LoadOnce._last) is None or last[0] is not self:
            _LoadOnce._last = last = self, self._load()
        return last[1]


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


def _with_writing(
    name: str,
    lines: list[EditedLine],
    strips: list[Source],
    results: list[ReadLine | LineResult],
) -> Iterator[tuple[ReadLine, bool]]:
    """The lines that hold writing, numbered anew, and whether each was turned to be read."""
    names, mirrored = (strip.name for strip in strips), 0
    for (line, edit), strip, own in zip(lines, strips, results, strict=True):
        if isinstance(own, ReadLine):
            yield ReadLine(line, own.strip, replace(own.reading, input=next(names)), edit), False
        elif not edit and own.instead in (InkKind.RULES, InkKind.MIRRORED):
            mirrored += own.instead == InkKind.MIRRORED
        else:
            reading = replace(own.reading, input=next(names))
            Prepared(reading.input, remarks=own.remarks).warn()
            yield ReadLine(line, strip.load(), reading, edit), own.is_turned
    if mirrored:
        warn(f"{name}: left out mirrored writing, as if from the back, in {mirrored} of its lines.")
