"""`hwrjax split` and `hwrjax records`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from hwrjax.cli import options
from hwrjax.cli.console import SOME_FAILED, emit, say
from hwrjax.core.limits import DEFAULT_TOP
from hwrjax.errors import HwrjaxError, faults_of
from hwrjax.io.images.sources import sources_of
from hwrjax.io.storage.models import DEFAULT, load_model
from hwrjax.output.formats import json_line
from hwrjax.page.blocks import Line, split_block
from hwrjax.pipeline.reading.records import RecordReader, line_sources, load_records


def split(
    images: Annotated[
        list[Path], Argument(metavar="IMAGE_OR_FOLDER...", help="Clean, level blocks.")
    ],
    style: options.SummaryStyle = options.Summary.TEXT,
) -> None:
    """Find the lines and words of a block, such as an address."""
    failed, as_json = False, style == options.Summary.JSON
    for name, load in sources_of(images):
        try:
            with faults_of(name):
                lines = split_block(load().pixels)
        except HwrjaxError as error:
            say(f"error: {error}")
            emit(json_line({"input": name, "error": str(error)}) * as_json)
            failed = True
            continue
        found = [{"box": box, "words": [{"box": word} for word in words]} for box, words in lines]
        emit(json_line({"input": name, "lines": found}) if as_json else _as_text(name, lines))
    raise typer.Exit(SOME_FAILED if failed else 0)


def records(
    images: Annotated[
        list[Path],
        Argument(
            metavar="IMAGE...", help="An image for each field, or one block with a line for each."
        ),
    ],
    table: Annotated[
        Path, Option(metavar="FILE", help="The valid records: CSV or xlsx, with a header.")
    ],
    field: Annotated[
        list[str] | None,
        Option(
            metavar="COLUMN",
            help="Each field's column in turn, such as postcode+town; by default all.",
        ),
    ] = None,
    encoding: options.Encoding = None,
    model: options.ModelName = DEFAULT,
    top: options.Top = DEFAULT_TOP,
    style: options.SummaryStyle = options.Summary.TEXT,
) -> None:
    """Read several fields at once as the best records of a table."""
    valid, sources = load_records(table, field or [], encoding), list(sources_of(images))
    if len(sources) == 1 and len(valid.fields) > 1:
        sources = line_sources(sources[0])
    matches = RecordReader(load_model(model), valid)(sources, top)
    if style == options.Summary.JSON:
        names = [source.name for source in sources]
        emit(json_line({"inputs": names, "records": [match._asdict() for match in matches]}))
    else:
        lines = [
            f"{share:6.1%} {score:9.2f}  {' | '.join(row.values())}\n"
            for row, score, share in matches
        ]
        emit("".join(lines) or "no record fits\n")


def _as_text(name: str, lines: list[Line]) -> str:
    rows = [name]
    for number, line in enumerate(lines, 1):
        rows += [
            f"  line {number} {list(line.box)}",
            *(f"    word {list(box)}" for box in line.words),
        ]
    return "\n".join(rows) + "\n"
