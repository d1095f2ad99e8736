"""A reading with a person's text in place of the model's, and its characters on the same ink."""

import re
from dataclasses import replace

import numpy as np
from rapidfuzz.distance import Levenshtein

from hwrjax.core.words import words_of
from hwrjax.io.images.sources import Picture
from hwrjax.io.truth.corrections import Edit
from hwrjax.results import Box, Character, Hypothesis, Reading

_LEAST_ROOM = 0.2
"""Of a word's share of its line, by its length."""
_MOST_BACKWARD = 0.15
"""Of a line's width. Characters that jump back further stand in lines above each other."""


def retyped(reading: Reading, edit: Edit | None, picture: Picture | None) -> Reading:
    """A checked text is certain. Any other keeps the doubt of the reading that it replaces."""
    if edit is None or edit.text is None or picture is None:
        return reading
    best = reading.hypotheses[0] if reading.hypotheses else None
    if best and best.text == edit.text and not edit.checked:
        return reading
    height, width = picture.pixels.shape[:2]
    left, top, right, bottom = picture.place(np.array([[0, 0, width, height]]))[0].tolist()
    typed = Hypothesis(
        text=edit.text,
        score=0.0,
        confidence=1.0 if edit.checked else reading.confidence,
        characters=_placed(edit.text, best.characters if best else (), (left, top, right, bottom)),
    )
    if best and best.words:
        typed = replace(typed, words=words_of(typed))
    rejected = reading.rejected and best is not None and not edit.checked
    return replace(reading, hypotheses=(typed,), rejected=rejected, proved=True, error=None)


def _placed(text: str, read: tuple[Character, ...], whole: Box) -> tuple[Character, ...]:
    """What was read rightly keeps its box, and the rest is spread over the ink in between."""
    known: dict[int, Box] = {}
    for start, place, size in Levenshtein.opcodes(
        [one.char for one in read], list(text)
    ).as_matching_blocks():
        # One letter in common may be chance.
        for n in range(size if size > 1 or len(text) == 1 else 0):
            if box := read[start + n].box:
                known[place + n] = box
    left, top, right, bottom = whole
    boxes = list(known.values())
    # Writing runs from the right in some scripts, and on a line that lies upside down.
    moves = np.diff([box[0] for box in boxes])
    step = -1 if np.sign(moves).sum() < 0 else 1
    if (step * moves < -_MOST_BACKWARD * (right - left)).any():
        known = {}
    start, end = (left, right)[::step]
    knots = {0: start, len(text): end}
    for place, box in known.items():
        knots[place], knots[place + 1] = box[::2][::step]
    edges = np.interp(range(len(text) + 1), sorted(knots), [knots[n] for n in sorted(knots)])
    words = np.array([word.span() for word in re.finditer(r"\S+", text)], int).reshape(-1, 2)
    room = abs(np.diff(edges[words])) / np.diff(words) * len(text)
    # A word that was squeezed to nothing would be lost to a search of the PDF.
    if (room < _LEAST_ROOM * (right - left)).any():
        known, edges = {}, np.linspace(start, end, len(text) + 1)
    lefts, rights = np.sort([edges[:-1], edges[1:]], axis=0).astype(int).tolist()
    spread = [(x, top, max(stop, x + 1), bottom) for x, stop in zip(lefts, rights, strict=True)]
    return tuple(Character(char=char, box=known.get(n, spread[n])) for n, char in enumerate(text))
