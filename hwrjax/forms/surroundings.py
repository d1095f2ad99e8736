"""Check each box against the print beside and above it, which says what the box asks for."""

import cv2
import numpy as np
from jaxtyping import Bool, Float

from hwrjax.forms.template import LEVEL, UPRIGHT, Marks, Template, bar, grown, marks_of, window_of

_SMALLEST, _SLACK, _INK = 9, 12, 60
_TALLEST, _TALLEST_ON_A_FILLED_COPY, _HEADING = 0.03, 0.012, 0.04
"""Of the sheet's long side: the height of a printed word, and how far above a box it may stand."""
_SAME, _OF_THE_USUAL, _NEVER_THE_SAME, _SLIGHT = 0.62, 0.75, 0.3, 0.12
"""Correlations. A poor copy lowers them all, so a word is judged beside the others."""


class Surroundings:
    """The printed words of a form's image that lie outside its boxes."""

    def __init__(self, template: Template, is_filled: bool) -> None:
        apart = ~grown(template.rules[LEVEL] | template.rules[UPRIGHT], 3) & ~template.answers
        inked = template.marks > _INK
        joined = cv2.dilate((inked & apart).view(np.uint8), bar(LEVEL, 9, 3))
        stats = cv2.connectedComponentsWithStats(joined)[2][1:]
        wide, tall = stats[:, 2] - 8, stats[:, 3] - 2
        tallest = (_TALLEST_ON_A_FILLED_COPY if is_filled else _TALLEST) * template.size.max()
        stats = stats[(tall >= _SMALLEST) & (tall < tallest) & (wide > 1.2 * tall)]
        words = np.hstack([stats[:, :2], stats[:, :2] + stats[:, 2:4]])
        # What the image's edge cuts, and the gaps between light letters on a bar, are no words.
        words = words[((words[:, :2] > 3) & (words[:, 2:] < template.size - 3)).all(1)]
        paper = [np.percentile(template.grey[window_of(word, 4)], 60) for word in words]
        self._words = words[np.array(paper) > 0.7 * np.median(template.grey[::9, ::9])]
        self._reach = _HEADING * template.size.max()
        self._bare = ~grown(inked, 5) & ~grown(template.answers, 3)
        self._own = [template.marks[window_of(word)] for word in self._words]

    def share(self, differs: Bool[np.ndarray, " words"]) -> float:
        """Of all the print."""
        widths = self._words[:, 2] - self._words[:, 0]
        return float(widths[differs].sum() / max(widths.sum(), 1))

    def is_near(
        self, differs: Bool[np.ndarray, " words"], box: np.ndarray | None, column: np.ndarray
    ) -> bool:
        """Whether such words belong to a box. That of a single field is its own `column`.

        A row that was found from the writing has no `box`, since no print stands for it.
        """
        left, top, right, bottom = self._words.T
        level = (top + bottom) / 2
        upper, lower = (0, 0) if box is None else box[1::2]
        beside = (level > upper) & (level < min(lower, upper + 2 * self._reach))
        above = (right > column[0]) & (left < column[2]) & (level < column[1])
        above &= level > max(column[1] - self._reach, 0)
        above &= level > np.max(top[above], initial=0)
        if box is not None and np.array_equal(box, column):
            return bool(differs[beside | above].any())
        # Writing strays into a table's headings and over the numbers of its rows.
        widths = (right - left) * (differs - 0.5)
        return bool(widths[above].sum() > 0 or widths[beside].sum() > 0)

    def differing(self, laid: Marks) -> Bool[np.ndarray, " words"]:
        """The words that a page on the canvas does not have, or to which it adds another."""
        marks, found = np.pad(marks_of(laid), _SLACK), np.zeros((3, len(self._words)))
        added = marks[_SLACK:-_SLACK, _SLACK:-_SLACK] * self._bare
        goes_on = np.zeros(len(self._words), bool)
        for at, (word, own) in enumerate(zip(self._words, self._own, strict=True)):
            around = marks[window_of(word + _SLACK, _SLACK)]
            fits = cv2.matchTemplate(_shapes(around), _shapes(own), cv2.TM_CCOEFF_NORMED)
            down, right = np.unravel_index(fits.argmax(), fits.shape)
            theirs = around[down:, right:][: len(own), : own.shape[1]]
            covered = grown(theirs > 0.3 * theirs.max(), 1)[own > 0.6 * own.max()].mean()
            found[:, at] = fits.max(), theirs.sum() / own.sum(), covered
            moved = word + np.tile([right, down], 2) - _SLACK
            goes_on[at] = _goes_on(added, moved, float(np.percentile(theirs, 95)))
        likenesses, inks, covers = found
        usual, usual_ink, _ = np.median(found, 1) if found.size else np.ones(3)
        poor = np.clip(_OF_THE_USUAL * usual, _NEVER_THE_SAME, _SAME)
        # Under a stamp or a pen's stroke, a word is still all there.
        is_overlaid = (inks > 1.25 * usual_ink) & (
            covers > np.where(inks > 1.5 * usual_ink, 0.8, 0.95)
        )
        is_unlike = likenesses < max(poor, usual - _SLIGHT - 1.5 * (1 - usual))
        return (is_unlike & ~is_overlaid) | goes_on


def _goes_on(added: Marks, word: np.ndarray, darkness: float) -> bool:
    """Whether more print stands beside a word: as dark as it, as tall, and level with it."""
    left, top, right, bottom = word
    tall = bottom - top
    for start, stop, step in ((right, right + 4 * tall, 1), (left - 4 * tall, left, -1)):
        around = added[window_of((start, top - tall, stop, bottom + tall))][:, ::step]
        if len(around) < 3 * tall:
            continue
        inked = around > max(0.6 * darkness, _INK)
        level = inked[round(0.7 * tall) : round(2.3 * tall)]
        columns, strokes = level.max(0), (level[:, 1:] & ~level[:, :-1]).sum(1)
        is_word = columns[:tall].any() and columns.sum() > 0.9 * tall
        if is_word and (strokes >= 3).sum() > 0.35 * tall and level.sum() > 0.97 * inked.sum():
            return True
    return False


def _shapes(marks: Marks) -> Float[np.ndarray, "height width"]:
    """Without the grey band that any line of print makes."""
    smooth = cv2.GaussianBlur(marks.astype(np.float32), (0, 0), 1.8)
    return smooth - 0.8 * cv2.blur(smooth, (25, 1))
