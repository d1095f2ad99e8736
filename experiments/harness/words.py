"""Where the characters of real lines lie, and the words that can be cut from them."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Float, Int, UInt8

from experiments.teaching import marks_of, teacher_targets
from hwrjax.image.ink import Ink
from hwrjax.image.line_image import HEIGHT
from hwrjax.models.line_model import LineModel
from hwrjax.ops.precision import reads_in_bfloat16
from hwrjax.training.augmentation import cuts_between
from hwrjax.training.examples import Example
from hwrjax.training.strips import TaughtLine

Paper = UInt8[np.ndarray, "height width"]
"""Dark ink on white."""


class CutLine(NamedTuple):
    """A line's canvas in its natural proportions, and the columns of and between its characters."""

    canvas: UInt8[np.ndarray, "height width"]
    text: str
    marks: Float[np.ndarray, " characters"]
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
    all_targets = teacher_targets(reader, (ink.pixels for ink in inks), reads_in_bfloat16())
    for ink, text, writer, targets in zip(inks, texts, writers, all_targets, strict=True):
        marks = marks_of(TaughtLine.whole(ink.pixels, text, targets), reader.alphabet)
        if marks is not None and not ink.parts:
            across, down = np.linalg.norm(ink.to_user[:2, :2], axis=0)
            canvas = cv2.resize(ink.pixels, (round(ink.pixels.shape[1] * across / down), HEIGHT))
            centres = marks * across / down
            yield CutLine(canvas, text, centres, cuts_between(canvas / 255, centres), writer)


def cut_words(reader: LineModel, lines: Sequence[Example]) -> Iterator[Example]:
    """The words of the lines, with their real margins, through the front end of `reader`."""
    inks, texts = [one.ink for one in lines], [one.text for one in lines]
    for line in cut_lines(reader, inks, texts, [one.name for one in lines]):
        for first, last in line.words():
            if first < last and (ink := reader.find_ink(line.paper(first, last))):
                yield Example(f"{line.writer}#{first}", ink, line.text[first:last])
