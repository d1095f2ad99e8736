"""Read a stream of filled forms in constant memory."""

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
from hwrjax.io.atomic import real_path
from hwrjax.io.forms.form_file import load_form
from hwrjax.io.images.sources import ImageLike, Source, sources_of
from hwrjax.io.storage.models import load_model
from hwrjax.models.model import Model
from hwrjax.output.forms.cell_pictures import add_to_report
from hwrjax.output.forms.out_file import OutFile
from hwrjax.output.forms.sheets import sure_above
from hwrjax.output.pictures import ink_of
from hwrjax.output.report import reporting
from hwrjax.page.forms.records import FilledPage, Record
from hwrjax.pipeline.forms.corrections import CellCorrections
from hwrjax.pipeline.forms.reader import FormReader
from hwrjax.runtime.jobs import may_look_ahead, spread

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
    with closing(spread(job, sources_of(images), **options)) as results:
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
