"""What may have been written, as the user states it."""

import math
import string
from collections.abc import Sequence
from typing import Any, ClassVar

from hwrjax.errors import HwrjaxError
from hwrjax.grammar.llama import CausalModel
from hwrjax.grammar.ngrams import LanguageModel
from hwrjax.grammar.regex import PLACEHOLDER, Expression
from hwrjax.grammar.word_loop import Weights
from hwrjax.kind import Kind
from hwrjax.lexicon.entries import Lexicon
from hwrjax.text import has_right_to_left


class Pattern:
    """The full matches of a regular expression. Give it to `read` or `decode` as the lexicon.

    Args:
        regex: In Python's syntax, without backreferences and lookarounds.
        lexicon: From `load_lexicon`. In `regex`, `{lexicon}` stands for one of its entries.
    """

    kind: ClassVar[Kind] = Kind.PATTERN

    def __init__(self, regex: str, lexicon: Lexicon | None = None) -> None:
        _check(regex, str, "a string")
        _check(lexicon, Lexicon | None, "what load_lexicon returns")
        self.regex, self.lexicon, self.expression = regex, lexicon, Expression(regex)
        if has_right_to_left(self.expression.named) or (lexicon and is_backward(lexicon.entries)):
            self.expression = Expression(regex, backward=True)
        self.compiled: dict[str, Any] = {}
        if self.expression.has_entry and lexicon is None:
            raise HwrjaxError(f"{self.expression.name}: has {PLACEHOLDER}. Give a lexicon too.")
        if lexicon is not None and not self.expression.has_entry:
            raise HwrjaxError(
                f"{self.expression.name}: does not use {lexicon.name}. Write {PLACEHOLDER} where "
                "an entry stands, or leave the lexicon out."
            )

    def __repr__(self) -> str:
        return f"<Pattern {self.regex}>"


class RunningText:
    """Words with punctuation, numbers and unknown words. Give it to `read` or `decode` likewise.

    Args:
        lexicon: From `load_lexicon` or `common_words`. Its counts are a unigram model.
        language_model: From `load_language_model`. The words of an n-gram model are known too.
            A list may hold one such model and one causal model.
        weights: Four numbers, from `fit_weights`: the scale of a word's log probability, the
            bonus for a word, the cost of an unknown one, and the language model's share.
        prove: Follow the beam with an exact search, which proves most lines but is much slower.
    """

    kind: ClassVar[Kind] = Kind.RUNNING_TEXT

    def __init__(
        self,
        lexicon: Lexicon | None = None,
        language_model: LanguageModel | CausalModel | Sequence[Any] | None = None,
        *,
        weights: Sequence[float] | None = None,
        prove: bool = False,
    ) -> None:
        _check(lexicon, Lexicon | None, "what load_lexicon returns")
        models = (
            list(language_model) if isinstance(language_model, list | tuple) else [language_model]
        )
        for model in models:
            _check(model, LanguageModel | CausalModel | None, "what load_language_model returns")
        ngrams = [one for one in models if isinstance(one, LanguageModel)]
        causal = [one for one in models if isinstance(one, CausalModel)]
        if len(ngrams) > 1 or len(causal) > 1:
            raise HwrjaxError("two language models are of one kind. Give at most one of each.")
        if causal and (prove or weights is not None):
            raise HwrjaxError(
                f"{causal[0].name}: has weights of its own, and its search proves nothing. Leave "
                "out --weights and --prove, or the model."
            )
        self.lexicon, self.language_model, self.prove = lexicon, next(iter(ngrams), None), prove
        self.causal = next(iter(causal), None)
        self.weights = Weights() if weights is None else _checked_weights(weights)
        self.compiled: dict[str, Any] = {}

    def with_lexicon(self, lexicon: Lexicon | None) -> "RunningText":
        """The same models and settings over another list."""
        models, weights = [self.language_model, self.causal], None if self.causal else self.weights
        return RunningText(lexicon, models, weights=weights, prove=self.prove)

    def __repr__(self) -> str:
        causal = f", {self.causal}" if self.causal else ""
        return f"<RunningText {self.lexicon}, {self.language_model}{causal}>"


Grammar = Lexicon | Pattern | RunningText | None
"""None is any string."""


def letters_in(grammar: Lexicon | Pattern | RunningText) -> str:
    """The characters that its texts are expected to have. An open one may have any of ASCII."""
    if isinstance(grammar, Lexicon):
        return "".join(set("".join([*grammar.entries, *(text for _, text in grammar.variants)])))
    listed = string.ascii_letters + (letters_in(grammar.lexicon) if grammar.lexicon else "")
    if isinstance(grammar, Pattern):
        return listed + grammar.expression.named
    return listed + "".join(grammar.language_model.words if grammar.language_model else ())


def is_backward(texts: Sequence[str]) -> bool:
    """Whether most of them run from the right."""
    some = texts[:: 1 + len(texts) // 1000]
    return 2 * sum(map(has_right_to_left, some)) > len(some)


def _check(value: Any, kind: Any, wanted: str) -> None:
    if not isinstance(value, kind):
        raise HwrjaxError(f"{value!r:.40}: is of the wrong kind. Pass {wanted}.")


def _checked_weights(weights: Sequence[float]) -> Weights:
    try:
        language, word, unknown, share = map(float, weights)
    except (TypeError, ValueError):
        language = word = unknown = share = math.nan
    if not (0 < language <= 100 and abs(word) <= 100 and abs(unknown) <= 1000 and 0 < share < 1):
        raise HwrjaxError(
            f"the weights are {weights!r:.60}. Give four numbers such as "
            f"{','.join(map(str, Weights()))}: the first above 0, and the last between 0 and 1."
        )
    return Weights(language, word, unknown, share)
