"""From ranked spellings to entries, their characters' boxes and their words' confidences."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby, repeat, starmap
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from rapidfuzz.distance import Levenshtein

from hwrjax.grammar.letter_model import LetterModel, letter_gains, letters_of
from hwrjax.lexicon.entries import Lexicon
from hwrjax.lexicon.shards import ShardedLexicon
from hwrjax.lexicon.spelling import Speller, base_letters_of, match_characters, speller_of
from hwrjax.models.model import Observation
from hwrjax.ops.shapes import AnyArray
from hwrjax.rescoring.confidence import (
    character_confidences,
    ink_features,
    shared_doubt,
    spelling_features,
)
from hwrjax.results import Box, Character, Hypothesis, words_of
from hwrjax.search.candidates import Candidates, FirstPass
from hwrjax.text import has_right_to_left, logical_order, visual_order


class Entry(NamedTuple):
    """A text, and the candidate that spells it.

    Attributes:
        bonus: What its own prior and its other spellings add to that candidate's scores.
        varies: Whether the spelling may have other letters than the text, as an abbreviation has.
    """

    text: str
    place: int
    bonus: float = 0.0
    varies: bool = False


def best_entries(
    best: FirstPass, lexicon: Lexicon, spelled: ShardedLexicon, speller: Speller
) -> list[Entry]:
    """Several entries may share a spelling, and one may have several. Each comes once.

    The spellings that the user gave add up. Those that differ only in case, accents or tokens are
    readings of the same ink, so the best of them stands for all.
    """
    top, scores, priors = len(best.rows), best.scores.tolist(), lexicon.log_priors
    found: dict[int, dict[str, tuple[float, int]]] = {}
    for place, row in enumerate(best.rows.tolist()):
        owners, form = spelled.entries_of(row)[:top] if row >= 0 else [], ""
        if lexicon.variants and owners:
            spelling = spelling_of(best.candidates, place, speller.alphabet)
            form = _folded("".join(map(speller.texts.__getitem__, spelling))).strip()
        for owner in owners:
            bonus = 0.0 if owner == owners[0] else float(priors[owner] - priors[owners[0]])
            forms = found.setdefault(owner, {})
            forms[form] = max(forms.get(form, (-np.inf, 0)), (scores[place] + bonus, -place))
    entries = []
    for owner, forms in found.items():
        total, before = max(forms.values())
        if len(forms) > 1:
            total += math.log(sum(math.exp(one - total) for one, _ in forms.values()))
        entries.append(
            Entry(lexicon.entries[owner], -before, total - scores[-before], bool(lexicon.variants))
        )
    return sorted(entries, key=lambda one: scores[one.place] + one.bonus, reverse=True)[:top]


def without_margins(entries: Sequence[Entry]) -> list[Entry]:
    """A network may read the paper at either end of a line as a space. Each text comes once."""
    firsts: dict[str, Entry] = {}
    for one in entries:
        firsts.setdefault(text := one.text.strip(), one._replace(text=text))
    return [one for text, one in firsts.items() if text]


def _folded(text: str) -> str:
    return base_letters_of(text).casefold()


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


def best_path_text(log_probs: Float[np.ndarray, "frames classes"], alphabet: str) -> str:
    """The likeliest class of each frame, as a text."""
    path = log_probs.argmax(1) if len(log_probs) else []
    shown = "".join(alphabet[symbol - 1] for symbol, _ in groupby(path) if symbol)
    return logical_order(shown).strip()


# An entry's characters, each with its frames or its box.


Characters = tuple[Character, ...]


def framed_characters(
    entries: Sequence[Entry],
    candidates: Candidates,
    alphabet: str | Speller,
    posteriors: Float[np.ndarray, "count characters"],
    confidences: Sequence[float],
) -> list[Characters]:
    """With their frames, for all the hypotheses of a table at once."""
    letters, lengths = speller_of(alphabet).alphabet, candidates.lengths.tolist()
    _, *spans, _ = candidates.alignments
    fields = (x[:, : max(lengths)].tolist() for x in (candidates.symbols, *spans, posteriors))
    symbols, begins, ends, shown = fields

    def framed(entry: Entry, confidence: float) -> Characters:
        place, length = entry.place, lengths[entry.place]
        spelling = "".join([letters[symbol] for symbol in symbols[place][:length]])
        marks = list(zip(begins[place], ends[place], strict=True))
        own = _own_marks(entry, spelling, alphabet, marks, shown[place][:length], confidence)
        return tuple(starmap(_framed, own))

    return list(map(framed, entries, confidences))


def boxed_characters(
    entries: Sequence[Entry],
    candidates: Candidates,
    alphabet: str,
    observation: Observation,
    posteriors: Float[np.ndarray, "count characters"],
    confidences: Sequence[float],
) -> list[Characters]:
    """With their boxes, for all the hypotheses of an image at once."""
    places = [entry.place for entry in entries]
    spellings = [spelling_of(candidates, place, alphabet) for place in places]
    _, begins, ends, _ = candidates.alignments
    marks = np.stack([x[places, : max(map(len, spellings))] for x in (begins, ends)], axis=2)
    if (columns := observation.columns_in_frame) > 1:
        marks = share_columns(columns * marks, spellings, observation.boxes)
    shown = [posteriors[at, : len(one)].tolist() for at, one in zip(places, spellings, strict=True)]
    parts = entries, spellings, repeat(alphabet), marks.tolist(), shown, confidences
    marked = [list(own) for own in map(_own_marks, *parts)]
    spans = [span or (0, 0) for own in marked for _, span, _ in own]
    inkless = [char == " " for entry in entries for char in entry.text]
    boxes = iter(
        boxes_of_spans(
            observation.boxes, np.array(spans, int).reshape(-1, 2), np.array(inkless, bool)
        )
    )
    return [
        tuple([Character(char=char, box=next(boxes), confidence=sure) for char, _, sure in own])
        for own in marked
    ]


def within_words(hypothesis: Hypothesis) -> Hypothesis:
    """Its characters share out the doubt of their own words, and not that of the whole."""
    characters = list(hypothesis.characters)
    for match, word in zip(re.finditer(r"\S+", hypothesis.text), hypothesis.words, strict=True):
        own = characters[match.start() : match.end()]
        chances = shared_doubt([one.confidence or 0.0 for one in own], word.confidence)
        characters[match.start() : match.end()] = [
            replace(one, confidence=sure) for one, sure in zip(own, chances, strict=True)
        ]
    return replace(hypothesis, characters=tuple(characters))


def with_states(
    characters: Characters, spelling: str, alphabet: str, paths: Sequence[tuple[int, ...]]
) -> Characters:
    """Also with the states of each position of the spelling."""
    matches = match_characters("".join(one.char for one in characters), spelling, alphabet)
    return tuple(
        replace(one, states=tuple(state for at in own for state in paths[at]))
        for one, own in zip(characters, matches, strict=True)
    )


def _own_marks(
    entry: Entry,
    spelling: str,
    alphabet: str | Speller,
    spans: list,
    posteriors: list[float],
    confidence: float,
) -> Iterator[tuple[str, Any, float]]:
    """From each position of a spelling to each character, with its span or None."""
    text, chances = entry.text, character_confidences(posteriors, confidence)
    if text == spelling and not has_right_to_left(text):
        return zip(text, spans, chances, strict=False)
    matches = match_characters(text, spelling, alphabet)
    if entry.varies and _folded(spelling) != _folded(text):
        letters = [[_folded(char) for char in one] for one in (visual_order(text), spelling)]
        same = Levenshtein.opcodes(*letters).as_matching_blocks()
        places = {a + n: range(b + n, b + n + 1) for a, b, size in same for n in range(size)}
        matches = [places.get(at, range(0)) for at in range(len(text))]
        matches = matches[::-1] if has_right_to_left(text) else matches
    return (
        (char, (spans[own[0]][0], spans[own[-1]][1]), min(chances[at] for at in own))
        if own
        else (char, None, confidence)
        for char, own in zip(text, matches, strict=True)
    )


def _framed(char: str, frames: tuple[int, int] | None, confidence: float) -> Character:
    """A frozen dataclass's own constructor would take a tenth of the time of `decode`."""
    character = object.__new__(Character)
    character.__dict__.update(
        char=char, box=None, frames=frames, states=None, confidence=confidence
    )
    return character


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
    hypothesis: Hypothesis, confidences: Float[np.ndarray, " words"], *, constrained: bool
) -> Hypothesis:
    """A list or a pattern vouches for the whole, so there the ink only shares out what is left."""
    words = words_of(hypothesis)
    if len(words) != len(confidences):
        return hypothesis
    if constrained:
        doubts = 1e-9 - np.log(confidences)
        confidences = hypothesis.confidence ** (doubts / doubts.sum())
    confidences = np.maximum(confidences, hypothesis.confidence)
    if visual_order(hypothesis.text) != hypothesis.text:
        confidences = confidences[::-1]
    own = (replace(w, confidence=c) for w, c in zip(words, confidences.tolist(), strict=True))
    return within_words(replace(hypothesis, words=tuple(own)))
