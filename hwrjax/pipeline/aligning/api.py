"""`align`."""

import json
import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO

from hwrjax.core.progress import Track, no_progress
from hwrjax.errors import HwrjaxError, warn
from hwrjax.io.atomic import IN_LAST_OBJECT, Output
from hwrjax.io.images.sources import Picture, Source
from hwrjax.io.storage.models import load_model
from hwrjax.io.text_files import read_bytes
from hwrjax.io.truth.page_texts import pages_with_texts
from hwrjax.models.model import Model
from hwrjax.output.page_folder import PageFolder, files_of
from hwrjax.output.report import reporting
from hwrjax.page.transcript import Page
from hwrjax.pipeline.aligning.pages import AlignedPage, align_pages
from hwrjax.pipeline.reading.pages import check_apart, open_folder

File = str | os.PathLike[str]
_LINES = Output("a file of lines that align wrote", IN_LAST_OBJECT.holds)
_LINES_FILE, _LINES_SUFFIXES = "lines.jsonl", (".jsonl", ".ndjson", ".json")


def align(
    images: File | Iterable[File],
    out: File | None = None,
    *,
    text: File | None = None,
    model: Model | None = None,
    report: File | None = None,
    encoding: str | None = None,
    progress: Track = no_progress,
) -> list[Page]:
    """Lay the existing text of pages on their lines. A bad page has an `error`.

    Args:
        images: Files or folders of pages, with page.txt beside page.jpg.
        out: A .jsonl file for the kept lines, which `train` takes. Or a folder, which also gets
            text, PAGE XML, ALTO and searchable PDF.
        text: One text file for all the pages.
        model: From `load_model`. The default is the bundled neural model.
        report: An HTML file on which to check the lines.
        encoding: The code page of texts that are not Unicode.
        progress: Wraps the range of pages and a name, as `tqdm` does.

    Returns:
        The pages. A line that was not kept is `rejected`, and has a text only if its place is sure.
    """
    given = [images] if isinstance(images, str | os.PathLike) else list(images)
    if not all(isinstance(one, str | os.PathLike) for one in given):
        raise HwrjaxError("align finds a page's text by its name. Give the paths of the images.")
    files = [None if one is None else Path(one) for one in (out, text, report)]
    model = load_model() if model is None else model
    pages = stream_alignment(
        model, list(map(Path, given)), *files, encoding=encoding, track=progress
    )
    return [one.edition().result() for one in pages]


def stream_alignment(
    model: Model,
    inputs: list[Path],
    out: Path | None,
    text: Path | None,
    report: Path | None,
    *,
    encoding: str | None,
    track: Track,
) -> Iterator[AlignedPage]:
    """Each page, once it is in the files. A run that keeps no line leaves an earlier file alone."""
    pages = pages_with_texts(inputs, text)
    texts = sorted({page.text for page in pages if page.text})
    folder, lines = None, out
    with ExitStack() as outputs:
        if out and out.suffix.lower() not in _LINES_SUFFIXES:
            folder = outputs.enter_context(_open_folder(out, model, inputs, texts, encoding))
            lines = out / _LINES_FILE
            if lines.is_file() and not _LINES.is_untouched(lines):
                warn(f"{lines}: may have been edited, so it is kept. Delete it to get new lines.")
                lines = None
        outputs.enter_context(_LINES.claim(lines))
        review = outputs.enter_context(reporting(report))
        with suppress(_NothingKept), _LINES.write(lines) if lines else nullcontext() as file:
            for one in align_pages(model, pages, encoding, track):
                if folder:
                    _add(folder, one)
                if review:
                    review.add_page(one.page)
                if file:
                    file.writelines(f"{json.dumps(row)}\n".encode() for row in one.rows())
                yield one
            if file:
                _seal(file)


class _NothingKept(Exception):
    pass


def _seal(lines: BinaryIO) -> None:
    if not lines.tell():
        raise _NothingKept
    lines.truncate(lines.tell() - len(b"}\n"))
    IN_LAST_OBJECT.close(lines)


def _open_folder(
    out: Path, model: Model, inputs: list[Path], texts: list[Path], encoding: str | None
) -> PageFolder:
    if out.suffix[1:].isalpha() and not out.is_dir():
        raise HwrjaxError(f"{out}: is neither a .jsonl file nor a folder. Name one of those.")
    check_apart(out, [*inputs, *texts])
    contents = [read_bytes(path) for path in texts if path.is_file()]
    return open_folder(out, model, "align", contents, encoding)


def _add(folder: PageFolder, one: AlignedPage) -> None:
    page = one.edition()
    source = folder.source(Source(page.name, partial(Picture, page.pixels)))
    if not page.error and source.earlier and source.earlier.edited_lines(page.name, page.pixels):
        raise HwrjaxError(
            f"{page.name}: has corrections in that folder, which would be lost. Name a new one."
        )
    if files := files_of(page, source):
        folder.add(files)
