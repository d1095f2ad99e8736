"""Read a stream of whole pages in constant memory."""

import hashlib
import os
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import jax
import numpy as np

from hwrjax.core.limits import DEFAULT_TOP
from hwrjax.errors import HwrjaxError, fault_in
from hwrjax.grammar.kinds import Grammar
from hwrjax.io.images.sources import ImageLike, Source, sources_of
from hwrjax.io.storage.models import STORED_NAMES, load_model
from hwrjax.io.truth import layout
from hwrjax.io.truth.page_truth import page_source, true_lines
from hwrjax.models.model import Model
from hwrjax.output.page_folder import LONGEST_JPEG, PageFolder
from hwrjax.output.report import Report, reporting
from hwrjax.page.line_finders import line_finder
from hwrjax.page.scoring import score_page
from hwrjax.page.transcript import Page, Transcript
from hwrjax.pipeline.reading.corrections import Corrections
from hwrjax.pipeline.reading.jobs import (
    PageJob,
    ReaderSettings,
    find_and_read,
    may_look_ahead,
)
from hwrjax.pipeline.reading.reader import Reader
from hwrjax.pipeline.reading.transcripts import loaded_once, transcript_of
from hwrjax.runtime.jobs import spread

_ADDED = {
    "front_end": 1,
    "pattern_confidence": None,
    "of_characters": False,
    "prove": False,
    "letters": None,
}
"""Fields that came later, with the values under which a folder's key must stay as it was."""


def read_pages(
    images: ImageLike | Iterable[ImageLike],
    model: Model | None = None,
    lexicon: Grammar = None,
    *,
    top: int = DEFAULT_TOP,
    max_error: float | None = None,
    corrections: str | os.PathLike[str] | None = None,
    scheduler: str | None = None,
) -> Iterator[Page]:
    """Find and read the lines of pages, one page at a time. The arguments are those of `read`.

    A bad page has an `error`, and the rest go on. A folder, a file or a list of many pages is
    spread over the cores, or over the workers of a Dask `scheduler`.
    """
    pages = stream_pages(
        ReaderSettings(load_model() if model is None else model, lexicon, top, max_error),
        sources_of(images),
        corrections=Corrections(corrections),
        scheduler=scheduler,
        processes=may_look_ahead(images),
    )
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
    scheduler: str | None = None,
) -> list[Page]:
    """Read pages into files. Returns each page's text or error, without its lines.

    Args:
        out: A folder for text, PAGE XML, ALTO and searchable PDF. Pages that an earlier call has
            left there are not read again.
        report: An HTML file on which to correct the text.
        corrections: What that page exported. `out` remembers it for later calls.
        scheduler: The address of a Dask scheduler, whose workers read the pages.
    """
    edits = Corrections(corrections)
    model = load_model() if model is None else model
    settings, folder = ReaderSettings(model, lexicon, top, max_error), None
    with ExitStack() as outputs:
        if out is not None:
            given = images if isinstance(images, list | tuple) else [images]
            check_apart(Path(out), [Path(x) for x in given if isinstance(x, str | os.PathLike)])
            folder = outputs.enter_context(open_folder(Path(out), model, lexicon, top, max_error))
        pages = stream_pages(
            settings,
            sources_of(images),
            folder,
            outputs.enter_context(reporting(report)),
            edits,
            scheduler=scheduler,
            processes=may_look_ahead(images),
        )
        return [Page(input=page.name, text=page.text, error=page.error) for page in pages]


def stream_pages(
    settings: ReaderSettings,
    pages: Iterable[Source],
    folder: PageFolder | None = None,
    report: Report | None = None,
    corrections: Corrections | None = None,
    *,
    scheduler: str | None = None,
    processes: bool = True,
) -> Iterator[Transcript]:
    """Each page as corrected, once it is in the folder and in the report. See `spread`."""
    job, done = PageJob(settings), folder.has_lines if folder else None
    found = spread(
        job, map(loaded_once, pages), scheduler=scheduler, processes=processes, done=done
    )

    def kept(page: Transcript) -> Transcript:
        if folder and max(page.size) > LONGEST_JPEG:
            error = f"{page.name}: is too long for a JPEG file. Cut it up."
            page = Transcript.failed(page.name, error)
        if folder:
            folder.add(page)
        if report:
            report.add_page(page)
        return page.corrected()

    def written() -> Iterator[Transcript]:
        with closing(found):
            for source, own in found:
                try:
                    page = kept(
                        transcript_of(source, own, lambda: settings.reader, folder, corrections)
                    )
                except (HwrjaxError, Warning, OSError):
                    raise
                except Exception as error:
                    page = kept(Transcript.failed(source.name, fault_in(source.name, error)))
                yield page
        if corrections:
            corrections.finish()

    return written()


def score_pages(
    reader: Reader, pages: Iterable[layout.Page]
) -> Iterator[tuple[Transcript, Counter[str]]]:
    """Each page as read from its image alone, and its counts. A bad one's lines are all missed."""
    for truth in pages:
        source = loaded_once(page_source(truth))
        page = transcript_of(source, find_and_read(reader, line_finder(), source), lambda: reader)
        counts = score_page(page.lines, true_lines(truth, scaled=page.error is None))
        yield page, counts + Counter(unreadable=int(page.error is not None))


def open_folder(out: Path, *settings: Any) -> PageFolder:
    """`settings` are the model, the grammar and the options that change a reading."""
    digest = hashlib.sha256()
    for part in _contents(settings):
        digest.update(part)
    digest.update(b"small line finder" * line_finder().is_small)
    return PageFolder(out, digest.hexdigest())


def check_apart(out: Path, inputs: Iterable[Path]) -> None:
    """Results must neither replace the scans nor be taken for more of them."""
    folder = Path(os.path.realpath(out))
    for path in inputs:
        real = Path(os.path.realpath(path))
        if folder.is_relative_to(real) or real.is_relative_to(folder):
            raise HwrjaxError(f"{out}: overlaps the input {path}. Name a folder beside it.")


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
        skipped = ("name", "compiled", "expression", "network", "has_counts", "is_language")
        fields = [(STORED_NAMES.get(k, k), v) for k, v in vars(value).items() if k not in skipped]
        yield from _contents([(k, v) for k, v in fields if k not in _ADDED or v != _ADDED[k]])
    else:
        yield ascii(value).encode()
