"""A word that a hyphen breaks at the end of one line, and that the next line ends."""

from typing import NamedTuple

import numpy as np

from hwrjax.core.text import canonical
from hwrjax.first_level.tables import CtcTable
from hwrjax.pipeline.reading.frames import LineFrames

_REACH = 63
"""The frames that are taken from each side: about 35 characters."""
_FAINTEST = 1e-3
_MARKS = "-¬=⸗~_"
"""With which words are broken."""


class Bridge(NamedTuple):
    """The end of a line and the start of the next, as one line.

    Attributes:
        weight: What turns a probability in `table` into that of a broken word.
        seam: The frame between the two parts.
        start: The frame of the first line at which `table` starts.
    """

    table: CtcTable
    weight: float
    seam: int
    start: int


def bridge_between(line: LineFrames, following: LineFrames, alphabet: str) -> Bridge | None:
    """None unless the first may end in a hyphen."""
    in_words = np.array([False, *map(str.isalnum, alphabet)])
    marks = np.array([False, *(canonical(char) in tuple(_MARKS) for char in alphabet)])
    start = max(0, len(line.log_probs) - _REACH)
    parts = line.log_probs[start:], following.log_probs[:_REACH]
    end, beginning = (np.exp(part.astype(np.float32)) for part in parts)
    if not len(end) or not len(beginning):
        return None
    last, first = (np.flatnonzero(part[:, in_words].sum(1) > 0.5) for part in (end, beginning))
    if not len(last) or not len(first):
        return None
    broken = 1 - np.prod(1 - end[last[-1] :, marks].sum(1).clip(max=1))
    if broken < _FAINTEST:
        return None
    # The hyphen goes, and so does any mark that repeats it at the start of the next line.
    for frames in (end[last[-1] :], beginning[: first[0] + 1]):
        frames *= in_words
        frames[:, 0] = (1 - frames.sum(1)).clip(min=0)
    # It may be the word's own, as in well-known, so half of the readings get it back.
    seam = np.eye(1, len(in_words), dtype=np.float32)
    seam[0, 1 + alphabet.find("-")] = 1
    joined = np.log(np.vstack([end, seam, beginning]).clip(min=1e-30))
    weight = broken * seam.sum() * following.legibility
    return Bridge(LineFrames("", log_probs=joined).table(), float(weight), len(end), start)
