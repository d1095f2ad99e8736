"""`hwrjax align`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from hwrjax.cli import options
from hwrjax.cli.console import SOME_FAILED, emit, say, track
from hwrjax.io.storage.models import DEFAULT, load_model
from hwrjax.pipeline.aligning.api import stream_alignment
from hwrjax.pipeline.aligning.pages import Tally


def align(
    inputs: Annotated[
        list[Path],
        Argument(
            metavar="IMAGE_OR_FOLDER...",
            help="Pages, with page.txt beside page.jpg.",
            readable=False,
        ),
    ],
    out: Annotated[
        Path | None,
        Option(
            metavar="LINES.jsonl|FOLDER",
            help="Write the kept lines for train. A folder also gets text, PAGE, ALTO and PDF.",
        ),
    ] = None,
    text: Annotated[Path | None, Option(metavar="FILE", help="One text for all the pages.")] = None,
    encoding: options.Encoding = None,
    model: options.ModelName = DEFAULT,
    report: options.ReportFile = None,
) -> None:
    """Lay the existing text of pages on their lines, to train on or to get its word boxes."""
    loaded, tally, failed = load_model(model), Tally(), False
    for one in stream_alignment(loaded, inputs, out, text, report, encoding=encoding, track=track):
        tally.add(one)
        if one.page.error:
            say(f"error: {one.page.error}")
            failed = True
        kept = (line.reading for line in one.page.lines if not line.reading.rejected)
        emit("".join(f"{reading.input}\t{reading.text}\n" for reading in kept))
    say(f"{tally}.")
    raise typer.Exit(SOME_FAILED if failed or not tally.kept else 0)
