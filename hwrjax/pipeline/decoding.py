"""Exact lexicon decoding of any CTC recogniser's output."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from hwrjax.buckets import bucket
from hwrjax.errors import HwrjaxError
from hwrjax.first_level.tables import CtcTable
from hwrjax.io.conventions import (
    Blank,
    Matrix,
    Values,
    infer_blank,
    infer_values,
    split_alphabet,
    to_log_probabilities,
    to_matrices,
)
from hwrjax.io.posteriors import Saved
from hwrjax.lexicon.words import Lexicon
from hwrjax.limits import MAX_FRAMES
from hwrjax.pipeline.hypotheses import Entry, best_entries, framed_characters
from hwrjax.pipeline.preparing import check_top, sharded
from hwrjax.pipeline.reader import DEFAULT_TOP
from hwrjax.results import Hypothesis, Reading
from hwrjax.runtime.overlap import map_ahead
from hwrjax.runtime.programs import run_cached
from hwrjax.search.first_pass import FirstPass, first_pass


def decode(
    posteriors: Any,
    alphabet: Sequence[str],
    lexicon: Lexicon,
    *,
    top: int = DEFAULT_TOP,
    lengths: Sequence[int] | np.ndarray | None = None,
    blank: Blank | None = None,
    axes: str | None = None,
    values: Values | None = None,
) -> list[Reading]:
    """Find the entries with the highest CTC likelihood, with no search error.

    `blank`, `axes` and `values` are inferred where that is safe. A word whose matrix holds NaN
    gives a reading with an `error`.

    Args:
        posteriors: One matrix, a batch of them, or a list of matrices of mixed lengths.
        alphabet: The characters in class order. The blank is left out, or given as "<ctc>".
        lexicon: From `load_lexicon`.
        top: The most hypotheses to return for each word.
        lengths: The real frames of each word in a padded batch.
        blank: "first" or "last".
        axes: Their order, such as "frames,classes" or "frames,words,classes".
        values: "logits", "probabilities" or "log-probabilities".
    """
    saved = Saved(posteriors, None, list(alphabet), lengths, axes)  # type: ignore[arg-type]
    return list(decode_saved(saved, "posteriors", lexicon, top, blank, values))


def decode_saved(
    saved: Saved,
    name: str | Path,
    lexicon: Lexicon,
    top: int,
    blank: Blank | None,
    values: Values | None,
) -> Iterator[Reading]:
    """`decode`, one word at a time, with errors that name the file."""
    check_top(top)
    alphabet, named_blank = split_alphabet(saved.alphabet or ())
    try:
        words, blank_class = _normalise(saved, len(alphabet) + 1, named_blank, blank, values)
    except HwrjaxError as error:
        raise HwrjaxError(f"{name}: {error}") from error
    spelled = sharded(lexicon, alphabet, 1)
    count = top * int(spelled.most_spellings)

    def search(word: Matrix | HwrjaxError) -> FirstPass | HwrjaxError:
        if isinstance(word, HwrjaxError):
            return word
        table = ctc_table(word, blank_class)
        return jax.device_get(run_cached(first_pass, table, spelled.shards[0].tree, count=count))

    numbered = [f"{name}#{n + 1}" if len(words) > 1 else str(name) for n in range(len(words))]
    for label, best in zip(saved.names or numbered, map_ahead(search, words), strict=True):
        if isinstance(best, HwrjaxError):
            yield Reading(input=label, error=f"{label}: {best}")
        else:
            entries = best_entries(best.rows, best.scores, lexicon, spelled, top)
            hypotheses = tuple(_hypothesis(entry, best, alphabet) for entry in entries)
            yield Reading(input=label, hypotheses=hypotheses, rejected=not hypotheses)


def _hypothesis(entry: Entry, best: FirstPass, alphabet: str) -> Hypothesis:
    score, prior = float(best.scores[entry.place]), float(best.priors[entry.place])
    return Hypothesis(
        text=entry.text,
        score=score + entry.bonus,
        first_pass_score=score + entry.bonus,
        confidence=float(np.exp(min(0.0, score - prior))),
        characters=tuple(framed_characters(entry, best.candidates, alphabet)),
    )


def ctc_table(matrix: Matrix, blank: int) -> CtcTable:
    """Log probabilities, padded to a size bucket."""
    padded = np.zeros((bucket(len(matrix), smallest=32), matrix.shape[1]), np.float32)
    padded[: len(matrix)] = matrix
    return CtcTable(np.delete(padded, blank, 1), padded[:, blank], np.int32(len(matrix)))


def _normalise(
    saved: Saved, classes: int, named_blank: int | None, blank: Blank | None, values: Values | None
) -> tuple[list[Matrix | HwrjaxError], int]:
    if blank not in (None, "first", "last") or values not in (None, *Values.__args__):  # type: ignore[attr-defined]
        raise HwrjaxError(f"blank is {blank!r} and values is {values!r}. See help(hwrjax.decode).")
    if classes < 2:
        raise HwrjaxError("comes with no alphabet. Give one with --alphabet.")
    matrices = [
        m.reshape(-1, classes)
        for m in to_matrices(saved.values, classes, saved.axes, saved.lengths)
    ]
    values = values or (infer_values(matrices) if matrices else "logits")
    words: list[Matrix | HwrjaxError] = []
    for matrix in matrices:
        try:
            if len(matrix) > MAX_FRAMES:
                raise HwrjaxError(
                    f"has more than the limit of {MAX_FRAMES} frames. Give one word or line."
                )
            words.append(to_log_probabilities(matrix, values))
        except HwrjaxError as error:
            words.append(error)
    if blank is None and named_blank is not None:
        return words, named_blank
    blank = blank or infer_blank([word for word in words if isinstance(word, np.ndarray)])
    return words, 0 if blank == "first" else classes - 1
