"""From what a person chose, on the command line or in the application, to a grammar."""

import re
from pathlib import Path

from hwrjax.errors import HwrjaxError, warn
from hwrjax.formats.causal_models import DEFAULTS, load_causal_model
from hwrjax.formats.language_models import common_words, load_language_model
from hwrjax.formats.word_lists import load_lexicon
from hwrjax.grammar.definitions import Grammar, Pattern, RunningText
from hwrjax.grammar.llama import CausalModel
from hwrjax.models.pretrained import MissingWeightsError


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
