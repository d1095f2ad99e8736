"""Give each line of a page its part of a text, and judge whether that is what the ink says."""

import re
from collections import Counter
from itertools import groupby
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hwrjax.line_finder.lines import Line
from hwrjax.pages.edition import HYPHENS, Edition
from hwrjax.reading.hypotheses import best_path_text
from hwrjax.search.transcription import Placement, ScoredLine, place_lines
from hwrjax.text import canonical, has_right_to_left

LogProbs = Float[np.ndarray, "frames classes"]
_FLOOR = np.exp(-6.0)
"""The least probability of any character in any frame. A network is too sure of its misreadings."""
_BLANK, _LEAST_WORD = 0.98, 0.95
_STRAY = 1.5
"""Stamps and notes that the editor left out will always find some few letters to resemble."""
_SURE_MARGIN, _WORST_STRETCH = 2.5, 12.0
_HINT, _AGREEMENT = 4.0, 2.0
"""The log odds for a line that ends where the editor's does, and for one that was read just so."""


class Match(NamedTuple):
    """A line's part of the text.

    Attributes:
        text: As the line shows it: with its hyphen, and without an editor's notes.
        frames: The frame of each of its characters.
        span: Its place in the edition's text.
        margin: The log odds against any other text for this line.
        misfit: How far the worst stretch of the line scores below a random text.
        whole: False if the ink has a word that the text lacks, or was cut through its writing.
    """

    text: str
    frames: Int[np.ndarray, " characters"]
    span: tuple[int, int]
    margin: float
    misfit: float
    whole: bool = True

    @property
    def placed(self) -> bool:
        """Whether it is sure that this part belongs here."""
        return self.margin >= _SURE_MARGIN

    @property
    def kept(self) -> bool:
        """Whether the ink also spells it out, as it does not an abbreviation that was expanded."""
        return self.placed and self.whole and self.misfit <= _WORST_STRETCH


class _Ink(NamedTuple):
    """A line's scores, the frame that each of them stands for, and its final hyphen's, if any.

    Attributes:
        words: For each word that the network sees, the rows of `scores` that show its letters.
    """

    scores: LogProbs
    frames: Int[np.ndarray, " frames"]
    hyphen: int | None
    words: list[list[int]]


def match_lines(lines: list[LogProbs], alphabet: str, edition: Edition) -> list[Match | None]:
    """For each line, in reading order, its part of the text if it has one."""
    readings = [best_path_text(line, alphabet) for line in lines]
    edition, offset = edition.near(" ".join(readings))
    likeness, frequencies = edition.likeness(alphabet), edition.frequencies(alphabet)
    backward = 2 * sum(map(has_right_to_left, edition.text)) > edition.letters.sum()
    inks = {
        row: _ink(lines[row], alphabet, likeness, frequencies, backward)
        for row, reading in enumerate(readings)
        if reading
    }
    sentence = edition.sentence()
    cuts = [edition.cuts(hyphenated=one) for one in (False, True)]

    def search(hints: np.ndarray) -> dict[int, Match]:
        endings = [one + hints for one in cuts]
        scored = [ScoredLine(ink.scores, endings[ink.hyphen is not None]) for ink in inks.values()]
        placed = place_lines(scored, sentence._replace(openings=sentence.openings + hints))
        found = zip(inks, placed, strict=True)
        matches = {
            row: one and _match(one, inks[row], edition, readings[row]) for row, one in found
        }
        return {row: match for row, match in matches.items() if match and match.text}

    matches = search(np.zeros(len(cuts[0])))
    # The editor's line breaks count only if they prove to be the writer's.
    ends = [match.span[1] for match in matches.values() if match.placed]
    if len(edition.breaks) > 2 and ends and np.isin(ends, edition.breaks).mean() > 0.6:
        hints = np.full(len(cuts[0]), _HINT / 2)
        hints[edition.breaks] = -_HINT / 2
        matches = search(hints)
    claims: Counter[str] = Counter()
    for row in sorted(matches, key=lambda row: -matches[row].margin):
        start, end = matches[row].span
        matches[row] = matches[row]._replace(span=(start + offset, end + offset))
        # More lines may look like a short entry than the text has it.
        claims[words := edition.text[start:end]] += 1
        if claims[words] > edition.text.count(words):
            matches[row] = matches[row]._replace(margin=min(matches[row].margin, 0))
    return [matches.get(row) for row in range(len(lines))]


def with_pieces_marked(matches: list[Match | None], lines: list[Line]) -> list[Match | None]:
    """The finder cuts a line where it crosses a rule. Its pieces overlap, and their texts go on."""
    ending = {match.span[1]: row for row, match in enumerate(matches) if match}
    pieces = set()
    for row, match in enumerate(matches):
        if match and (before := ending.get(match.span[0])) is not None:
            first, second = lines[before], lines[row]
            step = (second.baseline[0] - first.baseline[-1]) * 2 / (first.height + second.height)
            along, across = step @ first.direction, step @ (first.direction[::-1] * (1, -1))
            if -1 < along < -0.1 and abs(across) < 0.4:
                pieces |= {before, row}
    return [
        one and one._replace(whole=one.whole and row not in pieces)
        for row, one in enumerate(matches)
    ]


def _ink(
    log_probs: LogProbs,
    alphabet: str,
    likeness: Float[np.ndarray, "symbols characters"],
    frequencies: Float[np.ndarray, " symbols"],
    backward: bool,
) -> _Ink:
    probabilities = np.exp(log_probs.astype(np.float32))
    frames = np.arange(len(log_probs))[:: -1 if backward else 1]
    # One blank frame says as much as a run of them.
    inked = probabilities[frames, 0] < _BLANK
    frames = frames[inked | np.r_[True, inked[:-1]]]
    blank, written = probabilities[frames, 0], probabilities[frames, 1:]
    repeats = np.pad(written[:-1], ((1, 0), (0, 0)))
    chance = blank + (written * (frequencies + repeats)).sum(1)

    is_letter = np.array([char.isalnum() for char in alphabet])
    last = max(np.flatnonzero(written @ is_letter > 0.5), default=-1) + 1
    hyphens = written[last:] @ np.array([char in HYPHENS for char in alphabet])
    hyphen = int(frames[last + hyphens.argmax()]) if hyphens.sum() > 0.3 else None
    words = _words_seen(blank, written, alphabet)
    # The editor may have mended the word.
    blank[last:] += 0.1 * hyphens
    odds = (np.column_stack([blank, written @ likeness]) + _FLOOR) / chance[:, None]
    # A frame for the space that follows the line.
    space = np.where(np.arange(odds.shape[1]) < 2, 1, _FLOOR)
    return _Ink(np.log(np.vstack([odds, space])), np.r_[frames, frames[-1]], hyphen, words)


def _words_seen(
    blank: Float[np.ndarray, " frames"], written: Float[np.ndarray, "frames symbols"], alphabet: str
) -> list[list[int]]:
    """The frames at which the best path begins a letter. A doubtful speck is no word."""
    path = np.where(written.max(1) > blank, written.argmax(1), -1)
    begun = np.flatnonzero((path >= 0) & (np.diff(path, prepend=-1) != 0)).tolist()
    groups = groupby(begun, lambda frame: alphabet[path[frame]] == " ")
    words = ([x for x in group if alphabet[path[x]].isalnum()] for _, group in groups)
    return [word for word in words if (1 - blank[word]).sum() > _LEAST_WORD]


def _is_left_out(word: list[int], spelled: list[int]) -> bool:
    """Whether the text has at most half as many letters where the ink has this word."""
    return 2 * sum(word[0] - 1 <= frame <= word[-1] + 1 for frame in spelled) <= len(word)


def _match(placement: Placement, ink: _Ink, edition: Edition, reading: str) -> Match:
    start, end, marks = placement[:3]
    shown = _shown(edition, start, marks)
    inked = np.flatnonzero(marks >= 0)
    frames = np.interp(shown, inked, ink.frames[marks[inked]]) if len(inked) else 0 * shown
    text = "".join(edition.text[start + at] for at in shown)
    if ink.hyphen is not None and end > start and edition.text[end - 1].isalpha():
        text, frames = text + "-", np.r_[frames, ink.hyphen]
    spelled = [marks[at] for at in shown if marks[at] >= 0 and edition.letters[start + at]]
    whole = not any(_is_left_out(word, spelled) for word in ink.words)
    sums = np.r_[0, placement.fit.cumsum()]
    misfit = float((np.maximum.accumulate(sums) - sums).max())
    margin = _margin(placement, edition) + _AGREEMENT * (canonical(text) == canonical(reading))
    return Match(text, frames.round().astype(int), (start, end), margin, misfit, whole)


def _shown(
    edition: Edition, start: int, marks: Int[np.ndarray, " span"]
) -> Int[np.ndarray, " shown"]:
    """The characters that stand in the line. A bracket, or what it holds, does if it has ink."""
    span = slice(start, start + len(marks))
    text, shown = edition.text[span], np.ones(len(marks), bool)
    shown[edition.marks[span]] = marks[edition.marks[span]] >= 0
    if text.endswith("- "):
        shown[-2] = True
    notes = edition.optional[span] & ~edition.marks[span]
    for run in np.split(np.arange(len(marks)), np.flatnonzero(np.diff(notes)) + 1):
        if len(run) and notes[run[0]]:
            inked, letters = marks[run] >= 0, edition.letters[span][run]
            is_written = inked[letters if letters.any() else slice(None)].mean() >= 0.6
            spaces = np.array([text[at] == " " for at in run])
            # The question mark of [word?] is the editor's.
            shown[run] = spaces.all() or is_written & (inked | letters | spaces)
    places = np.flatnonzero(shown)
    spaced = re.finditer(r"\S|(?<=\S) (?= *\S)", "".join(text[at] for at in places))
    return places[[match.start() for match in spaced]]


def _margin(placement: Placement, edition: Edition) -> float:
    """The same words elsewhere are no rivals, and nor is a line that only gains or loses a note."""
    words = edition.text[placement.start : placement.end]
    twins = np.array([one.start() for one in re.finditer(f"(?={re.escape(words)})", edition.text)])
    required = np.r_[0, np.cumsum(~edition.optional)]
    margins = [
        own[~np.isin(required, required[twins + offset])].min(initial=np.inf)
        for own, offset in ((placement.starts, 0), (placement.ends, len(words)))
    ]
    return float(min(*margins, placement.unplaced - _STRAY))
