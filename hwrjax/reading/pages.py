"""Read a stream of whole pages in constant memory."""

import hashlib
import os
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import jax
import numpy as np

from hwrjax.errors import HwrjaxError
from hwrjax.grammar.kinds import Grammar
from hwrjax.io import layout
from hwrjax.io.models import STORED_NAMES, load_model
from hwrjax.io.page_truth import page_source, true_lines
from hwrjax.io.sources import ImageLike, Source, sources_of
from hwrjax.limits import DEFAULT_TOP
from hwrjax.model import Model
from hwrjax.output.page_folder import PageFolder
from hwrjax.output.report import Report
from hwrjax.page.finder import find_lines
from hwrjax.page.scoring import score_page
from hwrjax.page.sources import sources_along
from hwrjax.page.transcript import Page, ReadLine, Transcript
from hwrjax.reading.reader import Reader

_BLANK_LEAF = np.full((297, 210), 255, np.uint8)


def read_pages(
    images: ImageLike | Iterable[ImageLike],
    model: Model | None = None,
    lexicon: Grammar = None,
    *,
    top: int = DEFAULT_TOP,
    max_error: float | None = None,
) -> Iterator[Page]:
    """Find and read the lines of pages, one page at a time. The arguments are those of `read`.

    A bad page has an `error`, and the rest go on.
    """
    reader = Reader(load_model() if model is None else model, lexicon, top=top, max_error=max_error)
    return (page.result() for page in stream_pages(reader, sources_of(images)))


def transcribe(
    images: ImageLike | Iterable[ImageLike],
    model: Model | None = None,
    lexicon: Grammar = None,
    *,
    out: str | os.PathLike[str] | None = None,
    report: str | os.PathLike[str] | None = None,
    top: int = DEFAULT_TOP,
    max_error: float | None = None,
) -> list[Page]:
    """Read pages into files. Returns each page's text or error, without its lines.

    Args:
        out: A folder for text, PAGE XML, ALTO and searchable PDF. Pages that an earlier call has
            left there are not read again.
        report: An HTML file on which to correct the text.
    """
    model = load_model() if model is None else model
    reader, review = Reader(model, lexicon, top=top, max_error=max_error), Report()
    if out is not None:
        given = images if isinstance(images, list | tuple) else [images]
        check_apart(Path(out), [Path(one) for one in given if isinstance(one, str | os.PathLike)])
    folder = None if out is None else open_folder(Path(out), model, lexicon, top, max_error)
    pages = stream_pages(reader, sources_of(images), folder, review if report else None)
    results = [Page(input=page.name, text=page.text, error=page.error) for page in pages]
    if report:
        review.write(Path(report))
    return results


def stream_pages(
    reader: Reader,
    pages: Iterable[Source],
    folder: PageFolder | None = None,
    report: Report | None = None,
) -> Iterator[Transcript]:
    """Each page, once it is in the folder and in the report."""
    with folder or ExitStack():
        for source in pages:
            page = _read_page(reader, source, folder)
            if folder:
                folder.add(page)
            if report:
                report.add_page(page)
            yield page


def score_pages(
    reader: Reader, pages: Iterable[layout.Page]
) -> Iterator[tuple[Transcript, Counter[str]]]:
    """Each page as read from its image alone, and its counts. A bad one's lines are all missed."""
    for truth in pages:
        page = _read_page(reader, page_source(truth), None)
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


def _read_page(reader: Reader, source: Source, folder: PageFolder | None) -> Transcript:
    name = source.name
    try:
        if name.lower().endswith(".xml"):
            raise HwrjaxError(f"{name}: has its lines already. Give its image, or drop --page.")
        pixels = source.load().pixels
        if folder and (earlier := folder.recall(name, pixels)):
            return earlier
        lines = find_lines(pixels, name)
    except HwrjaxError as error:
        return Transcript(name, _BLANK_LEAF, [], str(error))
    strips = sources_along(name, pixels, lines)
    read = [
        ReadLine(line, prepared.picture or strip.load(), reading)
        for line, strip, (reading, prepared) in zip(
            lines, strips, reader.stream(strips), strict=True
        )
    ]
    return Transcript(name, pixels, read)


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
        yield from _contents(
            [(STORED_NAMES.get(k, k), v) for k, v in vars(value).items() if k not in skipped]
        )
    else:
        yield ascii(value).encode()
