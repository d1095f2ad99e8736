"""Where the characters of real lines lie, and the words and new texts that can be cut from them."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Int, UInt8
from rapidfuzz.distance import Levenshtein

from experiments.teaching import marks_of, teacher_targets
from hwrjax.image.ink import Ink
from hwrjax.image.line_image import HEIGHT
from hwrjax.models.line_model import LineModel
from hwrjax.text import canonical
from hwrjax.training.augmentation import cuts_between
from hwrjax.training.examples import Example
from hwrjax.training.strips import TaughtLine

Paper = UInt8[np.ndarray, "height width"]
"""Dark ink on white."""
_LONGEST_RUN = 5


class CutLine(NamedTuple):
    """A line's canvas in its natural proportions, and the columns between its characters."""

    canvas: UInt8[np.ndarray, "height width"]
    text: str
    cuts: Int[np.ndarray, " characters+1"]
    writer: str

    def words(self) -> list[tuple[int, int]]:
        """The first character of each word, and the one after its last."""
        spaces = [-1, *(at for at, char in enumerate(self.text) if char == " "), len(self.text)]
        return [(before + 1, after) for before, after in pairwise(spaces)]

    def paper(self, first: int, last: int) -> Paper:
        """These characters with half of the gaps beside them, at the height of the whole line."""
        around = np.r_[0, self.cuts, self.canvas.shape[1]]
        left, right = around[first : first + 2].sum() // 2, around[last + 1 : last + 3].sum() // 2
        return 255 - self.canvas[:, left : max(right, left + 1)]


def cut_lines(
    reader: LineModel, inks: Sequence[Ink], texts: Sequence[str], writers: Sequence[str]
) -> Iterator[CutLine]:
    """The lines that `reader` reads well enough to place their characters."""
    all_targets = teacher_targets(reader, (ink.pixels for ink in inks))
    for ink, text, writer, targets in zip(inks, texts, writers, all_targets, strict=True):
        marks = marks_of(TaughtLine.whole(ink.pixels, text, targets), reader.alphabet)
        if marks is not None and not ink.parts:
            across, down = np.linalg.norm(ink.to_user[:2, :2], axis=0)
            canvas = cv2.resize(ink.pixels, (round(ink.pixels.shape[1] * across / down), HEIGHT))
            yield CutLine(canvas, text, cuts_between(canvas / 255, marks * across / down), writer)


def cut_words(reader: LineModel, lines: Sequence[Example]) -> Iterator[Example]:
    """The words of the lines, with their real margins, through the front end of `reader`."""
    inks, texts = [one.ink for one in lines], [one.text for one in lines]
    for line in cut_lines(reader, inks, texts, [one.name for one in lines]):
        for first, last in line.words():
            if first < last and (ink := reader.find_ink(line.paper(first, last))):
                yield Example(f"{line.writer}#{first}", ink, line.text[first:last])


def right_words(reading: str, truth: str) -> list[bool]:
    """Which words of a reading the closest match of words finds in the truth."""
    words = canonical(reading).split()
    steps = Levenshtein.opcodes(words, truth.split())
    same = {
        at for step in steps if step.tag == "equal" for at in range(step.src_start, step.src_end)
    }
    return [at in same for at in range(len(words))]


class Stitcher:
    """Writes new texts in real hands, from runs of one writer's characters.

    This is StackMix (Shonenkov et al., 2021). The texts are synthetic, and the strokes are real.
    """

    def __init__(self, lines: Sequence[CutLine]) -> None:
        by_writer: dict[str, list[CutLine]] = defaultdict(list)
        for line in lines:
            by_writer[line.writer].append(line)
        self._hands = [own for own in by_writer.values() if sum(len(x.text) for x in own) > 100]

    def __call__(self, text: str, random: np.random.Generator) -> tuple[Paper, str] | None:
        """As much of `text` as a random writer has the characters for."""
        hand = self._hands[random.integers(len(self._hands))]
        known = set().union(*(line.text for line in hand))
        text = "".join(char if char in known else char.lower() for char in text)
        text = " ".join("".join(filter(known.__contains__, text)).split())
        pieces, done = [], 0
        while done < len(text):
            size, piece = _longest_run(hand, text[done : done + _LONGEST_RUN], random)
            pieces.append(piece)
            done += size
        return (np.pad(255 - np.hstack(pieces), 4, constant_values=255), text) if text else None


def _longest_run(
    hand: Sequence[CutLine], wanted: str, random: np.random.Generator
) -> tuple[int, np.ndarray]:
    """The longest start of `wanted` that the hand has written, moved to a common height."""
    for size in range(len(wanted), 0, -1):
        if lines := [line for line in hand if wanted[:size] in line.text]:
            break
    line = lines[random.integers(len(lines))]
    at = random.choice(
        [at for at in range(len(line.text)) if line.text.startswith(wanted[:size], at)]
    )
    left, right = line.cuts[at], line.cuts[at + size]
    near = line.canvas[:, max(0, left - HEIGHT) : right + HEIGHT] > 90
    crossings = (near[:, 1:] > near[:, :-1]).sum(1) ** 2 + 1e-3
    rise = round(np.average(np.arange(HEIGHT), weights=crossings)) - HEIGHT // 2
    piece = np.pad(line.canvas[:, left : max(right, left + 1)], ((16, 16), (0, 0)))
    return size, np.roll(piece, -np.clip(rise, -16, 16), axis=0)
