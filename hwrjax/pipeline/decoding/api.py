"""Exact decoding of any CTC recogniser's output."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, get_args

import numpy as np

from hwrjax.core.buckets import bucket
from hwrjax.core.direction import has_right_to_left
from hwrjax.core.forks import refuse_if_forked
from hwrjax.core.limits import DEFAULT_TOP, check_top
from hwrjax.errors import HwrjaxError, warn
from hwrjax.first_level.tables import CtcTable
from hwrjax.grammar.kinds import Grammar
from hwrjax.io.ctc_output.alphabets import FIRST_STAND_IN, tokens_of
from hwrjax.io.ctc_output.conventions import Blank, Convention, Matrix, Order, Values, interpret
from hwrjax.io.ctc_output.posteriors import Saved
from hwrjax.lexicon.spelling import Speller
from hwrjax.lexicon.words import Lexicon
from hwrjax.pipeline.decoding.decoder import BATCH, Decoder
from hwrjax.results import Hypothesis, Reading
from hwrjax.runtime.overlap import map_ahead

_SAMPLE = 16
"""So many words settle a convention."""


def decode(
    posteriors: Any,
    alphabet: Sequence[str] | Mapping[str, int],
    lexicon: Grammar = None,
    *,
    top: int = DEFAULT_TOP,
    lengths: Sequence[int] | np.ndarray | None = None,
    blank: Blank | None = None,
    axes: str | None = None,
    values: Values | None = None,
    order: Order | None = None,
) -> list[Reading]:
    """Find the entries with the highest CTC likelihood, with no search error.

    `blank`, `axes`, `values` and `order` are inferred where that is safe. A word whose matrix holds
    NaN gives a reading with an `error`.

    Args:
        posteriors: One matrix, a batch of them, or a list of matrices of mixed lengths.
        alphabet: The tokens in class order, or a mapping from tokens to classes. The blank is left
            out, or has one of its usual names, such as "<ctc>".
        lexicon: From `load_lexicon`, or another grammar. Without one, any string may be read.
        top: The most hypotheses to return for each word.
        lengths: The real frames of each word in a padded batch.
        blank: "first" or "last".
        axes: Their order, such as "frames,classes" or "frames,words,classes".
        values: "logits", "probabilities" or "log-probabilities".
        order: Whether frames meet right-to-left text in "visual" or in "logical" order.
    """
    refuse_if_forked()
    saved = Saved(posteriors, None, tokens_of(alphabet, "alphabet"), lengths, axes)  # type: ignore[arg-type]
    return list(decode_saved(saved, "posteriors", lexicon, top, blank, values, order))


def decode_saved(
    saved: Saved,
    name: str | Path,
    grammar: Grammar,
    top: int,
    blank: Blank | None = None,
    values: Values | None = None,
    order: Order | None = None,
) -> Iterator[Reading]:
    """`decode`, one word at a time, with errors that name the file."""
    check_top(top)
    try:
        words, conventions, assumed = interpret(saved, blank, values)
        conventions = _with_orders(conventions, grammar, order)
    except HwrjaxError as error:
        raise HwrjaxError(f"{name}: {error}") from error
    if assumed:
        warn(f"{name}: has more classes than its alphabet. It was assumed that {assumed}.")
    usable = [word for word in words if isinstance(word, np.ndarray)]
    size = BATCH if isinstance(grammar, Lexicon) else 1
    if isinstance(grammar, Lexicon):
        blank_class, speller = _best_fitting(conventions, grammar, usable[:_SAMPLE], name)
    else:
        blank_class, speller = _only_convention(conventions, grammar, name)
    decoder = Decoder(grammar, speller, top, len(words))

    numbered = [f"{name}#{n + 1}" if len(words) > 1 else str(name) for n in range(len(words))]
    named = list(zip(saved.names or numbered, words, strict=True))

    def read(start: int) -> list[Reading]:
        batch = named[start : start + size]
        good = [(label, word) for label, word in batch if isinstance(word, np.ndarray)]
        tables = [(label, ctc_table(word, blank_class)) for label, word in good]
        readings = decoder(tables)
        if not isinstance(grammar, Lexicon):
            readings = [_spelled_out(reading, speller) for reading in readings]
        elif start == 0:
            decoder.check_fit([table for _, table in tables], readings, str(name))
        return [
            readings.pop(0)
            if isinstance(word, np.ndarray)
            else Reading(input=label, error=f"{label}: {word}")
            for label, word in batch
        ]

    for readings in map_ahead(read, range(0, len(named), size)):
        yield from readings


def ctc_table(matrix: Matrix, blank: int) -> CtcTable:
    """Log probabilities, padded to a size bucket."""
    padded = np.zeros((bucket(len(matrix), smallest=32), matrix.shape[1]), np.float32)
    own = padded[: len(matrix)]
    own[:, :blank], own[:, blank:-1] = matrix[:, :blank], matrix[:, blank + 1 :]
    own[:, -1] = matrix[:, blank]
    return CtcTable(padded[:, :-1], padded[:, -1], np.int32(len(matrix)))


def _with_orders(
    conventions: list[Convention], grammar: Grammar, order: Order | None
) -> list[Convention]:
    """Networks for right-to-left scripts emit in either order."""
    if order not in (None, *get_args(Order)):
        raise HwrjaxError(f"order is {order!r}. Give 'visual' or 'logical'.")
    if not has_right_to_left(conventions[0].speller.letters):
        return conventions
    entries = grammar.entries if isinstance(grammar, Lexicon) else ()
    either = order is None and any(map(has_right_to_left, entries))
    return [
        Convention(blank, replace(speller, visual=visual))
        for blank, speller in conventions
        for visual in ((True, False) if either else (order != "logical",))
    ]


def _best_fitting(
    conventions: list[Convention], lexicon: Lexicon, sample: list[Matrix], name: str | Path
) -> Convention:
    """The convention under which the list explains some words best."""
    if len(conventions) == 1:
        return conventions[0]

    def fit(convention: Convention) -> tuple[int, float]:
        decoder = Decoder(lexicon, convention.speller, 1, len(sample))
        readings = decoder([("", ctc_table(word, convention.blank)) for word in sample])
        scores = [best.score for reading in readings for best in reading.hypotheses]
        return len(scores), sum(scores)

    best = max(conventions, key=fit)
    if best.blank != conventions[0].blank:
        side = "last" if best.blank else "first"
        warn(f"{name}: took the {side} class for the blank, as the list fits so. Set --blank.")
    if len({convention.speller.visual for convention in conventions}) > 1:
        order = "visual" if best.speller.visual else "logical"
        warn(f"{name}: took its frames to be in {order} order, as the list fits so. Set --order.")
    return best


def _only_convention(
    conventions: list[Convention], grammar: Grammar, name: str | Path
) -> Convention:
    """Only a list can choose between conventions, and can be spelled in tokens."""
    speller = conventions[0].speller
    if len(conventions) > 1:
        raise HwrjaxError(
            f"{name}: its likeliest class may be the blank or the space. Set --blank."
        )
    if speller.tokens and grammar is not None:
        raise HwrjaxError(
            f"{name}: has tokens of several characters, such as {speller.tokens[0][1]!r}, with "
            "which patterns and running text do not work. Give a plain --lexicon, or none."
        )
    if not speller.visual:
        raise HwrjaxError(f"{name}: logical order works only with a plain --lexicon. Give one.")
    return conventions[0]


def _spelled_out(reading: Reading, speller: Speller) -> Reading:
    return replace(
        reading, hypotheses=tuple(_in_characters(h, speller) for h in reading.hypotheses)
    )


def _in_characters(hypothesis: Hypothesis, speller: Speller) -> Hypothesis:
    """With each token's characters in place of its symbol, and a mark for a special one."""
    if max(hypothesis.text, default="") < chr(FIRST_STAND_IN):
        return hypothesis
    characters = [
        replace(one, char=char if ord(char) < FIRST_STAND_IN else "\ufffd")
        for one in hypothesis.characters
        for char in speller.texts.get(one.char, one.char)
    ]
    characters = characters[characters[0].char == " " :]
    text = "".join(one.char for one in characters)
    return replace(hypothesis, text=text, characters=tuple(characters))
