"""An entry's characters, each with its frames or its box."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import islice

import numpy as np

from hwrjax.core.direction import has_right_to_left
from hwrjax.lexicon.spelling import Speller, match_characters, speller_of
from hwrjax.models.recogniser import Observation
from hwrjax.pipeline.hypotheses.boxes import boxes_of_spans, share_columns
from hwrjax.pipeline.hypotheses.entries import Entry, spelling_of
from hwrjax.results import Character
from hwrjax.search.alignment import Candidates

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
