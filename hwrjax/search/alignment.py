"""Where each character of a known spelling lies."""

from typing import NamedTuple

from jaxtyping import Float, Int

from hwrjax.core.arrays import AnyArray


class Alignment(NamedTuple):
    """The best path of one spelling. Character `i` covers cuts `[begins[i], ends[i])`.

    Positions past the spelling's length are empty spans, and so is an omitted character.
    """

    score: Float[AnyArray, ""]
    begins: Int[AnyArray, " characters"]
    ends: Int[AnyArray, " characters"]
    cases: Int[AnyArray, " characters"]


class Candidates(NamedTuple):
    """The N best spellings of the first pass. Symbols past a spelling's length are 0."""

    symbols: Int[AnyArray, "candidates characters"]
    lengths: Int[AnyArray, " candidates"]
    alignments: Alignment
