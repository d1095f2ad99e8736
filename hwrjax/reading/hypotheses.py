"""From ranked spellings to entries, their characters' boxes and their words' confidences."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from hwrjax.grammar.letter_model import LetterModel, letter_gains, letters_of
from hwrjax.lexicon.entries import Lexicon
from hwrjax.lexicon.shards import ShardedLexicon
from hwrjax.lexicon.spelling import Speller, match_characters, speller_of
from hwrjax.models.model import Observation
from hwrjax.ops.shapes import AnyArray
from hwrjax.rescoring.confidence import ink_confidences, ink_features, spelling_features
from hwrjax.results import Box, Character, Hypothesis, words_of
from hwrjax.search.candidates import Candidates
from hwrjax.text import has_right_to_left, visual_order


class Entry(NamedTuple):
    """A text, the candidate that spells it, and what its own prior adds to that one's scores."""

    text: str
    place: int
    bonus: float = 0.0


def best_entries(
    rows: Int[AnyArray, " count"],
    scores: Float[AnyArray, " count"],
    lexicon: Lexicon,
    spelled: ShardedLexicon,
) -> list[Entry]:
    """Several entries may share a spelling, and one may have several. Each comes once."""
    found: dict[int, Entry] = {}
    top = len(rows)
    totals, priors = scores.tolist(), lexicon.log_priors

    def total(entry: Entry) -> float:
        return totals[entry.place] + entry.bonus

    for place, row in enumerate(rows.tolist()):
        owners = spelled.entries_of(row)[:top] if row >= 0 else []
        for owner in owners:
            bonus = 0.0 if owner == owners[0] else float(priors[owner] - priors[owners[0]])
            if owner not in found or totals[place] + bonus > total(found[owner]):
                found[owner] = Entry(lexicon.entries[owner], place, bonus)
    return sorted(found.values(), key=total, reverse=True)[:top]


def hypotheses_of(
    entries: Sequence[Entry],
    scores: Float[AnyArray, " count"],
    first_pass_scores: Float[AnyArray, " count"],
    confidences: Iterable[float],
    characters: Iterable[tuple[Character, ...]],
) -> tuple[Hypothesis, ...]:
    """The entries as users get them, as far as there are `characters`."""
    return tuple(
        Hypothesis(
            text=entry.text,
            score=float(scores[entry.place]) + entry.bonus,
            first_pass_score=float(first_pass_scores[entry.place]) + entry.bonus,
            confidence=float(confidence),
            characters=own,
        )
        for entry, confidence, own in zip(entries, confidences, characters, strict=False)
    )


def spelling_of(candidates: Candidates, place: int, alphabet: str) -> str:
    """A candidate's characters."""
    symbols = candidates.symbols[place, : candidates.lengths[place]].tolist()
    return "".join(map(alphabet.__getitem__, symbols))


# An entry's characters, each with its frames or its box.


Characters = tuple[Character, ...]


def framed_characters(
    entries: Sequence[Entry], candidates: Candidates, alphabet: str | Speller
) -> list[Characters]:
    """With their frames, for all the hypotheses of a table at once."""
    letters, lengths = speller_of(alphabet).alphabet, candidates.lengths.tolist()
    _, *spans, _ = candidates.alignments
    symbols, begins, ends = (x[:, : max(lengths)].tolist() for x in (candidates.symbols, *spans))

    def framed(text: str, place: int, _: float) -> Characters:
        spelling = "".join([letters[symbol] for symbol in symbols[place][: lengths[place]]])
        own = _own_spans(text, spelling, alphabet, zip(begins[place], ends[place], strict=True))
        return tuple(map(_framed, text, own))

    return [framed(*entry) for entry in entries]


def boxed_characters(
    entries: Sequence[Entry], candidates: Candidates, alphabet: str, observation: Observation
) -> list[Characters]:
    """With their boxes, for all the hypotheses of an image at once."""
    places = [entry.place for entry in entries]
    spellings = [spelling_of(candidates, place, alphabet) for place in places]
    _, begins, ends, _ = candidates.alignments
    marks = np.stack([x[places, : max(map(len, spellings))] for x in (begins, ends)], axis=2)
    if (columns := observation.columns_in_frame) > 1:
        marks = share_columns(columns * marks, spellings, observation.boxes)
    spans = [
        span or (0, 0)
        for entry, spelling, own in zip(entries, spellings, marks.tolist(), strict=True)
        for span in _own_spans(entry.text, spelling, alphabet, iter(own))
    ]
    inkless = [char == " " for entry in entries for char in entry.text]
    boxes = iter(
        boxes_of_spans(
            observation.boxes, np.array(spans, int).reshape(-1, 2), np.array(inkless, bool)
        )
    )
    return [tuple([Character(char=char, box=next(boxes)) for char in one.text]) for one in entries]


def with_states(
    characters: Characters, spelling: str, alphabet: str, paths: Sequence[tuple[int, ...]]
) -> Characters:
    """Also with the states of each position of the spelling."""
    matches = match_characters("".join(one.char for one in characters), spelling, alphabet)
    return tuple(
        replace(one, states=tuple(state for at in own for state in paths[at]))
        for one, own in zip(characters, matches, strict=True)
    )


def _own_spans(text: str, spelling: str, alphabet: str | Speller, spans: Iterator) -> Iterator:
    """From a span for each position of a spelling to one, or None, for each character."""
    if text == spelling and not has_right_to_left(text):
        return islice(spans, len(text))
    listed, matches = list(spans), match_characters(text, spelling, alphabet)
    return ((listed[own[0]][0], listed[own[-1]][1]) if own else None for own in matches)


@lru_cache(maxsize=2**15)
def _framed(char: str, frames: tuple[int, int] | None) -> Character:
    """Few differ, and they are frozen, so results share them."""
    return Character(char=char, frames=frames)


# From characters' spans to their boxes in the user's pixels.


Spans = Int[np.ndarray, "spellings characters 2"]
Boxes = Int[np.ndarray, "pieces 4"]

_STEPS = np.linspace(0, 1, 32)
"""The places tried for a cut, from one mark to the next."""
_SIGNS, _NOWHERE = np.array([1, 1, -1, -1]), 2**30
_WIDTHS = {" ": 0.0} | dict.fromkeys("iljI1.,:;'", 0.55) | dict.fromkeys("mwMW", 1.4)
_CAPITAL_WIDTH = 1.25


def share_columns(marks: Spans, spellings: Sequence[str], boxes: Boxes) -> Spans:
    """CTC only marks a spot in each character. Give each character all of its columns.

    The cuts fall between the marks, cross little ink, and leave each character its usual width.
    """
    heights = np.maximum(boxes[:, 3] - boxes[:, 1], 0)
    inked = np.sort(heights[heights > 0])
    if not len(inked) or not marks.size:
        return np.broadcast_to([0, len(boxes)], marks.shape)
    sides = np.zeros(len(boxes) + 2, np.float32)
    sides[1:-1] = 2 * heights / (inked[len(inked) // 2] + inked[(len(inked) - 1) // 2])
    crossed, inked_before = np.minimum(sides[:-1], sides[1:]), (sides[:-1] > 0).cumsum(dtype="f4")

    # Positions past a spelling's end have no width, and lie at the right edge.
    count, longest, _ = marks.shape
    widths, centres = np.zeros((longest, count), np.float32), marks.sum(2).T // 2
    firsts, lasts = limits = np.full((2, longest + 1, count), len(boxes))
    limits[:, 0] = 0
    for row, spelling in enumerate(spellings):
        size = len(spelling)
        widths[:size, row] = list(map(_width, spelling))
        firsts[1:size, row], lasts[1:size, row] = centres[: size - 1, row] + 1, centres[1:size, row]
    choices = np.rint(firsts[..., None] + (lasts - firsts)[..., None] * _STEPS).astype(int)
    position = inked_before[choices] * (widths.sum(0) / len(inked))[:, None]
    starts, crossing = position[:-1] + widths[..., None], crossed[choices[1:]]

    costs = position[1:, :, None] - starts[..., None]
    costs *= costs
    for character in range(1, longest):
        costs[character] += (costs[character - 1].min(1) + crossing[character - 1])[..., None]
    rows, chosen, cuts = np.arange(count), np.zeros(count, int), lasts
    for character in reversed(range(longest)):
        chosen = costs[character, rows, :, chosen].argmin(1)
        cuts[character] = choices[character, rows, chosen]
    return np.stack([cuts[:-1].T, cuts[1:].T], axis=2)


def boxes_of_spans(
    boxes: Boxes, spans: Int[np.ndarray, "spans 2"], inkless: Bool[np.ndarray, " spans"]
) -> list[Box | None]:
    """The box around each span's ink. One that takes room but has no ink gets the paper between."""
    # With two sides negated, a union is a minimum.
    signed = np.full((len(boxes) + 1, 4), _NOWHERE)
    np.multiply(boxes, _SIGNS, out=signed[:-1], where=boxes[:, :1] < boxes[:, 2:3])
    begins, ends = spans.clip(0, len(boxes)).T
    own = np.minimum.reduceat(signed, np.stack([begins, ends], axis=1).ravel())[::2]
    found = (own[:, 0] < _NOWHERE) & (begins < ends)
    own *= _SIGNS
    if (gaps := (inkless | ~found) & (begins < ends)).any():
        before = np.minimum.accumulate(np.roll(signed, 1, 0))[begins] * _SIGNS
        after = np.minimum.accumulate(signed[::-1])[::-1][ends] * _SIGNS
        gaps &= (before[:, 0] < _NOWHERE) & (after[:, 0] < _NOWHERE)
        left, right = np.minimum(before[:, 2], after[:, 0] - 1).clip(0), after[:, 0].clip(1)
        top, bottom = np.minimum(before[:, 1], after[:, 1]), np.maximum(before[:, 3], after[:, 3])
        own[gaps], found = np.stack([left, top, right, bottom], axis=1)[gaps], found | gaps
    return [
        tuple(box) if real else None for box, real in zip(own.tolist(), found.tolist(), strict=True)
    ]


def _width(char: str) -> float:
    return _WIDTHS.get(char, _CAPITAL_WIDTH if char.isupper() else 1)


# Give the words of a hypothesis their own confidences, where its grammar has none for them.


def word_evidence(
    posteriors: Float[np.ndarray, "frames classes"],
    candidates: Candidates,
    place: int,
    alphabet: str,
    letters: LetterModel | None = None,
) -> Float[np.ndarray, "words features"]:
    """What the confidence of each of a candidate's words rests on, from left to right."""
    spelling = spelling_of(candidates, place, alphabet)
    symbols, begins = (
        np.asarray(x)[place, : len(spelling)]
        for x in (candidates.symbols, candidates.alignments.begins)
    )
    words = [match.span() for match in re.finditer(r"\S+", spelling)]
    by_ink = ink_features(posteriors, symbols, begins, words)
    if letters is None:
        return by_ink
    gains = [letter_gains(letters, letters_of(alphabet)[symbols[a:b]]) for a, b in words]
    return np.hstack([by_ink, spelling_features(gains)])


def with_words(
    hypothesis: Hypothesis, evidence: Float[np.ndarray, "words features"], *, constrained: bool
) -> Hypothesis:
    """A list or a pattern vouches for the whole, so there the ink only shares out what is left."""
    words = words_of(hypothesis)
    if len(words) != len(evidence):
        return hypothesis
    confidences = ink_confidences(evidence)
    if constrained:
        doubts = 1e-9 - np.log(confidences)
        confidences = hypothesis.confidence ** (doubts / doubts.sum())
    confidences = np.maximum(confidences, hypothesis.confidence)
    if visual_order(hypothesis.text) != hypothesis.text:
        confidences = confidences[::-1]
    own = (replace(w, confidence=c) for w, c in zip(words, confidences.tolist(), strict=True))
    return replace(hypothesis, words=tuple(own))
