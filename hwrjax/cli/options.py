"""Options that several commands share."""

import re
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Option

from hwrjax.errors import HwrjaxError, warn
from hwrjax.formats.causal_models import DEFAULTS, load_causal_model
from hwrjax.formats.language_models import common_words, load_language_model
from hwrjax.formats.printing import Format
from hwrjax.formats.word_lists import load_lexicon
from hwrjax.grammar.definitions import Grammar, Pattern, RunningText
from hwrjax.grammar.llama import CausalModel
from hwrjax.models.model_files import BUNDLED
from hwrjax.models.pretrained import MissingWeightsError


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
    str, Option("--model", metavar="NAME_OR_FILE", help=f"{', '.join(BUNDLED)} or a file.")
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


def grammar_of(
    lexicon: Path | None,
    column: str | None,
    language: str | None,
    pattern: str | None,
    running_text: bool,
    language_model: list[str] | None,
    weights: str | None,
    encoding: str | None = None,
    prove: bool = False,
    by_default: bool = True,
) -> Grammar:
    """What the options say may have been written. English gets a causal model `by_default`."""
    if lexicon and language is not None:
        raise HwrjaxError("--lexicon and --language each give a word list. Choose one.")
    if pattern is not None and running_text:
        raise HwrjaxError("--pattern and --running-text are two grammars. Choose one.")
    if not running_text and (language_model or weights is not None):
        raise HwrjaxError("--language-model and --weights serve running text. Add --running-text.")
    if prove and not running_text:
        raise HwrjaxError(
            "--prove serves running text, as lists and patterns are proved anyway. Add "
            "--running-text, or leave it out."
        )
    words = None if language is None else common_words(language)
    if lexicon:
        words = load_lexicon(lexicon, column=column, encoding=encoding)
    if pattern is not None:
        return Pattern(pattern, words)
    if not running_text:
        return words
    names = language_model or []
    models = [load_language_model(name, encoding=encoding) for name in names if name != "none"]
    is_settled = "none" in names or any(isinstance(one, CausalModel) for one in models)
    # Weights and proofs belong to the word list's own search.
    if by_default and language and not (is_settled or prove or weights is not None):
        models += _default_model(language)
    numbers = None if weights is None else weights.split(",")
    return RunningText(words, models, weights=numbers, prove=prove)  # type: ignore[arg-type]


def _default_model(language: str) -> list[CausalModel]:
    if not (name := DEFAULTS.get(re.split("[-_]", language.lower())[0])):
        return []
    try:
        return [load_causal_model(name)]
    except MissingWeightsError as error:
        warn(
            f"reading with the word list alone, which makes more mistakes. {error} To be spared "
            "this warning, give --language-model none."
        )
    return []
