"""New words from pieces of real ones, so that a network learns letters and not the label list."""

from collections.abc import Sequence
from itertools import pairwise

import cv2
import numpy as np
from jaxtyping import Float, Int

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


def cuts_between(
    canvas: Canvas, centres: Float[np.ndarray, " characters"]
) -> Int[np.ndarray, " cuts"]:
    """Between each two centres, the column with the least ink, leaning to the middle."""
    ink = cv2.blur(canvas.sum(0, keepdims=True), (2, 1))[0]
    inked = np.flatnonzero(ink > 0.5)
    cuts = [max(0, inked[0] - 2) if len(inked) else 0]
    for left, right in pairwise(centres):
        columns = np.arange(max(int(left), cuts[-1]), max(int(right), cuts[-1]) + 1)
        off_middle = np.abs(columns - (left + right) / 2) / max(right - left, 1)
        cuts.append(columns[np.argmin(ink.take(columns, mode="clip") + 12 * off_middle**2)])
    return np.array([*cuts, max(cuts[-1] + 1, inked[-1] + 3 if len(inked) else 0)])
