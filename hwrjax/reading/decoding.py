"""Exact decoding of any CTC recogniser's output."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple, get_args

import numpy as np
from jaxtyping import Bool, Float

from hwrjax.errors import HwrjaxError, refuse_if_forked, warn
from hwrjax.first_level.tables import CtcTable
from hwrjax.formats.ctc_alphabets import FIRST_STAND_IN, tokens_of
from hwrjax.formats.ctc_output import Blank, Convention, Matrix, Order, Saved, Values, interpret
from hwrjax.grammar.definitions import Grammar
from hwrjax.lexicon.entries import Lexicon
from hwrjax.lexicon.spelling import Speller, spelling_limit
from hwrjax.lexicon.tokens import in_characters
from hwrjax.limits import DEFAULT_TOP, check_top
from hwrjax.models.model_files import general_calibrator
from hwrjax.ops.placement import device_of, share_accelerators, widening
from hwrjax.ops.shapes import AnyArray, bucket, padded_frames
from hwrjax.reading.hypotheses import Entry, framed_characters, hypotheses_of
from hwrjax.reading.spelled_grammars import is_proved, spell_grammar
from hwrjax.rescoring.confidence import BestPath, best_path, is_hopeless, shares
from hwrjax.rescoring.ranking import character_posteriors
from hwrjax.results import Hypothesis, Reading
from hwrjax.runtime.runner import Runner, map_ahead
from hwrjax.search.candidates import Found
from hwrjax.search.second_level import Graph, second_level
from hwrjax.text import has_right_to_left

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
    share_accelerators()
    try:
        words, conventions, assumed = interpret(saved, blank, values)
        conventions = _with_orders(conventions, grammar, order)
    except HwrjaxError as error:
        raise HwrjaxError(f"{name}: {error}") from error
    if assumed:
        warn(f"{name}: has more classes than its alphabet. It was assumed that {assumed}.")
    usable = [word for word in words if isinstance(word, np.ndarray)]
    size = widening(device_of(None)) * (
        BATCH if isinstance(grammar, Lexicon) or getattr(grammar, "causal", None) else 1
    )
    if isinstance(grammar, Lexicon):
        blank_class, speller = _best_fitting(conventions, grammar, usable[:_SAMPLE], name)
    else:
        blank_class, speller = _only_convention(conventions, grammar, name)
    # A list is spelled in tokens. Any other grammar follows their characters.
    is_split = bool(speller.tokens) and grammar is not None and not isinstance(grammar, Lexicon)
    decoder = Decoder(grammar, Speller(speller.letters) if is_split else speller, top, len(words))

    numbered = [f"{name}#{n + 1}" if len(words) > 1 else str(name) for n in range(len(words))]
    named = list(zip(saved.names or numbered, words, strict=True))

    def read(start: int) -> list[Reading]:
        batch = named[start : start + size]
        good = [(label, word) for label, word in batch if isinstance(word, np.ndarray)]
        if is_split:
            readings = [_by_characters(decoder, *one, blank_class, speller) for one in good]
        else:
            tables = [(label, ctc_table(word, blank_class)) for label, word in good]
            readings = decoder(tables, "" if start else str(name))
        if not isinstance(grammar, Lexicon):
            readings = [_spelled_out(reading, speller) for reading in readings]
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
    """Only a list can choose between conventions."""
    speller = conventions[0].speller
    if len(conventions) > 1:
        raise HwrjaxError(
            f"{name}: its likeliest class may be the blank or the space. Set --blank."
        )
    if not speller.visual:
        raise HwrjaxError(f"{name}: logical order works only with a plain --lexicon. Give one.")
    return conventions[0]


def _spelled_out(reading: Reading, speller: Speller) -> Reading:
    return replace(
        reading, hypotheses=tuple(_in_characters(h, speller) for h in reading.hypotheses)
    )


def _by_characters(
    decoder: "Decoder", name: str, word: Matrix, blank: int, speller: Speller
) -> Reading:
    """The frames of characters only come close to those of tokens, so nothing is proved."""
    shares = np.exp(np.column_stack([word[:, blank], np.delete(word, blank, 1)]))
    split, sources = in_characters(shares, tuple(speller.texts.values()), speller.letters)
    (reading,) = decoder([(name, ctc_table(np.log(split + 1e-30), 0))])

    def placed(part: Any) -> Any:
        frames = part.frames and (
            int(sources[part.frames[0]]),
            int(sources[part.frames[1] - 1]) + 1,
        )
        return replace(part, frames=frames)

    hypotheses = (
        replace(x, characters=tuple(map(placed, x.characters)), words=tuple(map(placed, x.words)))
        for x in reading.hypotheses
    )
    return replace(reading, hypotheses=tuple(hypotheses), proved=False)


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


# Decode CTC tables under any grammar.


BATCH, _SCORES_A_CALL = 64, 2**19
_COMPARED = 3
"""The confidence compares at least so many entries."""
_UNLIKELY = 4.0
"""A rival so far below a text that is not listed hardly changes the confidence."""
_WIDENING, _FEW_WORDS = 8, 4


class _SearchInput(NamedTuple):
    table: CtcTable
    wanted: Bool[AnyArray, ""]
    slack: Float[AnyArray, ""]  # No rival below an unlisted text's score plus this matters.


class _Result(NamedTuple):
    found: Found
    posteriors: Float[AnyArray, "count characters"]
    path: BestPath


def _search(_: None, graph: Graph, word: _SearchInput, *, top: int, rivals: int) -> _Result:
    (table, wanted, slack), path = word, best_path(word.table)
    options = {"count": top, "rivals": rivals, "trace_rivals": False}
    found = second_level(table, graph, wanted, path.unlisted + slack, **options)
    return _Result(found, character_posteriors(table, found.best.candidates), path)


class Decoder:
    """Gives the readings of tables, on any thread. `words` is how many the job has."""

    def __init__(self, grammar: Grammar, speller: Speller, top: int, words: int) -> None:
        self._lexicon = grammar if isinstance(grammar, Lexicon) else None
        self._speller, self._top = speller, top
        self._spelled = spell_grammar(grammar, speller)
        # Empty places in a batch cost time, and every further size a compilation.
        most = BATCH // (1 + (words < 2 * BATCH)) if self._lexicon and words > _FEW_WORDS else 1

        def batch_size(word: _SearchInput) -> int:
            return max(
                min(_SCORES_A_CALL // word.table.scores.size, most), self._spelled.lines_together
            )

        self._runner = Runner(_search, None, [self._spelled.graph], batch_size, threads=False)
        self._usual_prior, self._all_spellings = 0.0, True
        if lexicon := self._lexicon:
            self._usual_prior = -math.log(len(lexicon)) if lexicon.has_counts else 0.0
            limit = spelling_limit(len(lexicon))
            self._all_spellings = not speller.tokens or self._spelled.most_spellings < limit
            if not self._all_spellings:
                warn(
                    f"{lexicon.name}: some entries can be divided into tokens in very many ways. "
                    f"Only the {limit} with the fewest tokens are searched, and that into single "
                    "letters."
                )

    def __call__(self, named: Sequence[tuple[str, CtcTable]], check: str = "") -> list[Reading]:
        """The readings of some named tables. To `check` them, give their file's name."""
        names, tables = [name for name, _ in named], [table for _, table in named]
        if self._lexicon is None:
            words = [
                _SearchInput(padded_frames(one), np.True_, np.float32(-np.inf)) for one in tables
            ]
            return list(map(self._string, names, self._runner(words, top=self._top, rivals=0)))
        slack = np.float32(self._usual_prior - _UNLIKELY)
        words = [_SearchInput(table, np.True_, slack) for table in tables]
        # More spellings are asked for only where several of the best belong to one entry.
        first = self._top if self._spelled.together == 1 else max(self._top, _COMPARED)
        sizes = (first * self._spelled.together * _WIDENING**attempt for attempt in count())
        settled = self._runner.until_settled(
            words,
            ({"top": size, "rivals": max(0, _COMPARED - size)} for size in sizes),
            lambda at, found, options: self._entry(names[at], found, options["top"]),
        )
        if check and 2 * sum(self._is_hopeless(*both) for both in settled) > len(settled):
            warn(
                f"{check}: the best entries fit far worse than the network's own reading. The "
                "alphabet or the blank may be wrong, or the list may lack these words."
            )
        return [reading for reading, _ in settled]

    def _is_hopeless(self, reading: Reading, path: BestPath) -> bool:
        score = reading.hypotheses[0].score if reading.hypotheses else -np.inf
        return is_hopeless(score - self._usual_prior, path)

    def _entry(self, name: str, result: _Result, proved: int) -> tuple[Reading, BestPath] | None:
        """None if the `proved` spellings do not settle the best entries."""
        found, _, path = result
        entries, last = self._spelled.entries(*found), float(found.best.scores[proved - 1])
        scores = [float(found.best.scores[entry.place]) + entry.bonus for entry in entries]
        confidences = shares([score - self._usual_prior for score in scores], path)
        sure = [
            (entry, confidence)
            for entry, score, confidence in zip(
                entries[: self._top], scores, confidences, strict=False
            )
            if entry.place < proved and score >= last
        ]
        if len(sure) < self._top and last > -np.inf:
            return None
        return self._reading(name, result, [x for x, _ in sure], [x for _, x in sure]), path

    def _string(self, name: str, result: _Result) -> Reading:
        entries, (_, scores, priors, _) = self._spelled.entries(*result.found), result.found.best
        chances = [math.exp(min(0.0, float(scores[x.place] - priors[x.place]))) for x in entries]
        return self._reading(name, result, entries, chances)

    def _reading(
        self, name: str, result: _Result, entries: list[Entry], confidences: Sequence[float]
    ) -> Reading:
        ((best, trace), posteriors, _), speller = result, self._spelled.speller
        characters = framed_characters(entries, best.candidates, speller, posteriors, confidences)
        plain = hypotheses_of(entries, best.scores, best.scores, confidences, characters)
        hypotheses = self._spelled.completed(plain, entries, trace, general_calibrator())
        proved = self._all_spellings and is_proved(best.scores, trace, self._top)
        return Reading(input=name, hypotheses=hypotheses, rejected=not hypotheses, proved=proved)
