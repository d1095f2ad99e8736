"""`hwrjax find`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from hwrjax.cli import options
from hwrjax.cli.console import SOME_FAILED, emit, say, track
from hwrjax.errors import HwrjaxError
from hwrjax.grammar.kinds import Pattern
from hwrjax.io.images.sources import Source, failed_source, sources_of
from hwrjax.io.language.lexicons import load_lexicon
from hwrjax.io.storage.models import DEFAULT, load_model
from hwrjax.io.truth.layout import read_layout
from hwrjax.output.formats import Format, format_hits
from hwrjax.pipeline.finding.api import DEFAULT_HITS, Finder
from hwrjax.pipeline.finding.jobs import LineSource, stream_frames
from hwrjax.pipeline.finding.spotters import Queries


def find(
    inputs: Annotated[
        list[Path],
        Argument(
            metavar="IMAGE_OR_FOLDER...",
            help="Images, folders, or PAGE XML and ALTO files.",
            readable=False,
        ),
    ],
    word: Annotated[
        list[str] | None, Option(metavar="TEXT", help="A word or a phrase. Repeat it for more.")
    ] = None,
    lexicon: options.OptionalLexicon = None,
    column: options.Column = None,
    encoding: options.Encoding = None,
    pattern: Annotated[str | None, Option(metavar="REGEX", help="A regular expression.")] = None,
    page: options.Page = False,
    model: options.ModelName = DEFAULT,
    top: Annotated[
        int, Option(metavar="N", help="How many lines to give for each query.")
    ] = DEFAULT_HITS,
    style: options.Style = Format.TEXT,
    scheduler: options.Scheduler = None,
) -> None:
    """Rank lines by the probability that they hold a word, however it would be transcribed."""
    if sum(one is not None for one in (word or None, lexicon, pattern)) != 1:
        raise HwrjaxError("find needs one kind of query. Give --word, --lexicon or --pattern.")
    queries: Queries = word or []
    if lexicon:
        queries = load_lexicon(lexicon, column=column, encoding=encoding)
    elif pattern is not None:
        queries = Pattern(pattern)
    loaded, failed = load_model(model), False
    finder = Finder(queries, loaded, top)
    lines = stream_frames(loaded, _sources(inputs), page, scheduler=scheduler)
    for frames in track(lines, "searching"):
        if frames.error:
            say(f"error: {frames.error}")
            failed = True
        finder.add(frames)
    for text in format_hits(finder.hits(), style):
        emit(text)
    raise typer.Exit(SOME_FAILED if failed else 0)


def _sources(inputs: list[Path]) -> Iterator[Source]:
    for path in inputs:
        if path.suffix.lower() != ".xml":
            yield from sources_of(path)
            continue
        try:
            if not (regions := read_layout(path).regions):
                raise HwrjaxError(f"{path}: has no words or lines. Give its image with --page.")
            yield from (LineSource(*region.source) for region in regions)
        except HwrjaxError as error:
            yield failed_source(str(path), error)
