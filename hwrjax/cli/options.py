"""Options that several commands share."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Option

from hwrjax.formats.printing import Format
from hwrjax.models.model_files import BUNDLED


class Summary(StrEnum):
    """The choices of `--format` where CSV makes no sense."""

    TEXT = "text"
    JSON = "json"


_LEXICON = Option("--lexicon", metavar="FILE", help="A word list: text, CSV or xlsx.")
OptionalLexicon = Annotated[Path | None, _LEXICON]
Column = Annotated[str | None, Option(help="The heading or number of the lexicon's column.")]
Encoding = Annotated[
    str | None,
    Option(
        metavar="NAME", help="The code page of text files that are not Unicode, such as cp1251."
    ),
]
Language = Annotated[
    str | None,
    Option(metavar="CODE", help="Take the common words of a language, such as fr, as the lexicon."),
]
Regex = Annotated[
    str | None,
    Option("--pattern", metavar="REGEX", help="A regular expression. {lexicon} is an entry."),
]
Running = Annotated[
    bool, Option("--running-text", help="Read words, with punctuation and unknown words.")
]
LanguageModelFile = Annotated[
    list[str] | None,
    Option(
        metavar="FILE|NAME|none",
        help="For running text: a text or an ARPA file; a Llama model's folder or its name on "
        "Hugging Face; or none, to do without the default for English. It may be repeated.",
    ),
]
Weights = Annotated[
    str | None,
    Option(metavar="A,B,C,D", help="For running text: what evaluate --fit-weights printed."),
]
Prove = Annotated[
    bool, Option("--prove", help="For running text: follow the beam with a slow, exact search.")
]
Page = Annotated[bool, Option("--page", help="Find the lines of whole pages, and read each.")]
ModelName = Annotated[
    str,
    Option(
        "--model",
        metavar="NAME_OR_FILE",
        help=f"{', '.join(BUNDLED)}, or a file: ours, .onnx or kraken's.",
    ),
]
Alphabet = Annotated[
    Path | None,
    Option(metavar="FILE", help="The symbols of an ONNX model, unless it is PaddleOCR's."),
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
CorrectionsFile = Annotated[
    Path | None,
    Option(metavar="FILE.jsonl", help="Put the review page's export into the results."),
]
Scheduler = Annotated[
    str | None,
    Option(metavar="tcp://HOST:PORT", help="Share the work among a Dask scheduler's workers."),
]
