"""What a scan holds: blank paper, or one or more sheets of the form, and a scanner's streaks."""

from collections.abc import Sequence
from contextlib import suppress

import cv2
import numpy as np

from hwrjax.errors import HwrjaxError
from hwrjax.forms.leaves import Spread
from hwrjax.forms.registration import Laying, register
from hwrjax.forms.template import (
    LEVEL,
    UPRIGHT,
    Marks,
    Template,
    bar,
    corners_of,
    marks_of,
    resized,
    sheet_scale,
)

_MOST_SHEETS, _ROOM_FOR_MORE = 24, 0.6
_SPECK, _LEAST_INK = 20, 150
"""Pixels, on a scan as large as those on which landmarks are sought."""
_WIDEST_STREAK, _MOST_STREAKS = 0.006, 4


def sheets_on(
    templates: Sequence[Template], spreads: Sequence[Spread], grey: Marks
) -> list[Laying]:
    """In reading order. Raises the error of `register` if it is not blank and has none."""
    if is_blank(grey):
        return []
    found, rest = [_first_sheet(templates, spreads, grey)], grey.copy()
    with suppress(HwrjaxError):
        while len(found) < _MOST_SHEETS:
            page, warp, _ = found[-1]
            if warp.zoom**2 * warp.size.prod() > _ROOM_FOR_MORE * grey.size:
                break
            left, top, wide, tall = cv2.boundingRect((templates[page].marks > 40).view(np.uint8))
            printed = warp(corners_of((left - 9, top - 9, left + wide + 9, top + tall + 9)))
            cv2.fillConvexPoly(rest, printed.astype(np.int32), (float(np.median(grey[::9, ::9])),))
            if is_blank(rest):
                break
            found.append(register(templates, rest, hastily=True))
    middles = np.array([one.warp(one.warp.size[None] / 2)[0] for one in found])
    reach = 0.4 * min(one.warp.zoom * one.warp.size.min() for one in found)
    levels = (middles[:, 1, None] > middles[:, 1] + reach).sum(1)
    return [found[at] for at in np.lexsort([middles[:, 0], levels])]


def _first_sheet(templates: Sequence[Template], spreads: Sequence[Spread], grey: Marks) -> Laying:
    """What does not fit well as a whole may fit leaf by leaf."""
    whole = None
    if any(one.fold for one in spreads):
        with suppress(HwrjaxError):
            if (whole := register(templates, grey, hastily=True)).is_clear:
                return whole
        for page in [whole.page] if whole else range(len(spreads)):
            if warp := spreads[page].laid_on(grey):
                return Laying(page, warp, False)
    return whole or register(templates, grey)


def is_blank(grey: Marks) -> bool:
    """Whether it has no more than specks, streaks, a scanner's edges and the faint back's print."""
    small = resized(grey, sheet_scale(grey))
    down, across = np.array(small.shape) // 30
    if np.median(small) < 100 or min(down, across, min(grey.shape) // 30) < 1:
        return False
    inked = marks_of(without_streaks(small))[down:-down, across:-across] > 30
    areas = cv2.connectedComponentsWithStats(inked.view(np.uint8))[2][1:, 4]
    return areas[areas > _SPECK].sum() < _LEAST_INK


def without_streaks(grey: Marks) -> Marks:
    """Dirt on a scanner draws a thin line from one edge of the picture straight to the other."""
    for direction in (LEVEL, UPRIGHT):
        turned = grey if direction == UPRIGHT else grey.T
        across = bar(LEVEL, 2 * round(_WIDEST_STREAK * max(grey.shape)) + 3)
        sample = np.ascontiguousarray(turned[:: 1 + len(turned) // 200])
        streaks = (cv2.morphologyEx(sample, cv2.MORPH_BLACKHAT, across) > 10).mean(0) > 0.93
        # More of them are the rules of a table that fills the picture.
        if 0 < (np.diff(streaks, prepend=False) & streaks).sum() <= _MOST_STREAKS:
            closed = cv2.morphologyEx(np.ascontiguousarray(turned), cv2.MORPH_CLOSE, across)
            turned = np.where(np.convolve(streaks, np.ones(3), "same") > 0, closed, turned)
            grey = np.ascontiguousarray(turned if direction == UPRIGHT else turned.T)
    return grey
