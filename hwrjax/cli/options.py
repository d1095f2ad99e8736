"""Options that several commands share."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Option

from hwrjax.output.formats import Format


class Summary(StrEnum):
    """The choices of `--format` where CSV makes no sense."""

    TEXT = "text"
    JSON = "json"


_LEXICON = Option("--lexicon", metavar="FILE", help="A word list: text, CSV or xlsx.")
LexiconFile = Annotated[Path, _LEXICON]
OptionalLexicon = Annotated[Path | None, _LEXICON]
Column = Annotated[str | None, Option(help="The heading or number of the lexicon's column.")]
ModelName = Annotated[
    str, Option("--model", metavar="NAME_OR_FILE", help="neural, hybrid or a file.")
]
Top = Annotated[int, Option(metavar="N", help="How many results to give for each input.")]
MaxError = Annotated[
    float | None,
    Option(metavar="P", help="Reject, so that about this fraction of the accepted is wrong."),
]
Style = Annotated[Format, Option("--format", help="How to print the results.")]
SummaryStyle = Annotated[Summary, Option("--format", help="How to print the results.")]
ReportFile = Annotated[
    Path | None, Option(metavar="FILE.html", help="Also write a page of pictures.")
]
