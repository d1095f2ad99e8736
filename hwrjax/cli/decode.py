"""`hwrjax decode`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from hwrjax.cli import options
from hwrjax.cli.console import SOME_FAILED, emit_readings, track
from hwrjax.core.limits import DEFAULT_TOP
from hwrjax.io.ctc_output.alphabets import read_alphabet
from hwrjax.io.ctc_output.conventions import Blank, Order, Values
from hwrjax.io.ctc_output.posteriors import read_posteriors
from hwrjax.lexicon.words import Lexicon
from hwrjax.output.formats import Format
from hwrjax.pipeline.decoding.api import decode_saved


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
    grammar = options.grammar_of(
        lexicon, column, language, pattern, running_text, language_model, weights, encoding, prove
    )
    readings = decode_saved(saved, posteriors, grammar, top, blank, values, order)
    proof = not isinstance(grammar, Lexicon)
    failed = emit_readings(track(readings, "decoding"), style, frames=True, proof=proof)
    raise typer.Exit(SOME_FAILED if failed else 0)
