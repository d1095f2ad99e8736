"""From ranked spellings back to the lexicon's entries."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from jaxtyping import Float, Int

from hwrjax.core.arrays import AnyArray
from hwrjax.lexicon.shards import ShardedLexicon
from hwrjax.lexicon.words import Lexicon
from hwrjax.results import Character, Hypothesis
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
