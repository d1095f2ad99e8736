"""Read a stream of filled forms in constant memory, with their review page and its corrections."""

import hashlib
import os
from collections import defaultdict, deque
from collections.abc import Generator, Iterable
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np

from hwrjax.errors import HwrjaxError, warn
from hwrjax.formats.exports import Correction, read_corrections
from hwrjax.formats.images import ImageLike, Pixels, Source, sources_of
from hwrjax.formats.layout import Points
from hwrjax.forms.copies import records_of
from hwrjax.forms.form import TICKED, FilledPage, Form, ReadCell, Record
from hwrjax.forms.form_file import load_form
from hwrjax.forms.form_reader import FormReader
from hwrjax.forms.form_truth import as_stored
from hwrjax.forms.spreadsheet import OutFile, sure_above
from hwrjax.line_finder.lines import Line, cut_strip
from hwrjax.models.model import Model
from hwrjax.models.model_files import load_model
from hwrjax.review.edits import EditedLine, Work, WorkStore, placed
from hwrjax.review.offline import ink_of, scan_url
from hwrjax.review.report import (
    ALTERNATIVES,
    Report,
    ReviewSheet,
    failed_sheet,
    reporting,
    sheet_of,
)
from hwrjax.runtime.jobs import map_job, may_look_ahead
from hwrjax.storage.outputs import real_path

PathLike = str | os.PathLike[str]
_JOURNAL_FORMAT = 2


def extract(
    images: ImageLike | Iterable[ImageLike],
    form: PathLike,
    model: Model | None = None,
    *,
    out: PathLike | None = None,
    report: PathLike | None = None,
    max_error: float | None = None,
    corrections: PathLike | None = None,
    scheduler: str | None = None,
) -> list[Record]:
    """Read filled copies of a form. A bad page gives a record with an `error`, and the rest go on.

    Args:
        images: One or several of: a file, a folder, a Pillow image, an array.
        form: The form file.
        model: From `load_model`. Without one, the default model reads.
        out: An xlsx, CSV or JSON file. Pages that an earlier call has put there stay, and are not
            read again.
        report: An HTML file on which to correct the cells.
        max_error: Reject doubtful cells, so that about this share of the rest is wrong.
        corrections: What that page exported. `out` remembers it for later calls.
        scheduler: The address of a Dask scheduler, whose workers are to share the pages.
    """
    loaded = load_form(form)
    model = load_model() if model is None else model
    out, report, corrections = (None if x is None else Path(x) for x in (out, report, corrections))
    job = FormReader(model, loaded, max_error)
    pages = stream_forms(job, images, out, report, corrections, scheduler)
    with closing(pages):
        return list(records_of(pages, loaded))


def stream_forms(
    job: FormReader,
    images: ImageLike | Iterable[ImageLike],
    out: Path | None,
    report: Path | None,
    corrections: Path | None,
    scheduler: str | None,
    store: WorkStore | None = None,
) -> Generator[FilledPage, None, None]:
    """Each page as corrected, once it is in the file. Close it, or run it to its end."""
    if out and report and real_path(out) == real_path(report):
        raise HwrjaxError(f"{out}: is named for the report too. Give two files.")
    edits = CellCorrections(corrections, job.form)
    with ExitStack() as outputs:
        sure = sure_above(job.max_error)
        file = outputs.enter_context(OutFile(out, job.form, sure, _settings(job))) if out else None
        review = outputs.enter_context(reporting(report))
        pages = outputs.enter_context(closing(_read_pages(job, images, file, scheduler)))
        for source, read in pages:
            earlier = [file.work_on(read.ink)] if file else []
            page = edits.correct(read, *earlier, *([store[read.ink]] if store else []))
            if file:
                file.add(read, page.work)
            if review:
                add_to_report(review, page, source)
            for remark in page.remarks:
                warn(f"{page.name}: {remark}.")
            yield page
    edits.finish()


def _read_pages(
    job: FormReader,
    images: ImageLike | Iterable[ImageLike],
    file: OutFile | None,
    scheduler: str | None,
) -> Generator[tuple[Source, FilledPage], None, None]:
    recalled = deque[FilledPage]()

    def done(source: Source) -> bool:
        with suppress(HwrjaxError):
            if earlier and (page := earlier.recall(source.name, ink_of(source.load().pixels))):
                recalled.append(page)
                return True
        return False

    earlier, ahead = file if file and file.has_pages else None, may_look_ahead(images)
    options: dict[str, Any] = {"scheduler": scheduler, "processes": ahead, "done": file and done}
    with closing(map_job(job, sources_of(images), **options)) as results:
        for source, page in results:
            yield source, page or recalled.popleft()


def _settings(job: FormReader) -> str:
    digest = hashlib.sha256(ascii((_JOURNAL_FORMAT, job.max_error, job.model.alphabet)).encode())
    for array in (
        *(page.image for page in job.form.pages),
        *jax.tree.leaves((job.model, job.finder)),
    ):
        digest.update(np.asarray(array).tobytes())
    for path in job.form.files:
        with suppress(OSError), path.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()


# Give each row of the review page's export to the cell on which it was made.


class CellCorrections:
    """An export, for one batch. Call `finish` after that."""

    def __init__(self, path: str | os.PathLike[str] | None, form: Form) -> None:
        rows = [] if path is None else read_corrections(Path(path))
        self._rows = defaultdict[str, list[Correction]](list)
        for row in rows:
            self._rows[row.ink or row.name].append(row)
        self._path, self._unused, self._named = path, set(self._rows), form.named

    def correct(self, page: FilledPage, *earlier: Work) -> FilledPage:
        """The page with its edits. A correction stays with its ink if the form changes."""
        edits = [EditedLine(Line(*row.band), row.edit) for row in self._taken(page.ink) if row.band]
        for cell in page.cells if self._rows else ():
            # Rows of release 0.3, and those that were typed by hand, name their cell.
            named = self._taken(cell.ink(page.ink)) + self._taken(f"{page.name}#{cell.name}")
            edits += [EditedLine(cell.line, row.edit) for row in named]
        page = page.corrected(*earlier, Work(aside=edits[::-1]))
        if strays := page.work.strays:
            warn(
                f"{page.name}: {len(strays):,} corrections, such as {strays[0]!r}, lie in no box "
                "of this form. They are kept, and come back with a box that holds them."
            )
        return page._replace(cells=[self._as_stored(page.name, cell) for cell in page.cells])

    def _taken(self, key: str) -> list[Correction]:
        self._unused.discard(key)
        return self._rows.get(key, [])

    def _as_stored(self, name: str, cell: ReadCell) -> ReadCell:
        if not (cell.edit and cell.edit.text):
            return cell
        field = self._named[cell.place.table][cell.place.name]
        try:
            text = as_stored(cell.edit.text, field, f"{name}#{cell.place}")
        except HwrjaxError as error:
            warn(f"{error} It {'counts as ticked' if field.tick else 'stays as it was typed'}.")
            text = TICKED if field.tick else cell.edit.text
        return cell._replace(edit=cell.edit._replace(text=text))

    def finish(self) -> None:
        """Say what was left over."""
        if self._unused:
            first = min((self._rows[key][0] for key in self._unused), key=lambda row: row.number)
            warn(
                f"{self._path}: {len(self._unused):,} of its rows, from line {first.number} "
                f"({first.name}) on, fit no cell that was read, and were left out. Give the images "
                "and the form on which they were made, as at that time."
            )


# A cell as the review page shows it: the page's own pixels, upright, with a little around them.


_LINE, _MARGIN = 0.035, 0.008
"""Of the page's long side: the height of a cell that has one line, and what is shown around it."""


def add_to_report(
    report: Report, page: FilledPage, source: Source, truths: dict[str, str] | None = None
) -> None:
    """With the truth under each cell's name, if that is known."""
    if page.error:
        report.add_sheet(failed_sheet(page.name, page.error))
        return
    if not page.cells:
        return
    sheet = form_sheet(page, source.load().pixels)
    for cell, item in zip(page.cells, sheet.fields["items"], strict=True):
        report.note_truth(item, cell.readings[0][0], (truths or {}).get(cell.name))
        item["unlisted"] &= "truth" not in item
    report.add_sheet(sheet)


def form_sheet(page: FilledPage, pixels: Pixels) -> ReviewSheet:
    """The cells of an empty row are seen only on the scan, where a click brings one up."""
    listed, items, drawings = {cell.name for row in page.rows() for cell in row}, [], []
    for cell in page.cells:
        text, confidence = cell.readings[0]
        items.append(
            placed(cell.line)
            | {
                "name": cell.name,
                "readings": [(own, round(sure, 6)) for own, sure in cell.readings[:ALTERNATIVES]],
                "words": cell.words or [(text, round(confidence, 3))],
                "certainty": confidence - cell.rejected,
                "note": cell.note or "Rejected" * cell.rejected,
                "edit": cell.edit and cell.edit._asdict(),
                "tick": cell.is_tick,
                "unlisted": cell.name not in listed,
                "earlierInk": cell.ink(page.ink),
                "firstKeys": [],
            }
        )
        drawings.append(
            cell_drawing(pixels, np.array(cell.corners)) if cell.name in listed else None
        )
    fields = {"name": page.name, "ink": page.ink, "size": pixels.shape[1::-1], "cell": True}
    aside = Work(aside=page.aside).as_json()["aside"]
    return sheet_of(fields | {"items": items, "aside": aside}, drawings, scan_url(pixels))


def cell_drawing(pixels: Pixels, corners: Points) -> dict[str, Any]:
    """Its `tallness` is in cells of one line."""
    foot, margin = corners[[3, 2]], _MARGIN * max(pixels.shape)
    width, height = np.linalg.norm(corners[[2, 0]] - corners[3], axis=1).clip(1)
    foot = foot + np.outer([-1, 1], foot[1] - foot[0]) * margin / width
    tallness = float(np.clip(height / (_LINE * max(pixels.shape)), 1, 4))
    # A strip has few rows, so a tall cell takes several.
    count = int(np.ceil(tallness))
    band = (height + 2 * margin) / count
    ascents = height + margin - band * np.arange(count)
    shown = np.vstack([cut_strip(pixels, Line(foot, up, band - up)).pixels for up in ascents])
    inset = round(margin * len(shown) / (height + 2 * margin))
    box = ("", inset, inset, shown.shape[1] - inset, len(shown) - inset)
    return {
        "size": shown.shape[1::-1],
        "boxes": [box],
        "image": scan_url(shown),
        "tallness": tallness,
    }
