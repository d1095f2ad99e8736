"""What the public calls return, and how they report their progress."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

Box = tuple[int, int, int, int]
"""Left, top, right and bottom in the user's pixels. Right and bottom are exclusive."""
Polygon = tuple[tuple[int, int], ...]
"""Corners as x and y, in the user's pixels."""


@dataclass(frozen=True, kw_only=True)
class Character:
    """One character of a hypothesis, and where it was found."""

    char: str
    box: Box | None = None
    """None for an omitted character, and when decoding posteriors."""
    frames: tuple[int, int] | None = None
    """The half-open range of frames, when decoding posteriors."""
    states: tuple[int, ...] | None = None
    """The HMM states passed through, on request."""
    confidence: float | None = None
    """The estimated probability that it was written. None if it was typed, and not read."""


@dataclass(frozen=True, kw_only=True)
class Word:
    """What stands between two spaces, with its punctuation."""

    text: str
    confidence: float
    """The estimated probability that exactly this was written here."""
    known: bool = True
    """False if it was spelled out, because neither the list nor the language model holds it."""
    box: Box | None = None
    frames: tuple[int, int] | None = None


@dataclass(frozen=True, kw_only=True)
class Hypothesis:
    """One candidate reading."""

    text: str
    score: float
    """A natural log."""
    confidence: float
    """The estimated probability that this is what was written."""
    characters: tuple[Character, ...] = ()
    first_pass_score: float = 0.0
    """The score of the search, before rescoring."""
    words: tuple[Word, ...] = ()
    """Those of running text, and of a line model's best hypothesis if it has several."""


@dataclass(frozen=True, kw_only=True)
class Reading:
    """The result for one input: hypotheses, best first, or the reason why it failed."""

    input: str
    hypotheses: tuple[Hypothesis, ...] = ()
    rejected: bool = False
    error: str | None = None
    proved: bool = False
    """Whether it is certain that the search missed no string with a better first-pass score."""
    polygon: Polygon | None = None
    """The outline of a line that was found on a page."""

    @property
    def text(self) -> str | None:
        """The best entry, or None if there is none."""
        return self.hypotheses[0].text if self.hypotheses else None

    @property
    def confidence(self) -> float:
        """The confidence of the best entry, or 0 if there is none."""
        return self.hypotheses[0].confidence if self.hypotheses else 0.0


@dataclass(frozen=True, kw_only=True)
class Hit:
    """A line that may hold a query."""

    query: str
    input: str
    text: str
    """What matched, in its likeliest reading."""
    probability: float
    """The sum over all readings of the line that hold the query as a whole word."""
    box: Box | None
    line: str = ""
    """The text of the whole line."""


# The words of a hypothesis, and where they lie.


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


# How long jobs report on their loops.


Track = Callable[[range, str], Iterable[int]]


def no_progress(steps: range, description: str) -> range:
    """A `Track` that shows nothing."""
    return steps
