"""From ranked spellings back to the lexicon's entries and the user's pixels."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hwrjax.arrays import AnyArray
from hwrjax.lexicon.shards import ShardedLexicon
from hwrjax.lexicon.spelling import Speller, match_characters, speller_of
from hwrjax.lexicon.words import Lexicon
from hwrjax.pipeline.boxes import Spans, gap, share_columns, union
from hwrjax.recipes.recogniser import Observation
from hwrjax.results import Character
from hwrjax.search.alignment import Candidates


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
    top: int,
) -> list[Entry]:
    """Several entries may share a spelling, and one may have several. Each comes once."""
    found: dict[int, Entry] = {}
    for place in np.flatnonzero(rows >= 0).tolist():
        owners = spelled.entries_of(rows[place])[:top]
        for entry in owners:
            bonus = float(lexicon.log_priors[entry] - lexicon.log_priors[owners[0]])
            if entry not in found or scores[place] + bonus > _score(found[entry], scores):
                found[entry] = Entry(lexicon.entries[entry], place, bonus)
    return sorted(found.values(), key=lambda entry: -_score(entry, scores))[:top]


def spelling_of(candidates: Candidates, place: int, alphabet: str) -> str:
    """A candidate's characters."""
    return "".join(
        alphabet[s] for s in candidates.symbols[place, : candidates.lengths[place]].tolist()
    )


def spans_of(candidates: Candidates, place: int) -> Spans:
    """The begin and end of each of a candidate's characters."""
    _, begins, ends, _ = candidates.alignments
    return list(zip(begins[place].tolist(), ends[place].tolist(), strict=True))[
        : candidates.lengths[place]
    ]


def framed_characters(
    entry: Entry, candidates: Candidates, alphabet: str | Speller
) -> Iterator[Character]:
    """An entry's characters with their frames."""
    spans = spans_of(candidates, entry.place)
    spelling = spelling_of(candidates, entry.place, speller_of(alphabet).alphabet)
    for char, own in zip(entry.text, match_characters(entry.text, spelling, alphabet), strict=True):
        yield Character(char=char, frames=(spans[own[0]][0], spans[own[-1]][1]) if own else None)


def boxed_characters(
    entry: Entry,
    candidates: Candidates,
    alphabet: str,
    observation: Observation,
    paths: Sequence[tuple[int, ...]] | None = None,
) -> Iterator[Character]:
    """An entry's characters with their boxes and, if `paths` are given, their states."""
    spelling = spelling_of(candidates, entry.place, alphabet)
    rows, spans = observation.boxes.tolist(), spans_of(candidates, entry.place)
    if (columns := observation.columns_in_frame) > 1:
        marks = [(columns * begin, columns * end) for begin, end in spans]
        spans = share_columns(marks, spelling, observation.boxes)
    for char, own in zip(entry.text, match_characters(entry.text, spelling, alphabet), strict=True):
        begin, end = (spans[own[0]][0], spans[own[-1]][1]) if own else (0, 0)
        box = None if char == " " else union(rows[begin:end])
        states = None if paths is None else tuple(state for at in own for state in paths[at])
        yield Character(char=char, box=box or gap(observation.boxes, begin, end), states=states)


def _score(entry: Entry, scores: Float[AnyArray, " count"]) -> float:
    return float(scores[entry.place] + entry.bonus)
