"""Read a stream of filled forms in constant memory, with their review page and its corrections."""

import hashlib
import os
from collections import deque
from collections.abc import Generator, Iterable
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np

from hwrjax.errors import HwrjaxError, warn
from hwrjax.formats.exports import Edit, read_corrections
from hwrjax.formats.images import ImageLike, Pixels, Source, sources_of
from hwrjax.formats.layout import Points
from hwrjax.forms.form import FilledPage, Form, Place, Record
from hwrjax.forms.form_file import load_form
from hwrjax.forms.form_reader import FormReader
from hwrjax.forms.form_truth import tick_text
from hwrjax.forms.spreadsheet import OutFile, sure_above
from hwrjax.line_finder.lines import Line, cut_strip
from hwrjax.models.model import Model
from hwrjax.models.model_files import load_model
from hwrjax.results import Reading
from hwrjax.review.offline import ink_of, scan_url
from hwrjax.review.report import ALTERNATIVES, Report, reporting, sheet_of
from hwrjax.runtime.jobs import map_job, may_look_ahead
from hwrjax.storage.outputs import real_path

PathLike = str | os.PathLike[str]
_JOURNAL_FORMAT = 1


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
        return [record for page in pages for record in page.records()]


def stream_forms(
    job: FormReader,
    images: ImageLike | Iterable[ImageLike],
    out: Path | None,
    report: Path | None,
    corrections: Path | None,
    scheduler: str | None,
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
            page, used = edits.correct(read, file.edits if file else {})
            if file:
                file.add(read, used)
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
    for array in (job.form.image, *jax.tree.leaves((job.model, job.finder))):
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
        # Where exports were put end to end, the later row counts.
        self._rows = {row.ink or row.name: row for row in rows if row.edit.text is not None}
        self._path, self._unused, self._named = path, set(self._rows), form.named

    def correct(
        self, page: FilledPage, earlier: dict[str, Edit]
    ) -> tuple[FilledPage, dict[str, Edit]]:
        """The page with its edits, and those by their ink. Earlier ones stay unless overruled."""
        cells, edits = [], dict[str, Edit]()
        for cell in page.cells:
            edit = earlier.get(ink := cell.ink(page.ink))
            # A row that was typed by hand has only its cell's name.
            for key in (f"{page.name}#{cell.place}", ink):
                if row := self._rows.get(key):
                    self._unused.discard(key)
                    edit, where = row.edit, f"{self._path}, line {row.number} ({row.name})"
                    if self._named[cell.place.table][cell.place.name].tick:
                        edit = edit._replace(text=tick_text(edit.text or "", where))
            edits |= {ink: edit} if edit else {}
            cells.append(cell._replace(edit=edit))
        return page._replace(cells=cells), edits

    def finish(self) -> None:
        """Say what was left over."""
        if self._unused:
            first = min((self._rows[key] for key in self._unused), key=lambda row: row.number)
            warn(
                f"{self._path}: {len(self._unused):,} of its rows, from line {first.number} "
                f"({first.name}) on, fit no cell that was read, and were left out. Give the images "
                "and the form on which they were made, as at that time."
            )


# A cell as the review page shows it: the page's own pixels, upright, with a little around them.


_LINE, _MARGIN = 0.035, 0.008
"""Of the page's long side: the height of a cell that has one line, and what is shown around it."""


def add_to_report(
    report: Report, page: FilledPage, source: Source, truths: dict[Place, str] | None = None
) -> None:
    """Each cell of a filled form is a sheet by itself, with its truth if that is known."""
    if page.error:
        report.add(Reading(input=page.name, error=page.error), None)
        return
    pixels, truths = source.load().pixels, truths or {}
    shown = {cell.place for row in page.rows() for cell in row}
    for cell in (one for one in page.cells if one.place in shown or truths.get(one.place)):
        text, confidence = cell.readings[0]
        item = {
            "readings": [(own, round(sure, 6)) for own, sure in cell.readings[:ALTERNATIVES]],
            "words": [(text, round(confidence, 3))],
            "certainty": confidence - cell.rejected,
            "note": cell.note or "Rejected" * cell.rejected,
            "edit": cell.edit and cell.edit._asdict(),
            "firstKeys": [],
        }
        report.note_truth(item, text, truths.get(cell.place))
        fields = {"name": f"{page.name}#{cell.place}", "ink": cell.ink(page.ink), "cell": True}
        drawing = cell_drawing(pixels, np.array(cell.corners))
        report.add_sheet(sheet_of(fields | {"items": [item]}, [drawing]), is_named=True)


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
