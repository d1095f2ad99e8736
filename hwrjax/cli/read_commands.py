"""`hwrjax recognize`."""

import os
import socket
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any, NoReturn

import jax
import typer
from typer import Argument, Option

from hwrjax.cli import options
from hwrjax.cli.console import CANNOT_RUN, SOME_FAILED, emit, emit_readings, say, track
from hwrjax.errors import HwrjaxError
from hwrjax.formats.foreign_models import load_model
from hwrjax.formats.ground_truth import expand_folders
from hwrjax.formats.images import Source, failed_source, sources_of
from hwrjax.formats.layout import Layout, read_layout
from hwrjax.formats.layout_writing import XML_COPY, write_layout
from hwrjax.formats.printing import Format
from hwrjax.limits import DEFAULT_TOP
from hwrjax.models.model_files import DEFAULT
from hwrjax.pages.transcribing import check_apart, open_folder, stream_pages
from hwrjax.reading.grammar_options import grammar_of
from hwrjax.reading.reader import Reader
from hwrjax.results import Reading
from hwrjax.review.corrections import Corrections
from hwrjax.review.report import REVIEW_PAGE, Report, reporting
from hwrjax.review.transcript import Page
from hwrjax.runtime.jobs import map_job

Read = Callable[[Iterable[Source]], Iterator[Reading]]
WriteCopy = Callable[[Layout, list[Reading]], None]


def recognize(
    context: typer.Context,
    inputs: Annotated[
        list[Path],
        Argument(
            metavar="IMAGE_OR_FOLDER...",
            help="Images, PDFs, folders, or PAGE XML and ALTO files.",
            readable=False,
        ),
    ],
    page: options.Page = False,
    lexicon: options.OptionalLexicon = None,
    column: options.Column = None,
    language: options.Language = None,
    pattern: options.Regex = None,
    running_text: options.Running = False,
    language_model: options.LanguageModelFile = None,
    weights: options.Weights = None,
    prove: options.Prove = False,
    encoding: options.Encoding = None,
    model: options.ModelName = DEFAULT,
    alphabet: options.Alphabet = None,
    top: options.Top = DEFAULT_TOP,
    max_error: options.MaxError = None,
    style: options.Style = Format.TEXT,
    report: options.ReportFile = None,
    corrections: options.CorrectionsFile = None,
    out: Annotated[
        Path | None,
        Option(metavar="FOLDER", help="With --page: write text, PAGE, ALTO and PDF, or go on."),
    ] = None,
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
    scheduler: options.Scheduler = None,
) -> None:
    """Read words, lines or whole pages, under a word list, a pattern or neither."""
    edits = Corrections(corrections)
    _check_out(out, xml_out, page, processes, inputs)
    if scheduler is not None and coordinator is not None:
        raise HwrjaxError("--scheduler and --coordinator are two ways to share work. Choose one.")
    inputs = inputs if page else expand_folders(inputs)
    writes = process == 0
    REVIEW_PAGE.check(report)
    _check_xml_out(xml_out, inputs)
    with joined_hosts(coordinator, processes, process) as all_devices, ExitStack() as outputs:
        grammar = grammar_of(
            lexicon,
            column,
            language,
            pattern,
            running_text,
            language_model,
            weights,
            encoding,
            prove,
            by_default=model != "hybrid",
        )
        loaded = load_model(model, alphabet=alphabet)
        devices = all_devices if devices is None or processes > 1 else devices
        reader = Reader(
            loaded,
            grammar,
            top=top,
            max_error=max_error,
            shards=shards,
            devices=devices,
            keeps_pictures=bool(report or corrections),
        )
        sharing: dict = {"scheduler": scheduler, "processes": devices == 1 and not coordinator}
        proof = pattern is not None or running_text
        if page and style == Format.TEXT:
            # Here it would be a warning on every page, and a beam was never meant to prove.
            proof = pattern is not None or prove
        folder = None
        if out:
            folder = outputs.enter_context(open_folder(out, loaded, grammar, top, max_error))
        review = outputs.enter_context(reporting(report if writes else None))
        if page:
            results: Any = stream_pages(
                reader, sources_of(inputs), folder, review, edits, **sharing
            )
        else:
            ranked = top > 1 and _was_typed(context, "top")
            copy = partial(_write_copy, xml_out, ranked) if xml_out and writes else None
            results = _read_all(partial(_read, reader, sharing, review, edits), inputs, copy)
        with closing(results):
            if writes:
                show, shown = emit_pages if page else emit_readings, track(results, "reading")
                if style == Format.CSV and not _was_typed(context, "top"):
                    shown = map(_best_alone, shown)  # type: ignore[assignment]
                failed = show(shown, style, proof=proof)
            else:
                failed = sum(result.error is not None for result in results) > 0
    if not page:
        edits.finish()
    raise typer.Exit(SOME_FAILED if failed else 0)


def _read_all(read: Read, inputs: list[Path], copy: WriteCopy | None) -> Iterator[Reading]:
    """All inputs as one stream. A document is copied once its last region is read."""
    owners, readings = deque[Layout | None](), []

    def sources() -> Iterator[Source]:
        for path in inputs:
            for source, layout in _sources_in(path):
                owners.append(layout)
                yield source

    for reading in read(sources()):
        yield reading
        if (layout := owners.popleft()) and copy:
            readings.append(reading)
            if len(readings) == len(layout.regions):
                copy(layout, readings)
                readings = []


def _sources_in(path: Path) -> Iterator[tuple[Source, Layout | None]]:
    if not _is_xml(path):
        yield from ((source, None) for source in sources_of(path))
        return
    try:
        layout = read_layout(path)
        if not layout.regions:
            raise HwrjaxError(f"{path}: has no words or lines. Run a layout analysis on it first.")
    except HwrjaxError as error:
        yield failed_source(str(path), error), None
    else:
        yield from ((region.source, layout) for region in layout.regions)


def _write_copy(folder: Path, ranked: bool, layout: Layout, readings: list[Reading]) -> None:
    write_layout(layout, readings, folder / layout.path.name, ranked=ranked)


def _was_typed(context: typer.Context, option: str) -> bool:
    source = context.get_parameter_source(option)
    return source is not None and source.name != "DEFAULT"


def _best_alone(result: Any) -> Any:
    """A spreadsheet is expected to have one row for each input."""
    if isinstance(result, Page):
        return replace(result, lines=tuple(map(_best_alone, result.lines)))
    return replace(result, hypotheses=result.hypotheses[:1])


def _read(
    reader: Reader,
    sharing: dict,
    review: Report | None,
    edits: Corrections,
    words: Iterable[Source],
) -> Iterator[Reading]:
    with closing(map_job(reader, words, **sharing)) as results:
        yield from (edits.correct(*result, review) for _, result in results if result)


def _is_xml(path: Path) -> bool:
    return path.suffix.lower() == ".xml"


def _check_out(
    out: Path | None, xml_out: Path | None, page: bool, processes: int, inputs: list[Path]
) -> None:
    if page and xml_out:
        raise HwrjaxError("--xml-out copies XML inputs. With --page, give --out FOLDER instead.")
    if out and (not page or processes > 1):
        raise HwrjaxError("--out holds the pages that one process reads. Give it with --page.")
    if out:
        check_apart(out, inputs)
        # Now, so that the report may go into it.
        with suppress(OSError):
            out.mkdir(parents=True, exist_ok=True)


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
        XML_COPY.check(folder / path.name, [path])


# What `recognize` prints with `--page`.


def emit_pages(pages: Iterable[Page], style: Format, *, proof: bool) -> bool:
    """Print each page as it comes. In text, a form feed parts them. Returns whether any failed."""
    if style != Format.TEXT:
        return emit_readings(_readings(pages), style, proof=proof)
    failed = False
    for number, page in enumerate(pages):
        emit("\f" * (number > 0) + page.text)
        for error in filter(None, (one.error for one in _readings([page]))):
            say(f"error: {error}")
            failed = True
        if rejected := sum(line.rejected for line in page.lines if line.text):
            say(f"warning: {page.input}: {rejected:,} lines are rejected. See them with --report.")
        if proof and (unproved := sum(not line.proved for line in page.lines if line.text)):
            say(f"warning: {page.input}: the search gave up its proof on {unproved:,} lines.")
    return failed


def _readings(pages: Iterable[Page]) -> Iterator[Reading]:
    for page in pages:
        yield from [Reading(input=page.input, error=page.error)] if page.error else page.lines


# Join the processes of one run through `jax.distributed`.


_JOIN_SECONDS, _HEARTBEAT_SECONDS = 300, 30


@contextmanager
def joined_hosts(coordinator: str | None, processes: int, process: int) -> Iterator[int]:
    """Yield the number of devices to use by default: one, or all those of several processes."""
    if coordinator is None and (processes, process) == (1, 0):
        yield 1
        return
    if coordinator is None or ":" not in coordinator or not 0 <= process < processes:
        raise HwrjaxError(
            "several processes need --coordinator HOST:PORT, --processes N, and each its own "
            "--process from 0 to N - 1."
        )
    if process == 0:
        _check_free(coordinator)
    # The collectives library prints to the process's standard output, where the results go.
    sys.stdout = os.fdopen(os.dup(1), "w", encoding="utf-8", errors="backslashreplace", newline="")
    os.dup2(2, 1)
    # Programs hold their callers' files and lines, and processes whose programs differ never meet.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    # That service would swallow SIGTERM.
    jax.config.update("jax_enable_preemption_service", False)
    try:
        jax.distributed.initialize(
            coordinator,
            processes,
            process,
            cluster_detection_method="deactivate",
            coordinator_bind_address=coordinator,
            initialization_timeout=_JOIN_SECONDS,
            heartbeat_timeout_seconds=_HEARTBEAT_SECONDS,
        )
        yield jax.device_count()
    except HwrjaxError as error:
        _leave(str(error))
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        _leave(
            f"{coordinator}: another process was lost ({str(error).splitlines()[0][:120]}). "
            "The results printed so far stand; run again for the rest."
        )


def _check_free(coordinator: str) -> None:
    """JAX would only say that its server failed to start."""
    host, _, port = coordinator.rpartition(":")
    family = socket.AF_INET6 if host.startswith("[") else socket.AF_INET
    try:
        socket.create_server((host.strip("[]"), int(port)), family=family).close()
    except (OSError, ValueError, OverflowError) as error:
        cause = str(getattr(error, "strerror", error)).partition(" (")[0]
        raise HwrjaxError(
            f"{coordinator}: cannot be listened on ({cause}). Give --coordinator a free port, and "
            "an address of the machine that runs process 0."
        ) from error


def _leave(message: str) -> NoReturn:
    """Exit at once: an orderly shutdown would wait for processes that will never join it."""
    say(f"error: {message}")
    os._exit(CANNOT_RUN)
