"""Read a stream of filled forms in constant memory."""

import hashlib
import os
from collections.abc import Generator, Iterable, Iterator
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import jax
import numpy as np

from hwrjax.errors import HwrjaxError, warn
from hwrjax.io.atomic import check_writable
from hwrjax.io.forms.form import Form
from hwrjax.io.forms.form_file import load_form
from hwrjax.io.images.sources import ImageLike, Source, sources_of
from hwrjax.io.storage.models import load_model
from hwrjax.models.model import Model
from hwrjax.output.forms.out_file import OutFile
from hwrjax.output.forms.sheets import SURE, Sheet
from hwrjax.output.pictures import ink_of
from hwrjax.output.report import Report
from hwrjax.page.forms.records import FilledPage, Record
from hwrjax.pipeline.forms.corrections import CellCorrections
from hwrjax.pipeline.forms.reader import FormReader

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
) -> list[Record]:
    """Read filled copies of a form. A bad page gives a record with an `error`, and the rest go on.

    Args:
        images: One or several of: a file, a folder, a Pillow image, an array.
        form: The form file.
        model: From `load_model`. Without one, the default model reads.
        out: An xlsx, CSV or JSON file. Pages that an earlier call has put there are not read again.
        report: An HTML file on which to correct the cells.
        max_error: Reject doubtful cells, so that about this share of the rest is wrong.
        corrections: What that page exported. `out` remembers it for later calls.
    """
    loaded = load_form(form)
    model = load_model() if model is None else model
    out, report, corrections = (None if x is None else Path(x) for x in (out, report, corrections))
    pages = stream_forms(images, loaded, model, out, report, max_error, corrections)
    with closing(pages):
        return [record for page in pages for record in page.records()]


def sheet_of(form: Form, max_error: float | None) -> Sheet:
    """With an error rate, the doubtful cells are those that it rejects."""
    return Sheet(form, SURE if max_error is None else 0)


def stream_forms(
    images: ImageLike | Iterable[ImageLike],
    form: Form,
    model: Model,
    out: Path | None,
    report: Path | None,
    max_error: float | None,
    corrections: Path | None,
) -> Generator[FilledPage, None, None]:
    """Each page as corrected, once it is in the file. Close it, or run it to its end."""
    given = images if isinstance(images, list | tuple) else [images]
    inputs = [Path(one) for one in given if isinstance(one, str | os.PathLike)]
    for path in (out, report):
        check_writable(path, [*form.files, corrections, *inputs])
    if out and report and os.path.realpath(out) == os.path.realpath(report):
        raise HwrjaxError(f"{out}: is named for the report too. Give two files.")
    edits, review = CellCorrections(corrections, form), Report() if report else None
    sheet = sheet_of(form, max_error)
    file = OutFile(out, sheet, _settings(form, model, max_error)) if out else None
    with file or ExitStack():
        for source, read in _read_pages(sources_of(images), form, model, max_error, file):
            page, used = edits.correct(read, file.edits if file else {})
            if file:
                file.add(read, page, used)
            if review:
                review.add_form(page, source)
            for remark in page.remarks:
                warn(f"{page.name}: {remark}.")
            yield page
    edits.finish()
    if review and report:
        review.write(report)


def _read_pages(
    sources: Iterable[Source],
    form: Form,
    model: Model,
    max_error: float | None,
    file: OutFile | None,
) -> Iterator[tuple[Source, FilledPage]]:
    reader = FormReader(model, form, max_error)
    for source in sources:
        yield source, _recalled(source, file) or reader(source)


def _recalled(source: Source, file: OutFile | None) -> FilledPage | None:
    with suppress(HwrjaxError):
        if file and file.has_pages:
            return file.recall(source.name, ink_of(source.load().pixels))
    return None


def _settings(form: Form, model: Model, max_error: float | None) -> str:
    digest = hashlib.sha256(repr((_JOURNAL_FORMAT, max_error, model.alphabet)).encode())
    for array in (form.image, *jax.tree.leaves(model)):
        digest.update(np.asarray(array).tobytes())
    for path in form.files:
        with suppress(OSError), path.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()
