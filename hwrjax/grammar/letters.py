"""A letter trigram, which prices a word that has to be spelled out."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from hwrjax.lexicon.packed import encode

GROUPS = 48
"""The commonest letters are a group each, and so are the word's edge, digits, and all the rest."""
EDGE, DIGIT, _RARE = range(3)
_SMOOTHING = 20.0


def letter_trigram(
    spellings: Sequence[str], alphabet: str, folded: Int[np.ndarray, " symbols"]
) -> tuple[Int[np.ndarray, " symbols"], Float[np.ndarray, "groups*groups groups"]]:
    """Each symbol's group, and the log probability of a symbol of each group after each two.

    Every word counts once, as an unknown word is more like the rare ones than the common ones.
    """
    symbols = encode("".join(spellings), alphabet)
    is_letter = np.array([char.isalpha() for char in alphabet])
    totals = np.bincount(symbols, minlength=len(alphabet)) * is_letter
    common = np.argsort(-totals, kind="stable")[: min(GROUPS - 3, np.count_nonzero(totals))]
    groups = np.where(is_letter, _RARE, [DIGIT if char.isalnum() else EDGE for char in alphabet])
    groups[common] = 3 + np.arange(len(common))
    groups = groups[folded].astype(np.int32)

    ends = np.cumsum([0, *map(len, spellings)]).repeat(2)
    text = np.insert(groups[symbols], ends, EDGE)
    trigrams = (text[:-2] * GROUPS + text[1:-1]) * GROUPS + text[2:]
    counts = np.bincount(trigrams, minlength=GROUPS**3).reshape((GROUPS,) * 3)
    counts[:, EDGE, EDGE] = 0
    sizes = np.bincount(groups[np.unique(folded)], minlength=GROUPS)
    sizes[EDGE] = 1
    chances = sizes / sizes.sum()
    for level in (counts.sum((0, 1)), counts.sum(0), counts):
        chances = (level + _SMOOTHING * chances) / (level.sum(-1, keepdims=True) + _SMOOTHING)
    chances = chances / np.maximum(sizes, 1)
    # Lists hold few numbers, and any digit may follow any.
    chances[:, :, DIGIT], chances[:, DIGIT, EDGE] = 0.1, 1.0
    return groups, np.log(np.maximum(chances, 1e-9), dtype=np.float32).reshape(-1, GROUPS)
