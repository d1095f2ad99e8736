"""Read a stream of whole pages in constant memory."""

import hashlib
import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from hwrjax.errors import HwrjaxError, faults_of
from hwrjax.formats import layout
from hwrjax.formats.images import ImageLike, Source, sources_of
from hwrjax.grammar.definitions import Grammar
from hwrjax.grammar.llama import CausalModel
from hwrjax.limits import DEFAULT_TOP
from hwrjax.line_finder.maps import LineFinder, line_finder
from hwrjax.models.model import Model
from hwrjax.models.model_files import STORED_NAMES, load_model, stored_fields
from hwrjax.pages.folder import SCANS, PageFiles, PageFolder, PageSource, files_of
from hwrjax.pages.page_reading import read_page
from hwrjax.pages.records import Earlier, parsed, record_of
from hwrjax.pages.scoring import page_source, score_page, true_lines
from hwrjax.reading.reader import Reader
from hwrjax.rescoring.calibrator import Subject
from hwrjax.review.corrections import Corrections
from hwrjax.review.report import Report, ReviewSheet, page_sheet, reporting
from hwrjax.review.transcript import Page, Transcript
from hwrjax.runtime.jobs import Job, map_job, may_look_ahead
from hwrjax.runtime.workers import detached

_ADDED = {
    "variants": (),
    "causal": None,
    "front_end": 1,
    "pattern_confidence": None,
    "of_characters": False,
    "prove": False,
    "letters": None,
    "bounds": None,
} | dict.fromkeys(name for name in Subject if name.startswith("word"))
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
    edits, model = Corrections(corrections), load_model() if model is None else model
    return stream_pages(
        Reader(model, lexicon, top=top, max_error=max_error),
        sources_of(images),
        corrections=edits,
        scheduler=scheduler,
        processes=may_look_ahead(images),
    )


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
    reader, folder = Reader(model, lexicon, top=top, max_error=max_error), None
    with ExitStack() as outputs:
        if out is not None:
            given = images if isinstance(images, list | tuple) else [images]
            check_apart(Path(out), [Path(x) for x in given if isinstance(x, str | os.PathLike)])
            folder = outputs.enter_context(open_folder(Path(out), model, lexicon, top, max_error))
        pages = stream_pages(
            reader,
            sources_of(images),
            folder,
            outputs.enter_context(reporting(report)),
            edits,
            scheduler=scheduler,
            processes=may_look_ahead(images),
        )
        return [replace(page, lines=()) for page in pages]


class _Outputs(NamedTuple):
    """All that comes of a page, so that the command has only to write it.

    Attributes:
        record: Its lines and readings, to which the command can apply corrections.
    """

    page: Page
    files: PageFiles | None
    sheet: ReviewSheet | None
    record: bytes = b""


@dataclass
class _PageJob(Job[_Outputs]):
    """Workers get the finder too, so they download nothing."""

    reader: Reader
    finder: LineFinder
    wants_files: bool
    wants_sheet: bool
    wants_record: bool

    def __post_init__(self) -> None:
        self.is_journalled = not self.wants_files

    def start(self) -> Callable[[Iterable[Any]], Iterator[_Outputs]]:
        self.reader.ready()
        return partial(map, self.run)

    def run(
        self, source: PageSource, read: Earlier | None = None, edits: Corrections | None = None
    ) -> _Outputs:
        """`read` takes the place of what the folder knows of the page."""
        try:
            with faults_of(source.name):
                own = Source(source.name, source.load)
                page = read_page(own, self.reader, self.finder, read or source.earlier, edits)
                return self._outputs(source, page)
        except HwrjaxError as error:
            return self.failed(source, str(error))

    def failed(self, source: Any, error: str) -> _Outputs:
        return self._outputs(source, Transcript.failed(source.name, error))

    def _outputs(self, source: PageSource, page: Transcript) -> _Outputs:
        files = files_of(page, source) if self.wants_files else None
        outputs = _Outputs(
            page.corrected().result(), files, page_sheet(page) if self.wants_sheet else None
        )
        if page.error or not self.wants_record:
            return outputs
        return outputs._replace(record=record_of(page, Earlier().key(page.pixels)))


def stream_pages(
    reader: Reader,
    pages: Iterable[Source],
    folder: PageFolder | None = None,
    report: Report | None = None,
    corrections: Corrections | None = None,
    *,
    scheduler: str | None = None,
    processes: bool = True,
) -> Iterator[Page]:
    """Each page as corrected, once it is in the folder and in the report. See `map_job`."""
    edits = corrections or Corrections(None)
    edits.store = folder.store if folder else None
    has_edits = edits.has_rows or bool(folder and folder.store.folder.exists())
    job = _PageJob(reader, line_finder(), folder is not None, report is not None, has_edits)
    sources = (folder.source(one) if folder else PageSource(*one) for one in map(detached, pages))
    results = map_job(job, sources, scheduler=scheduler, processes=processes)

    def written() -> Iterator[Page]:
        with closing(results):
            for source, outputs in results:
                assert outputs
                # A row may serve only one page, so corrections are applied here, in order.
                record = parsed(outputs.record, with_characters=False)
                if outputs.record and edits.may_concern(source.name, record.ink, record.work):
                    outputs = job.run(source, Earlier(records=(outputs.record,)), edits)
                if folder and outputs.files:
                    folder.add(outputs.files)
                if report and outputs.sheet:
                    report.add_sheet(outputs.sheet)
                yield outputs.page
        edits.finish()

    return written()


def score_pages(
    reader: Reader, pages: Iterable[layout.LayoutPage]
) -> Iterator[tuple[Transcript, Counter[str]]]:
    """Each page as read from its image alone, and its counts. A bad one's lines are all missed."""
    for truth in pages:
        source = page_source(truth)
        try:
            with faults_of(source.name):
                page = read_page(source, reader, line_finder())
        except HwrjaxError as error:
            page = Transcript.failed(source.name, str(error))
        counts = score_page(page.lines, true_lines(truth, scaled=page.error is None))
        yield page, counts + Counter(unreadable=int(page.error is not None))


def open_folder(out: Path, *settings: Any) -> PageFolder:
    """`settings` are the model, the grammar and the options that change a reading."""
    return PageFolder(out, settings_key(*settings))


def settings_key(*settings: Any) -> str:
    """Stands for them."""
    digest = hashlib.sha256()
    for part in _contents(settings):
        digest.update(part)
    digest.update(b"small line finder" * line_finder().is_small)
    return digest.hexdigest()


def check_apart(out: Path, inputs: Iterable[Path]) -> None:
    """Results must neither replace the scans nor be taken for more of them."""
    folder = Path(os.path.realpath(out))
    for path in inputs:
        real = Path(os.path.realpath(path))
        if real.is_relative_to(folder / SCANS):
            continue
        if folder.is_relative_to(real) or real.is_relative_to(folder):
            raise HwrjaxError(f"{out}: overlaps the input {path}. Name a folder beside it.")


def _contents(value: Any) -> Iterator[bytes]:
    """All that a value holds, but for its name and for what is derived from the rest."""
    if isinstance(value, np.ndarray | jax.Array):
        yield np.asarray(value).tobytes()
    elif isinstance(value, list | tuple):
        for part in value:
            yield from _contents(part)
    elif isinstance(value, CausalModel):
        yield value.digest.encode()
    elif isinstance(value, dict):
        yield from _contents(list(value.items()))
    elif hasattr(value, "__dict__"):
        yield STORED_NAMES.get(kind := type(value).__name__, kind).encode()
        skipped = ("name", "compiled", "expression", "network", "has_counts", "is_language")
        fields = [(k, v) for k, v in stored_fields(value).items() if k not in skipped]
        yield from _contents([(k, v) for k, v in fields if not _is_as_before(k, v)])
    else:
        yield ascii(value).encode()


def _is_as_before(name: str, value: Any) -> bool:
    return name in _ADDED and type(value) is type(_ADDED[name]) and value == _ADDED[name]
