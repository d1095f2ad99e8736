"""`hwrjax decode`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from hwrjax.cli import options
from hwrjax.cli.console import SOME_FAILED, emit_readings, track
from hwrjax.io.conventions import Blank, Values
from hwrjax.io.lexicons import load_lexicon
from hwrjax.io.posteriors import read_alphabet, read_posteriors
from hwrjax.output.formats import Format
from hwrjax.pipeline.decoding import decode_saved
from hwrjax.pipeline.reader import DEFAULT_TOP


def decode(
    posteriors: Annotated[Path, Argument(help="A .npz, .npy or CSV file, or a Kaldi archive.")],
    lexicon: options.LexiconFile,
    column: options.Column = None,
    alphabet: Annotated[
        Path | None,
        Option(
            metavar="FILE", help="The symbols; by default the .npz's own, or a syms.txt beside it."
        ),
    ] = None,
    blank: Annotated[Blank | None, Option(help="Which class is the blank.")] = None,
    axes: Annotated[str | None, Option(help="Their order, such as frames,words,classes.")] = None,
    values: Annotated[Values | None, Option(help="What the numbers are.")] = None,
    top: options.Top = DEFAULT_TOP,
    style: options.Style = Format.TEXT,
) -> None:
    """Find the best entries for another CTC recogniser's output, with no search error."""
    saved = read_posteriors(posteriors)
    if alphabet is None and saved.alphabet is None and (posteriors.parent / "syms.txt").is_file():
        alphabet = posteriors.parent / "syms.txt"
    saved = saved._replace(
        alphabet=read_alphabet(alphabet) if alphabet else saved.alphabet, axes=axes or saved.axes
    )
    readings = decode_saved(
        saved, posteriors, load_lexicon(lexicon, column=column), top, blank, values
    )
    failed = emit_readings(track(readings, "decoding"), style, frames=True)
    raise typer.Exit(SOME_FAILED if failed else 0)
