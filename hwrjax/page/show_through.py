"""Take the writing on the back of a sheet out of its page, once a first reading has noticed it."""

from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Bool

from hwrjax.image.shade import shade_of
from hwrjax.io.images.pixels import Pixels
from hwrjax.page.lines import Line, covered_by
from hwrjax.page.strips import cut_strip

_FAINT = 0.45
"""Against the contrast of the page's dark lines."""
_OVERLAP, _FEWEST_OVERLAPPING = 0.3, 3
_HEADROOM = 1.6
"""A faint line's darkest spots against its usual contrast."""


class Front(NamedTuple):
    """A page without what showed through, and which of its earlier lines that was."""

    pixels: Pixels
    ghosts: Bool[np.ndarray, " lines"]


def front_of(
    pixels: Pixels,
    lines: list[Line],
    mirrored: Bool[np.ndarray, " lines"],
    doubted: Bool[np.ndarray, " lines"],
) -> Front | None:
    """None unless some faint lines are mirrored, or several lie across dark ones and read badly.

    A faint line that reads well is pencil, and stays.
    """
    if mirrored.all() or not (mirrored.any() or doubted.sum() >= _FEWEST_OVERLAPPING):
        return None
    window = max(9, int(np.median([line.height for line in lines]) / 2))
    shade = (255 * shade_of(pixels, window)).astype(np.uint8)
    contrasts = np.array([_contrast(shade, line) for line in lines])
    dark = np.percentile(contrasts[~mirrored], 80)
    faint = contrasts < _FAINT * dark
    ghosts = faint & (mirrored | doubted)
    if not (ghosts & mirrored).any():
        under = covered_by(_some(lines, ~faint), shade.shape).view(np.uint8)
        for row in np.flatnonzero(ghosts):
            ghosts[row] = cut_strip(under, lines[row]).pixels.mean() > _OVERLAP
        if ghosts.sum() < _FEWEST_OVERLAPPING:
            return None
    darker = shade > min(_HEADROOM * np.median(contrasts[ghosts]), _FAINT * dark)
    kept = cv2.dilate(darker.view(np.uint8), np.ones((3, 3), np.uint8)) > 0
    kept |= covered_by(_some(lines, faint & ~ghosts), shade.shape)
    front = cv2.morphologyEx(pixels, cv2.MORPH_CLOSE, np.ones((window, window), np.uint8))
    front[kept] = pixels[kept]
    return Front(front, ghosts)


def _contrast(shade: Pixels, line: Line) -> float:
    """Of the small letters. A neighbour's strokes cross them here and there, and do not count."""
    body = cut_strip(shade, line._replace(ascent=0.4 * line.ascent, descent=0)).pixels
    darkest = body.max(0)
    inked = darkest[darkest > 0.15 * darkest.max()]
    return float(np.median(inked)) if inked.size else 0.0


def _some(lines: list[Line], chosen: Bool[np.ndarray, " lines"]) -> list[Line]:
    return [lines[row] for row in np.flatnonzero(chosen)]
