"""`hwrjax recognize`."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import groupby
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from hwrjax.cli import options
from hwrjax.cli.console import SOME_FAILED, check_writable, emit_readings, track
from hwrjax.cli.hosts import joined_hosts
from hwrjax.errors import HwrjaxError
from hwrjax.io.layout import read_layout
from hwrjax.io.lexicons import load_lexicon
from hwrjax.io.models import DEFAULT, load_model
from hwrjax.io.sources import Source, failed_source, sources_of
from hwrjax.output.formats import Format
from hwrjax.output.layout_writing import write_layout
from hwrjax.output.report import Report
from hwrjax.pipeline.reader import DEFAULT_TOP, Reader
from hwrjax.results import Reading


def recognize(
    inputs: Annotated[
        list[Path],
        Argument(
            metavar="IMAGE_OR_FOLDER...",
            help="Images, folders, or PAGE XML and ALTO files.",
            readable=False,
        ),
    ],
    lexicon: options.OptionalLexicon = None,
    column: options.Column = None,
    model: options.ModelName = DEFAULT,
    top: options.Top = DEFAULT_TOP,
    max_error: options.MaxError = None,
    style: options.Style = Format.TEXT,
    report: options.ReportFile = None,
    xml_out: Annotated[
        Path | None,
        Option(metavar="FOLDER", help="Copy each XML input here, with the results in it."),
    ] = None,
    shards: Annotated[int, Option(metavar="N", help="Search the lexicon in N parts.")] = 1,
    devices: Annotated[
        int | None, Option(metavar="N", help="Spread shards and images over N devices.")
    ] = None,
    coordinator: Annotated[
        str | None, Option(metavar="HOST:PORT", help="Where process 0 of several listens.")
    ] = None,
    processes: Annotated[int, Option(metavar="N", help="How many processes run this command.")] = 1,
    process: Annotated[int, Option(metavar="I", help="Which of them this is, from 0.")] = 0,
) -> None:
    """Read word images, against a lexicon or with none."""
    check_writable(report, [lexicon, Path(model), *inputs])
    _check_xml_out(xml_out, inputs)
    with joined_hosts(coordinator, processes, process) as all_devices:
        reader = Reader(
            load_model(model),
            load_lexicon(lexicon, column=column) if lexicon else None,
            top=top,
            max_error=max_error,
            shards=shards,
            devices=all_devices if devices is None or processes > 1 else devices,
        )
        writes = process == 0
        page = Report() if report and writes else None
        readings = _read_all(reader, inputs, page, xml_out if writes else None)
        if writes:
            failed = emit_readings(track(readings, "reading"), style)
        else:
            failed = sum(reading.error is not None for reading in readings) > 0
    if page and report:
        page.write(report)
    raise typer.Exit(SOME_FAILED if failed else 0)


def _read_all(
    reader: Reader, inputs: list[Path], page: Report | None, xml_out: Path | None
) -> Iterator[Reading]:
    for is_xml, paths in groupby(inputs, _is_xml):
        if is_xml:
            for path in paths:
                yield from _read_document(reader, path, page, xml_out)
        else:
            yield from _read(reader, sources_of(paths), page)


def _read_document(
    reader: Reader, path: Path, page: Report | None, xml_out: Path | None
) -> Iterator[Reading]:
    try:
        layout = read_layout(path)
        if not layout.regions:
            raise HwrjaxError(f"{path}: has no words or lines. Run a layout analysis on it first.")
    except HwrjaxError as error:
        yield from _read(reader, [failed_source(str(path), error)], page)
        return
    readings = list(_read(reader, [region.source for region in layout.regions], page))
    yield from readings
    if xml_out:
        write_layout(layout, readings, xml_out / path.name)


def _read(reader: Reader, sources: Iterable[Source], page: Report | None) -> Iterator[Reading]:
    for reading, prepared in reader.stream(sources):
        if page:
            page.add(reading, prepared.picture)
        yield reading


def _is_xml(path: Path) -> bool:
    return path.suffix.lower() == ".xml"


def _check_xml_out(folder: Path | None, inputs: list[Path]) -> None:
    if folder is None:
        return
    documents = list(filter(_is_xml, inputs))
    if not documents or len({path.name for path in documents}) < len(documents):
        raise HwrjaxError(
            f"{folder}: needs XML inputs with distinct names. Give PAGE or ALTO files."
        )
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    for path in documents:
        check_writable(folder / path.name, [path])
