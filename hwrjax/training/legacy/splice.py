"""New words from pieces of real ones, so that a network learns letters and not the label list."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from hwrjax.training.augmentation.cuts import cuts_between
from hwrjax.training.augmentation.distort import Canvas
from hwrjax.training.legacy.strips import Word


class Splicer:
    """Draws strings of short runs of characters, cut from words in neighbouring rows.

    Neighbouring rows of a manifest tend to share a writer, so a spliced word mostly has one hand.
    """

    def __init__(self, words: Sequence[Word], centres: Sequence[Float[np.ndarray, " _"]]) -> None:
        self._words = words
        self._cuts = [
            cuts_between(canvas, at) for (canvas, _), at in zip(words, centres, strict=True)
        ]
        letters = "".join(text for _, text in words)
        counts = {char: letters.count(char) for char in set(letters)}
        # Rare characters get more turns.
        self._rarity = [np.array([counts[char] ** -0.6 for char in text]) for _, text in words]

    def __call__(self, random: np.random.Generator) -> Word:
        """A spliced word and its text."""
        home, length = random.integers(len(self._words)), random.integers(5, 16)
        pieces: list[Canvas] = []
        text = ""
        while len(text) < length:
            row = int(home + random.integers(-25, 26)) % len(self._words)
            (canvas, label), cuts, rarity = self._words[row], self._cuts[row], self._rarity[row]
            size = int(random.integers(1, 5))
            first = max(
                0, random.choice(len(label), p=rarity / rarity.sum()) - int(random.integers(size))
            )
            last = min(len(label), first + size)
            first += label[first] == " " and not text
            last -= label[last - 1] == " "
            if first < last:
                pieces.append(canvas[:, cuts[first] : cuts[last]])
                text += label[first:last]
        return np.pad(np.concatenate(pieces, axis=1), ((0, 0), (8, 8))), text
