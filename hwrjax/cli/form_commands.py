"""`hwrjax extract` and `hwrjax form`."""

from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from hwrjax.cli import options
from hwrjax.cli.console import SOME_FAILED, emit, say, track
from hwrjax.formats.foreign_models import load_model
from hwrjax.forms.copies import records_of
from hwrjax.forms.drawing import draw_form
from hwrjax.forms.extraction import stream_forms
from hwrjax.forms.form import FilledPage
from hwrjax.forms.form_file import load_form
from hwrjax.forms.form_reader import FormReader
from hwrjax.forms.spreadsheet import Sheet, is_doubtful, sure_above
from hwrjax.models.model_files import DEFAULT
from hwrjax.review.report import REVIEW_PAGE


class RecordFormat(StrEnum):
    """The choices of `--format`."""

    CSV = "csv"
    JSON = "json"


def extract(
    inputs: Annotated[
        list[Path],
        Argument(
            metavar="IMAGE_OR_FOLDER...", help="Scans, photos, PDFs or folders.", readable=False
        ),
    ],
    form: Annotated[Path, Option(metavar="FORM.toml", help="The boxes and their grammars.")],
    out: Annotated[
        Path | None,
        Option(metavar="FILE", help="Write an .xlsx, .csv or .json file, or add to it."),
    ] = None,
    report: Annotated[
        Path | None, Option(metavar="FILE.html", help="Also write a page to correct the cells on.")
    ] = None,
    corrections: options.CorrectionsFile = None,
    max_error: options.MaxError = None,
    model: options.ModelName = DEFAULT,
    alphabet: options.Alphabet = None,
    style: Annotated[
        RecordFormat | None,
        Option("--format", help="How to print the records. Without --out, csv is the default."),
    ] = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Read filled forms into a spreadsheet."""
    REVIEW_PAGE.check(report)
    loaded, sure = load_form(form), sure_above(max_error)
    sheet, style = Sheet(loaded), style or (None if out else RecordFormat.CSV)
    job = FormReader(load_model(model, alphabet=alphabet), loaded, max_error)
    pages = stream_forms(job, inputs, out, report, corrections, scheduler)
    counts = Counter[str]()

    def counted() -> Iterator[FilledPage]:
        for page in track(pages, "reading"):
            if style and not counts:
                emit(sheet.opening(style))
            if page.cells and not page.records():
                say(f"warning: {page.name}: no writing was found in its boxes.")
            counts.update(pages=1, read=int(page.error is None))
            yield page

    with closing(pages):
        for record in records_of(counted(), loaded):
            if style:
                emit(sheet.line(record, sure, style))
            if record.error:
                say(f"error: {record.error}")
            doubtful = sum(is_doubtful(cell, sure) for cell in record.cells.values())
            counts.update(errors=int(bool(record.error)), doubtful=doubtful)
    if out:
        say(
            f"{out}: pages read: {counts['read']:,} of {counts['pages']:,}. "
            f"Doubtful cells: {counts['doubtful']:,}."
        )
    raise typer.Exit(SOME_FAILED if counts["errors"] else 0)


def form(
    images: Annotated[
        list[Path],
        Argument(
            metavar="IMAGE...",
            help="A blank or a filled copy of each page, or a form file to open again.",
        ),
    ],
    out: Annotated[Path, Option(metavar="FILE.html", help="Where to write the page.")],
) -> None:
    """Make an offline page on which to draw a form's boxes."""
    draw_form(images, out)
    say(f"Open {out} in a browser, draw the boxes, and save the form file.")
