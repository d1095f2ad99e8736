"""Which gaps in a number a list can forgive."""

import re

import numpy as np
from jaxtyping import Bool

from hwrjax.core.text import GAPS
from hwrjax.lexicon.packed import chunks
from hwrjax.lexicon.words import Lexicon


def gaps_in_list(lexicon: Lexicon) -> Bool[np.ndarray, "2 kinds"]:
    """For each of `GAPS`: whether an entry has room for one, and whether one tells two apart."""
    texts = [text for text in map("\n".join, chunks(lexicon.entries)) if re.search(r"\d", text)]

    def has_room(before: str, after: str) -> bool:
        return any(re.search(before + after, text) for text in texts)

    def matters(before: str, after: str) -> bool:
        gap = re.compile(f" (?<={before} )(?={after})")
        spaced = (one for text in filter(gap.search, texts) for one in text.split("\n"))
        closed = [gap.sub("", entry) for entry in filter(gap.search, spaced)]
        distinct = set(closed)
        return len(distinct) < len(closed) or not distinct.isdisjoint(lexicon.entries)

    room = [has_room(*gap) for gap in GAPS]
    return np.array([room, [own and matters(*gap) for own, gap in zip(room, GAPS, strict=True)]])
