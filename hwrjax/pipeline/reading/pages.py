"""Read a stream of whole pages in constant memory."""

import hashlib
import os
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import Any

import jax
import numpy as np

from hwrjax.core.limits import DEFAULT_TOP
from hwrjax.errors import HwrjaxError, warn
from hwrjax.grammar.kinds import Grammar
from hwrjax.io.images.sources import ImageLike, Source, sources_of
from hwrjax.io.storage.models import STORED_NAMES, load_model
from hwrjax.io.truth import layout
from hwrjax.io.truth.page_truth import page_source, true_lines
from hwrjax.models.lines.ink_kinds import InkKind
from hwrjax.models.model import Model
from hwrjax.output.page_folder import PageFolder
from hwrjax.output.report import Report
from hwrjax.page.edits import EditedLine, place_of
from hwrjax.page.finder import find_lines
from hwrjax.page.scoring import score_page
from hwrjax.page.sources import sources_along
from hwrjax.page.transcript import Page, ReadLine, Transcript
from hwrjax.pipeline.reading.corrections import Corrections
from hwrjax.pipeline.reading.reader import Reader

_ADDED = {"front_end": 1, "pattern_confidence": None, "of_characters": False}
"""Fields that came later, with the values under which a folder's key must stay as it was."""
_BLANK_LEAF = np.full((297, 210), 255, np.uint8)


def read_pages(
    images: ImageLike | Iterable[ImageLike],
    model: Model | None = None,
    lexicon: Grammar = None,
    *,
    top: int = DEFAULT_TOP,
    max_error: float | None = None,
    corrections: str | os.PathLike[str] | None = None,
) -> Iterator[Page]:
    """Find and read the lines of pages, one page at a time. The arguments are those of `read`.

    A bad page has an `error`, and the rest go on.
    """
    reader = Reader(load_model() if model is None else model, lexicon, top=top, max_error=max_error)
    pages = stream_pages(reader, sources_of(images), corrections=Corrections(corrections))
    return (page.result() for page in pages)


def transcribe(
    images: ImageLike | Iterable[ImageLike],
    model: Model | None = None,
    lexicon: Grammar = None,
    *,
    out: str | os.PathLike[str] | None = None,
    report: str | os.PathLike[str] | None = None,
    top: int = DEFAULT_TOP,
    max_error: float | None = None,
    corrections: str | os.PathLike[str] | None = None,
) -> list[Page]:
    """Read pages into files. Returns each page's text or error, without its lines.

    Args:
        out: A folder for text, PAGE XML, ALTO and searchable PDF. Pages that an earlier call has
            left there are not read again.
        report: An HTML file on which to correct the text.
        corrections: What that page exported. `out` remembers it for later calls.
    """
    edits = Corrections(corrections)
    model = load_model() if model is None else model
    reader, review = Reader(model, lexicon, top=top, max_error=max_error), Report()
    if out is not None:
        given = images if isinstance(images, list | tuple) else [images]
        check_apart(Path(out), [Path(one) for one in given if isinstance(one, str | os.PathLike)])
    folder = None if out is None else open_folder(Path(out), model, lexicon, top, max_error)
    pages = stream_pages(reader, sources_of(images), folder, review if report else None, edits)
    results = [Page(input=page.name, text=page.text, error=page.error) for page in pages]
    if report:
        review.write(Path(report))
    return results


def stream_pages(
    reader: Reader,
    pages: Iterable[Source],
    folder: PageFolder | None = None,
    report: Report | None = None,
    corrections: Corrections | None = None,
) -> Iterator[Transcript]:
    """Each page as corrected, once it is in the folder and in the report."""
    with folder or ExitStack():
        for source in pages:
            page = _read_page(reader, source, folder, corrections)
            if folder:
                folder.add(page)
            if report:
                report.add_page(page)
            yield page.corrected()
    if corrections:
        corrections.finish()


def score_pages(
    reader: Reader, pages: Iterable[layout.Page]
) -> Iterator[tuple[Transcript, Counter[str]]]:
    """Each page as read from its image alone, and its counts. A bad one's lines are all missed."""
    for truth in pages:
        page = _read_page(reader, page_source(truth), None, None)
        counts = score_page(page.lines, true_lines(truth, scaled=page.error is None))
        yield page, counts + Counter(unreadable=int(page.error is not None))


def open_folder(out: Path, *settings: Any) -> PageFolder:
    """`settings` are the model, the grammar and the options that change a reading."""
    digest = hashlib.sha256()
    for part in _contents(settings):
        digest.update(part)
    return PageFolder(out, digest.hexdigest())


def check_apart(out: Path, inputs: Iterable[Path]) -> None:
    """Results must neither replace the scans nor be taken for more of them."""
    folder = Path(os.path.realpath(out))
    for path in inputs:
        real = Path(os.path.realpath(path))
        if folder.is_relative_to(real) or real.is_relative_to(folder):
            raise HwrjaxError(f"{out}: overlaps the input {path}. Name a folder beside it.")


def _read_page(
    reader: Reader, source: Source, folder: PageFolder | None, corrections: Corrections | None
) -> Transcript:
    name = source.name
    try:
        if name.lower().endswith(".xml"):
            raise HwrjaxError(f"{name}: has its lines already. Give its image, or drop --page.")
        picture, found = source.load(), []
        pixels = picture.pixels
        if earlier := folder.recall(name, pixels) if folder else None:
            lines = [EditedLine(one.line, one.edit) for one in earlier.lines]
        else:
            lines = folder.edited_lines(name, pixels) if folder else []
            found = [] if lines else find_lines(pixels, name)
            lines = lines or [EditedLine(line) for line in found]
    except HwrjaxError as error:
        return Transcript(name, _BLANK_LEAF, [], str(error))
    lines = corrections.mend(name, pixels, lines) if corrections else lines
    if earlier and not lines:
        return earlier
    known = {place_of(one.line): one for one in earlier.lines} if earlier else {}
    strips = sources_along(name, pixels, [one.line for one in lines])
    read = list(_read_lines(reader, name, lines, strips, known))
    # An order that was stored, or that a person gave, stays.
    as_found = [place_of(one.line) for one in lines] == list(map(place_of, found))
    ordered = _in_turned_order(read) if as_found else [one for one, _ in read]
    return Transcript(name, pixels, ordered, file_scale=picture.file_scale)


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


def _read_lines(
    reader: Reader,
    name: str,
    lines: list[EditedLine],
    strips: list[Source],
    known: dict[tuple[int, ...], ReadLine],
) -> Iterator[tuple[ReadLine, bool]]:
    """The lines that hold writing, numbered anew, and whether each was turned to be read.

    A line that a person drew is read too, which tells where the words that they typed lie.
    """
    recalled = [known.get(place_of(one.line)) for one in lines]
    unread = (strip for strip, old in zip(strips, recalled, strict=True) if not old)
    fresh, names = list(reader.stream(unread, warns=False)), (strip.name for strip in strips)
    mirrored = 0
    for (line, edit), strip, old in zip(lines, strips, recalled, strict=True):
        if old:
            yield ReadLine(line, old.strip, replace(old.reading, input=next(names)), edit), False
            continue
        reading, prepared = fresh.pop(0)
        if not edit and prepared.instead in (InkKind.RULES, InkKind.MIRRORED):
            mirrored += prepared.instead == InkKind.MIRRORED
            continue
        reading = replace(reading, input=next(names))
        prepared._replace(name=reading.input).warn()
        is_turned = bool(prepared.observation and prepared.observation.turns)
        yield ReadLine(line, prepared.picture or strip.load(), reading, edit), is_turned
    if mirrored:
        warn(f"{name}: left out mirrored writing, as if from the back, in {mirrored} of its lines.")


def _contents(value: Any) -> Iterator[bytes]:
    """All that a value holds, but for its name and for what is derived from the rest."""
    if isinstance(value, np.ndarray | jax.Array):
        yield np.asarray(value).tobytes()
    elif isinstance(value, list | tuple):
        for part in value:
            yield from _contents(part)
    elif isinstance(value, dict):
        yield from _contents(list(value.items()))
    elif hasattr(value, "__dict__"):
        yield STORED_NAMES.get(kind := type(value).__name__, kind).encode()
        skipped = ("name", "compiled", "expression", "network")
        fields = [(STORED_NAMES.get(k, k), v) for k, v in vars(value).items() if k not in skipped]
        yield from _contents([(k, v) for k, v in fields if k not in _ADDED or v != _ADDED[k]])
    else:
        yield ascii(value).encode()
