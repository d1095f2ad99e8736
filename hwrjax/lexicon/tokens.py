"""Frames of tokens as frames of characters, which patterns and running text can follow."""

from functools import lru_cache
from itertools import groupby

import numpy as np
from jaxtyping import Float, Int

_FAINTEST, _RIVAL = 1e-4, 0.05


def in_characters(
    probabilities: Float[np.ndarray, "frames tokens+1"], tokens: tuple[str, ...], alphabet: str
) -> tuple[Float[np.ndarray, "parts symbols+1"], Int[np.ndarray, " parts"]]:
    """The blank comes first in both. Also gives the frame that each new one is a part of.

    A frame that may hold a longer token is cut into parts, in which that token's characters follow
    each other between blanks while any other class lasts. Each part has a root of the
    probabilities, so that a likely class keeps its own. A path may change its class within a frame,
    so the scores of other strings are approximate: a faint class gets less than its root, or it
    could slip into one part for next to nothing.
    """
    singles, columns, longer = _layout(tokens, alphabet)
    plain = np.zeros((len(probabilities), len(alphabet) + 1), np.float32)
    plain[:, columns] = probabilities[:, singles]
    if not longer:
        return plain, np.arange(len(plain))
    shares = probabilities[:, list(longer)]
    # A token that lasts for several frames is written once.
    onsets = shares * (1 - np.vstack([np.zeros_like(shares[:1]), shares[:-1]]))
    plain[:, 0] += (shares - onsets).sum(1)
    frames, paths = [], list(longer.values())
    for own, begun in zip(plain, onsets, strict=True):
        likely = np.flatnonzero(begun > _FAINTEST)
        parts = np.tile(own, (max((len(paths[token]) for token in likely), default=1), 1))
        for token in likely:
            path = np.pad(paths[token], (0, len(parts) - len(paths[token])))
            parts[np.arange(len(parts)), path] += begun[token]
        frames.append(parts * np.maximum(parts, _RIVAL) ** np.float32(1 / len(parts) - 1))
    return np.vstack(frames), np.repeat(np.arange(len(frames)), list(map(len, frames)))


@lru_cache(8)
def _layout(tokens: tuple[str, ...], alphabet: str) -> tuple[np.ndarray, np.ndarray, dict]:
    """The classes of one character and their symbols, and the path of each longer one."""
    symbols = {char: symbol for symbol, char in enumerate(alphabet, 1)}
    singles = {0: 0} | {at: symbols[x] for at, x in enumerate(tokens, 1) if len(x) == 1}

    def path(token: str) -> list[int]:
        runs = ([symbols[char], 0] * len(list(run)) for char, run in groupby(token))
        return [0, *(symbol for run in runs for symbol in run[:-1]), 0]

    longer = {at: path(token) for at, token in enumerate(tokens, 1) if len(token) > 1}
    return np.array(list(singles)), np.array(list(singles.values())), longer
