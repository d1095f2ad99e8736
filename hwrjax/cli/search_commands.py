"""`hwrjax find`, `decode`, `split` and `records`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from hwrjax.cli import options
from hwrjax.cli.console import SOME_FAILED, emit, emit_readings, say, track
from hwrjax.collection.searching import find_in_folders, folders_of_results
from hwrjax.errors import HwrjaxError, faults_of
from hwrjax.formats.ctc_alphabets import read_alphabet
from hwrjax.formats.ctc_output import Blank, Order, Values, read_posteriors
from hwrjax.formats.foreign_models import load_model
from hwrjax.formats.images import Source, failed_source, sources_of
from hwrjax.formats.layout import read_layout
from hwrjax.formats.printing import Format, format_hits, json_line
from hwrjax.formats.word_lists import load_lexicon
from hwrjax.grammar.definitions import Pattern
from hwrjax.lexicon.entries import Lexicon
from hwrjax.limits import DEFAULT_TOP
from hwrjax.models.model_files import DEFAULT
from hwrjax.reading.addresses import (
    BlockLine,
    RecordReader,
    line_sources,
    load_records,
    split_block,
)
from hwrjax.reading.decoding import decode_saved
from hwrjax.reading.finding import (
    DEFAULT_HITS,
    LEAST_PROBABILITY,
    Finder,
    LineSource,
    stream_frames,
)
from hwrjax.reading.grammar_options import grammar_of
from hwrjax.reading.spotters import Queries


def find(
    inputs: Annotated[
        list[Path],
        Argument(
            metavar="IMAGE_OR_FOLDER...",
            help="Images, folders, PAGE XML and ALTO files, or folders of results.",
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
    alphabet: options.Alphabet = None,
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
    failed = False
    if folders := folders_of_results(inputs):
        hits = find_in_folders(folders, queries, top)
    else:
        finder = Finder(queries, load_model(model, alphabet=alphabet), top, LEAST_PROBABILITY)
        lines = stream_frames(finder.model, _sources(inputs), page, scheduler=scheduler)
        for frames in track(lines, "searching"):
            if frames.error:
                say(f"error: {frames.error}")
                failed = True
            finder.add(frames)
        hits = finder.hits()
    for text in format_hits(hits, style):
        emit(text)
    found = {hit.query for hit in hits}
    for query in (word or ()) if hits else word or [str(pattern or lexicon)]:
        if query not in found:
            say(f"{query}: not found")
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


# `hwrjax decode`.


def decode(
    posteriors: Annotated[Path, Argument(help="A .npz, .npy or CSV file, or a Kaldi archive.")],
    lexicon: options.OptionalLexicon = None,
    column: options.Column = None,
    language: options.Language = None,
    pattern: options.Regex = None,
    running_text: options.Running = False,
    language_model: options.LanguageModelFile = None,
    weights: options.Weights = None,
    prove: options.Prove = False,
    encoding: options.Encoding = None,
    alphabet: Annotated[
        Path | None,
        Option(
            metavar="FILE", help="The symbols; by default the .npz's own, or a syms.txt beside it."
        ),
    ] = None,
    blank: Annotated[Blank | None, Option(help="Which class is the blank.")] = None,
    axes: Annotated[str | None, Option(help="Their order, such as frames,words,classes.")] = None,
    values: Annotated[Values | None, Option(help="What the numbers are.")] = None,
    order: Annotated[
        Order | None, Option(help="In which order the frames meet right-to-left text.")
    ] = None,
    top: options.Top = DEFAULT_TOP,
    style: options.Style = Format.TEXT,
) -> None:
    """Find the best entries for another CTC recogniser's output, with no search error."""
    saved = read_posteriors(posteriors)
    if alphabet is None and saved.alphabet is None and (posteriors.parent / "syms.txt").is_file():
        alphabet = posteriors.parent / "syms.txt"
    tokens = read_alphabet(alphabet, encoding) if alphabet else saved.alphabet
    saved = saved._replace(alphabet=tokens, axes=axes or saved.axes)
    grammar = grammar_of(
        lexicon, column, language, pattern, running_text, language_model, weights, encoding, prove
    )
    readings = decode_saved(saved, posteriors, grammar, top, blank, values, order)
    proof = not isinstance(grammar, Lexicon)
    failed = emit_readings(track(readings, "decoding"), style, frames=True, proof=proof)
    raise typer.Exit(SOME_FAILED if failed else 0)


# `hwrjax split` and `hwrjax records`.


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
    alphabet: options.Alphabet = None,
    top: options.Top = DEFAULT_TOP,
    style: options.SummaryStyle = options.Summary.TEXT,
) -> None:
    """Read several fields at once as the best records of a table."""
    valid, sources = load_records(table, field or [], encoding), list(sources_of(images))
    if len(sources) == 1 and len(valid.fields) > 1:
        sources = line_sources(sources[0])
    matches = RecordReader(load_model(model, alphabet=alphabet), valid)(sources, top)
    if style == options.Summary.JSON:
        names = [source.name for source in sources]
        emit(json_line({"inputs": names, "records": [match._asdict() for match in matches]}))
    else:
        lines = [
            f"{confidence:6.1%} {score:9.2f}  {' | '.join(row.values())}\n"
            for row, score, _, confidence in matches
        ]
        emit("".join(lines) or "no record fits\n")


def _as_text(name: str, lines: list[BlockLine]) -> str:
    rows = [name]
    for number, line in enumerate(lines, 1):
        rows += [
            f"  line {number} {list(line.box)}",
            *(f"    word {list(box)}" for box in line.words),
        ]
    return "\n".join(rows) + "\n"
