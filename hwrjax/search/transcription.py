"""The grammar with one sentence: Viterbi through a page's lines and the text that they hold.

A line usually starts where the one before it ended. At a price it may start anywhere else, or hold
none of the text. Scores are log odds against a random text. A page and its text have a shape of
their own, which XLA would take longer to compile than NumPy takes to search.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

Places = Float[np.ndarray, " characters+1"]
"""A score for each place between two characters, and for both ends."""
_UNPLACED, _SHORT_LEAP, _LEAP_A_CHARACTER = 3.5, 4.0, 0.05


class Sentence(NamedTuple):
    """A text, and the costs of departing from it.

    Attributes:
        symbols: Each character's column in the scores of a line.
        omissions: The cost of a character that has no ink.
        openings: The cost of a line's starting at each place, other than where the last one ended.
    """

    symbols: Int[np.ndarray, " characters"]
    omissions: Float[np.ndarray, " characters"]
    openings: Places


class ScoredLine(NamedTuple):
    """A line's frames, with the blank first, and the cost of its ending at each place."""

    scores: Float[np.ndarray, "frames classes"]
    endings: Places


class Placement(NamedTuple):
    """The part of the text that a line holds.

    Attributes:
        marks: The frame at which each of its characters begins, or -1 if it is omitted.
        fit: The best path's score in each frame, with the omissions next to that frame.
        starts, ends: How far below the best the page scores if the line starts or ends elsewhere.
        unplaced: The same if the line holds none of the text.
    """

    start: int
    end: int
    marks: Int[np.ndarray, " span"]
    fit: Float[np.ndarray, " frames"]
    starts: Places
    ends: Places
    unplaced: float


def place_lines(lines: list[ScoredLine], sentence: Sentence) -> list[Placement | None]:
    """Each line's part on the best path, with the max-marginals of the other paths."""
    symbols, omissions, openings = sentence
    places = np.arange(len(symbols) + 1)
    # Backward: the best score of the later lines, from a line's start and from the end before it.
    from_start: list[Places] = []
    from_end = [np.zeros(len(places))]
    for scores, endings in reversed(lines):
        last = (from_end[0] - endings)[::-1]
        from_start.insert(0, _sweep(scores[::-1], symbols[::-1], omissions[::-1], last)[::-1])
        leapt = _leap((from_start[0] - openings)[::-1])[::-1]
        from_end.insert(0, np.max([from_start[0], leapt, from_end[0] - _UNPLACED], axis=0))

    reached, place, best = _only(0, places), 0, from_end[0][0]
    placements: list[Placement | None] = []
    for line, later, after in zip(lines, from_start, from_end[1:], strict=True):
        entered = _entered(reached, openings)
        left = _sweep(line.scores, symbols, omissions, entered) - line.endings
        margins = best - entered - later, best - left - after
        unplaced = float(best - (reached + after).max() + _UNPLACED)
        reached = np.maximum(left, reached - _UNPLACED)

        starts = _entered(_only(place, places), openings) + later
        if starts.max() <= after[place] - _UNPLACED:
            placements.append(None)
            continue
        start = int(starts.argmax())
        marks, fit = _best_path(line.scores, sentence, start, after - line.endings)
        place = start + len(marks)
        placements.append(Placement(start, place, marks, fit, *margins, unplaced))
    return placements


def _only(place: int, places: np.ndarray) -> Places:
    return np.where(places == place, 0, -np.inf)


def _entered(reached: Places, openings: Places) -> Places:
    return np.maximum(reached, _leap(reached) - openings)


def _leap(scores: Places) -> Places:
    """To go a little further on is cheap, as when a line was not found."""
    distance = _LEAP_A_CHARACTER * np.arange(len(scores))
    near = np.maximum.accumulate(scores + distance) - distance - _SHORT_LEAP
    return np.maximum(near, scores.max() - np.log(len(scores)))


def _sweep(
    scores: Float[np.ndarray, "frames classes"],
    symbols: Int[np.ndarray, " characters"],
    omissions: Float[np.ndarray, " characters"],
    entered: Places,
    history: list[tuple[Places, Places]] | None = None,
) -> Places:
    """The best score at each place after a line's frames.

    This is CTC's recurrence, but a character may be omitted, and a double letter needs no blank.
    The omissions up to each place are added to its score, which makes them a running maximum.
    """
    omitted = np.r_[0, omissions.cumsum()]
    ready, emitting = np.maximum.accumulate(entered + omitted), np.full(len(symbols), -np.inf)
    for frame in scores:
        emitting = np.maximum(emitting, ready[:-1] + omissions) + frame[symbols]
        if history is not None:
            history.append((ready, np.r_[-np.inf, emitting]))
        ready = ready + frame[0]
        np.maximum(ready[1:], emitting, out=ready[1:])
        ready = np.maximum.accumulate(ready)
    return ready - omitted


def _best_path(
    scores: Float[np.ndarray, "frames classes"], sentence: Sentence, start: int, after: Places
) -> tuple[Int[np.ndarray, " span"], Float[np.ndarray, " frames"]]:
    """The marks and the fit of a line that starts here, given the score that follows each end."""
    symbols, omissions = sentence.symbols[start:], sentence.omissions[start:]
    history: list[tuple[Places, Places]] = []
    ends = _sweep(scores, symbols, omissions, _only(0, np.arange(len(symbols) + 1)), history)
    place = int((ends + after[start:]).argmax())
    marks, fit, held = np.full(place, -1), np.zeros(len(scores)), False
    for frame in reversed(range(len(scores))):
        ready, emitting = history[frame]
        if not held:
            ways = np.maximum(ready[: place + 1] + scores[frame, 0], emitting[: place + 1])
            source = int(ways.argmax())
            fit[frame] -= omissions[source:place].sum()
            place, held = source, emitting[source] > ready[source] + scores[frame, 0]
        fit[frame] += scores[frame, symbols[place - 1] if held else 0]
        if held:
            marks[place - 1] = frame
            held = (
                frame > 0 and history[frame - 1][1][place] > ready[place - 1] + omissions[place - 1]
            )
            place -= not held
    fit[0] -= omissions[:place].sum()
    return marks, fit
