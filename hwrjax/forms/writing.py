"""What is written or ticked on a laid page: its marks without the form's rules and print."""

from typing import NamedTuple

import cv2
import numpy as np
import scipy

from hwrjax.forms.template import (
    LEVEL,
    UPRIGHT,
    Marks,
    Mask,
    Template,
    bar,
    grown,
    marks_of,
)

_ALONG_A_RULE, _ACROSS_A_RULE = 91, 11
_SLANTS = (-50, -25, 0, 25, 50)
"""Degrees at which a stroke is carried across a rule."""
_SLACK = 5
_RECURS_INSIDE, _RECURS_OUTSIDE = 0.93, 0.7
_TALLEST_PRINT = 0.014
"""Of the sheet's long side."""


class Writing(NamedTuple):
    """The darkness of each pixel, which of them are strokes, and how dark a firm stroke is.

    Attributes:
        ruled: The same darkness with the rules left in.
        is_guessed: Whether some of a filled copy's ink was taken for print by its size alone.
    """

    marks: Marks
    ruled: Marks
    strokes: Mask
    firm: float
    is_guessed: bool


class _PrintedWord(NamedTuple):
    """Ink on the form's image, whether it lies in a box, and whether it looks written by hand."""

    window: tuple[slice, slice]
    ink: Mask
    is_inside: bool
    is_written: bool


class Eraser:
    """The form's image may be a filled copy, so its ink is print only where a page has it too.

    Attributes:
        printed: Where the form's image has any ink but its rules.
    """

    def __init__(self, template: Template, wanted: Mask, boxed: Mask) -> None:
        """Writing will be sought where it is `wanted`, and print is erased where it is `boxed`."""
        self._wanted, self._rules = wanted, [grown(rules, 3) & wanted for rules in template.rules]
        self._plain = ~_shaded(template)
        self.printed = self._strokes(self._without_rules(template.marks)) & boxed
        joined = cv2.dilate(self.printed.view(np.uint8), np.ones((3, 9), np.uint8))
        words = scipy.ndimage.label(joined)[0]
        self._answers, self._words = template.answers & boxed, []
        by_rules = grown(self._rules[LEVEL], 3)
        for number, window in enumerate(scipy.ndimage.find_objects(words), 1):
            ink = (words[window] == number) & self.printed[window]
            is_inside = template.answers[window][ink].mean() > 0.5
            is_written = _is_written(ink, by_rules[window], _TALLEST_PRINT * template.size.max())
            self._words.append(_PrintedWord(window, ink, is_inside, is_inside and is_written))

    def __call__(self, laid: Marks) -> Writing:
        """The writing on a grey page that lies on the canvas."""
        marks = self._without_rules(ruled := marks_of(laid, 25))
        strokes = self._strokes(marks)
        printed, large, share = self._print_among(strokes)
        inside = strokes & self._answers
        is_own_image = (inside & ~printed & ~large).sum() < 0.02 * inside.sum()
        is_guessed = is_own_image and large.any() and (inside & printed).sum() > 0.01 * inside.sum()
        # Large print recurs as a whole, whereas one answer meets its like only by chance.
        printed |= large if share > _RECURS_OUTSIDE and not is_own_image else False
        if printed.any():
            marks = _mended(marks * ~printed, marks, printed, (LEVEL, UPRIGHT))
            strokes = self._strokes(marks)
        inked = marks[strokes & self._answers]
        firm = float(np.percentile(inked, 80)) if inked.size else 0
        return Writing(marks, ruled * (self._plain & ~printed), strokes, firm, bool(is_guessed))

    def _without_rules(self, marks: Marks) -> Marks:
        for direction, near in enumerate(self._rules):
            if not near.any():
                continue
            rules = np.zeros_like(marks)
            turned, own, lines = (x if direction == LEVEL else x.T for x in (marks, rules, near))
            rows = turned[lines.any(1)]
            usual = scipy.ndimage.median_filter(rows.ravel().astype(np.float32), _ALONG_A_RULE)
            own[lines.any(1)] = usual.reshape(rows.shape)
            rules *= near
            wide, peak = (cv2.dilate(rules, bar(direction, 1, side)) for side in (3, 7))
            left = cv2.subtract(marks, cv2.addWeighted(rules, 0.8, wide, 0.4, 0))
            marks = _mended(left, marks, (wide > peak // 3) & (peak > 15), (direction,))
        return marks * self._plain

    def _strokes(self, marks: Marks) -> Mask:
        """Faint ink counts where it hangs on to clear ink."""
        smooth = cv2.GaussianBlur(marks, (3, 3), 0)
        sample = smooth[::3, ::3][self._wanted[::3, ::3]]
        low, grain = np.percentile(sample, (16, 50)) if sample.size else (0, 0)
        noise = max(3.5 * (grain - low), 7)
        inked = sample[sample > grain + 1.5 * noise]
        firm = np.percentile(inked, 80) - grain if inked.size else 0
        faint = grain + max(noise, min(0.25 * firm, 28))
        clear = grain + max(1.6 * noise, min(0.45 * firm, 45))
        count, pieces = cv2.connectedComponents(((smooth > faint) & self._wanted).view(np.uint8))
        is_clear = np.bincount(pieces[smooth > clear], minlength=count) > 2
        is_clear[0] = False
        return is_clear[pieces]

    def _print_among(self, strokes: Mask) -> tuple[Mask, Mask, float]:
        """The words that recur: those that look printed, the others, and the others' share."""
        margin, recurring = 2 * _SLACK, []
        near = np.pad(cv2.blur(grown(strokes, 1).astype(np.float32), (3, 3)), margin)
        found = np.zeros((2, *near.shape), bool)
        for (rows, columns), ink, is_inside, is_written in self._words:
            top, left, (height, width) = rows.start + _SLACK, columns.start + _SLACK, ink.shape
            around = near[top : top + height + margin, left : left + width + margin]
            shares = cv2.matchTemplate(around, ink.astype(np.float32), cv2.TM_CCORR) / ink.sum()
            # Amid a stroke any shift would do, so the least one wins.
            shares -= 0.002 * np.hypot(*(np.indices(shares.shape) - _SLACK))
            down, right = np.unravel_index(shares.argmax(), shares.shape)
            place = np.s_[top + down : top + down + height, left + right : left + right + width]
            least = _RECURS_INSIDE if is_inside else _RECURS_OUTSIDE
            if recurs := (near[place][ink] > 0.3).mean() > least:
                found[int(is_written)][place] |= ink
            recurring += [recurs] if is_written else []
        printed, large = (grown(one[margin:-margin, margin:-margin], 2) for one in found)
        return printed, large, sum(recurring) / max(len(recurring), 1)


def _shaded(template: Template) -> Mask:
    """Bars and tinted strips beside the boxes, whose edges and grain would pass for strokes."""
    small = cv2.medianBlur(np.ascontiguousarray(template.grey[::3, ::3]), 5)
    paper = cv2.morphologyEx(
        small, cv2.MORPH_CLOSE, np.ones((45, 45), np.uint8), borderValue=(255,)
    )
    paper = np.maximum(paper, cv2.medianBlur(small, 91))
    tinted, dark = (
        cv2.resize(
            cv2.morphologyEx((small < share * paper).view(np.uint8), cv2.MORPH_OPEN, bar(0, 9, 4)),
            template.size.tolist(),
        )
        > 0
        for share in (0.93, 0.55)
    )
    return (tinted & ~template.answers) | grown(dark & ~template.answers, 7)


def _is_written(ink: Mask, by_rules: Mask, tallest: float) -> bool:
    """Print is small, or made of level and upright lines, as the boxes for single letters are."""
    pixels = ink.view(np.uint8)
    level, upright = (cv2.morphologyEx(pixels, cv2.MORPH_OPEN, bar(one, 13)) for one in (0, 1))
    is_straight = np.maximum(level, upright).sum() > 0.9 * ink.sum()
    # So is a 1, but it is narrow and stands free.
    is_frame = is_straight and (ink.shape[1] > tallest or by_rules[ink].any())
    return len(ink) > tallest and not is_frame


def _mended(left: Marks, whole: Marks, gaps: Mask, directions: tuple[int, ...]) -> Marks:
    """Carry on the strokes that cross what was erased."""
    carried = left
    for direction in directions:
        for slant in np.radians(_SLANTS if len(directions) == 1 else (0,)):
            half = _ACROSS_A_RULE // 2
            offsets = np.rint(np.tan(slant) * np.arange(-half, half + 1)).astype(int)
            line = np.eye(2 * abs(offsets[0]) + 1, dtype=np.uint8)[offsets + abs(offsets[0])]
            line = line if direction == LEVEL else np.ascontiguousarray(line.T)
            carried = np.maximum(carried, cv2.morphologyEx(left, cv2.MORPH_CLOSE, line))
    return np.where(gaps, np.minimum(carried, whole), left)
