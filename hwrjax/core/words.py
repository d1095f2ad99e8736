"""The words of a hypothesis, and where they lie."""

import re
from collections.abc import Sequence

from hwrjax.results import Box, Character, Hypothesis, Word


def words_of(hypothesis: Hypothesis) -> tuple[Word, ...]:
    """Its own words. If it has none, those of its text share its doubt out by their lengths."""
    if hypothesis.words:
        return hypothesis.words
    matches = list(re.finditer(r"\S+", hypothesis.text))
    length = sum(len(match[0]) for match in matches)
    return tuple(
        placed_word(
            match[0],
            hypothesis.characters[match.start() : match.end()],
            hypothesis.confidence ** (len(match[0]) / length),
        )
        for match in matches
    )


def placed_word(
    text: str, characters: Sequence[Character], confidence: float, known: bool = True
) -> Word:
    """A word that covers its characters' boxes or frames."""
    spans = [one.frames for one in characters if one.frames]
    frames = (spans[0][0], spans[-1][1]) if spans else None
    return Word(
        text=text, confidence=confidence, known=known, box=box_around(characters), frames=frames
    )


def box_around(characters: Sequence[Character]) -> Box | None:
    """The smallest box that holds theirs."""
    if not (boxes := [one.box for one in characters if one.box]):
        return None
    lefts, tops, rights, bottoms = zip(*boxes, strict=True)
    return min(lefts), min(tops), max(rights), max(bottoms)
