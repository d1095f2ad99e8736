"""A word list, before any model has spelled it."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Float

from hwrjax.errors import HwrjaxError
from hwrjax.kind import Kind
from hwrjax.limits import MAX_ENTRIES, MAX_ENTRY_LENGTH
from hwrjax.text import tidy


@dataclass(frozen=True, eq=False, repr=False)
class Lexicon:
    """Distinct entries, from `load_lexicon`. Only `entries` and `len` are public."""

    kind: ClassVar[Kind] = Kind.LIST

    entries: tuple[str, ...]
    log_priors: Float[np.ndarray, " entries"]
    name: str
    is_language: bool = False
    variants: tuple[tuple[int, str], ...] = ()
    """Other ways to write some entries, such as abbreviations, each with its entry's index."""
    compiled: dict[Any, Any] = field(default_factory=dict)
    """Trees already built, by alphabet and number of shards."""

    @cached_property
    def has_counts(self) -> bool:
        """In a plain list every log prior is 0."""
        return bool(self.log_priors.any())

    def __len__(self) -> int:
        return len(self.entries)

    def __repr__(self) -> str:
        return f"<Lexicon {self.name}: {len(self):,} entries>"


def make_lexicon(rows: Iterable[tuple[str, float | None]], name: str) -> Lexicon:
    """Tidy texts and their optional counts. Duplicates become one entry, and their counts add."""
    counts: dict[str, float] = {}
    counted = False
    for text, count in rows:
        if not isinstance(text, str):
            raise HwrjaxError(f"{name}: the entry {text!r:.40} is not text. Give strings.")
        if not (entry := tidy(text)):
            continue
        if len(entry) > MAX_ENTRY_LENGTH:
            raise HwrjaxError(
                f"{name}: the entry {entry[:30]!r}... has {len(entry):,} characters, beyond the "
                f"limit of {MAX_ENTRY_LENGTH}. Give one entry a line."
            )
        if count is not None and not 0 <= count < np.inf:
            raise HwrjaxError(f"{name}: {entry!r} has the count {count}. Give a number from 0 up.")
        counted |= count is not None
        counts[entry] = counts.get(entry, 0) + (count or 0)
        if len(counts) > MAX_ENTRIES:
            raise HwrjaxError(f"{name}: beyond the limit of {MAX_ENTRIES:,} entries. Split it.")
    if not counts:
        raise HwrjaxError(f"{name}: has no entries. Give one entry a line.")
    weights = np.fromiter(counts.values(), float, len(counts))
    if not counted or not weights.any():
        return Lexicon(tuple(counts), np.zeros(len(counts), np.float32), name)
    # An entry that was never counted stays reachable, at half the smallest count.
    weights = np.maximum(weights, weights[weights > 0].min() / 2)
    return Lexicon(tuple(counts), np.log(weights / weights.sum()).astype(np.float32), name)


def with_variants(lexicon: Lexicon, pairs: Iterable[tuple[str, str]]) -> Lexicon:
    """The same list, with other ways to write some of its entries."""
    tidied = dict.fromkeys((tidy(entry), tidy(text)) for entry, text in pairs)
    if not (
        others := [(entry, text) for entry, text in tidied if entry and text not in ("", entry)]
    ):
        return lexicon
    # They have the limits of entries.
    make_lexicon(((text, None) for _, text in others), lexicon.name)
    places = {entry: place for place, entry in enumerate(lexicon.entries)}
    return replace(lexicon, variants=tuple((places[entry], text) for entry, text in others))
