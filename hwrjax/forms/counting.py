"""Decode a column of numbers that rise or count on as a whole, by the forward-backward sums."""

import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from jaxtyping import Float
from rapidfuzz.distance import Levenshtein

from hwrjax.forms.form import Field, ReadCell
from hwrjax.grammar.definitions import Pattern
from hwrjax.lexicon.entries import Lexicon

_NEXT, _GAP, _OUT_OF_ORDER = 0.9, 0.08, 2e-5
"""The chance of the next number, that of any gap, and that of any one number that goes back."""
_ONE_DIGIT_OFF, _FURTHER_OFF = 3e-4, 1e-6
"""How well the ink fits a number that is none of its readings."""
_REACH, _PLAUSIBLE = 3, 0.05


def in_order(cells: Sequence[ReadCell], field: Field) -> list[ReadCell]:
    """A number that only its neighbours speak for is rejected, and so is one that goes back."""
    rows = [at for at, cell in enumerate(cells) if _is_number(cell.readings[0][0])]
    if len(rows) < 2:
        return list(cells)
    read = [{text: x for text, x in cells[at].readings if _is_number(text)} for at in rows]
    fits = [_candidates(read, at, field) for at in range(len(rows))]
    values = [np.array([float(text) for text in own]) for own in fits]
    steps = [chance_of_step(b - a[:, None], field.order) for a, b in pairwise(values)]
    shares = marginals([np.array(list(own.values())) for own in fits], steps)
    best = [own[share.argmax()] for own, share in zip(values, shares, strict=True)]
    goes_back = np.r_[False, np.diff(best) < (field.order == "consecutive"), False]
    done = list(cells)
    for at, (row, own, share) in enumerate(zip(rows, fits, shares, strict=True)):
        # What the ink gave to no number stays in doubt.
        ranked = sorted(zip(own, share * sum(read[at].values()), strict=True), key=lambda x: -x[1])
        cell, (text, confidence) = cells[row], ranked[0]
        first, by_ink = cell.readings[0]
        note = "It is out of order" if goes_back[at : at + 2].any() else ""
        if text != first:
            is_guess = own[text] < _PLAUSIBLE
            note = f"Its neighbours speak for this, and its ink for {first}" if is_guess else note
        elif confidence < min(by_ink, 1 - _PLAUSIBLE):
            note = note or "Its neighbours speak against it"
        done[row] = cell._replace(
            readings=[(x, float(y)) for x, y in ranked[: max(len(cell.readings), 2)]],
            rejected=cell.rejected or bool(note),
            note=cell.note or note,
            words=(),
        )
    return done


def chance_of_step(steps: np.ndarray, order: str) -> np.ndarray:
    """Of going so far from one row's number to the next row's."""
    if order == "rising":
        return np.where(steps >= 0, 0.1 / (10 + abs(steps)), _OUT_OF_ORDER / (10 + abs(steps)))
    gaps = _GAP / np.maximum(steps * (steps - 1), 2)
    return np.where(steps == 1, _NEXT, np.where(steps > 1, gaps, np.minimum(_OUT_OF_ORDER, gaps)))


def marginals(
    fits: Sequence[Float[np.ndarray, " _"]], steps: Sequence[Float[np.ndarray, "_ _"]]
) -> list[np.ndarray]:
    """Each candidate's share of all the ways through the column."""
    forward, backward = [fits[0] / fits[0].sum()], [np.ones(len(fits[-1]))]
    for fit, step in zip(fits[1:], steps, strict=True):
        forward.append((reached := forward[-1] @ step * fit) / reached.sum())
    for fit, step in zip(fits[:0:-1], steps[::-1], strict=True):
        backward.append((reached := step @ (backward[-1] * fit)) / reached.sum())
    return [a * b / (a @ b) for a, b in zip(forward, backward[::-1], strict=True)]


def _candidates(read: list[dict[str, float]], at: int, field: Field) -> dict[str, float]:
    """A row's readings, and what the rows near it would count on to."""
    near = range(max(at - _REACH, 0), min(at + _REACH + 1, len(read)))
    firsts = {row: next(iter(read[row])) for row in near}
    counted = [
        str(int(text) + at - row).zfill(len(text) * (text[0] == "0"))
        for row, text in firsts.items()
    ]
    texts = [*read[at], *(x for x in counted if field.order == "consecutive" and _allows(field, x))]
    floors = {
        x: _ONE_DIGIT_OFF if Levenshtein.distance(x, firsts[at]) < 2 else _FURTHER_OFF
        for x in texts
    }
    return {text: max(read[at].get(text, 0), floor) for text, floor in floors.items()}


def _allows(field: Field, text: str) -> bool:
    match field.grammar:
        case Lexicon(entries=entries):
            return text in entries
        case Pattern(expression=expression):
            return expression.fits(text)
    return _is_number(text)


def _is_number(text: str) -> bool:
    return bool(re.fullmatch(r"[0-9]{1,15}", text))
