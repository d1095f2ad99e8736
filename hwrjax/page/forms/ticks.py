"""Whether a box is ticked, crossed or filled in."""

import cv2
import numpy as np
import scipy

from hwrjax.page.forms.marks import Marks, Mask, grown, window_of
from hwrjax.page.forms.template import Template

_MARGIN, _SLACK = 8, 6
_LEAST_MARK = 0.55
"""The length of a stroke that makes a tick, over the side of the room for it."""
_STROKE_WIDTH = 2.5


class TickBox:
    """The room for a tick lies within the printed square or circle, or else within the box."""

    def __init__(self, template: Template, box: np.ndarray) -> None:
        self._window = window_of(box, _MARGIN)
        self._own = _darkness(template.grey[self._window])
        whole = np.zeros(template.grey.shape, bool)
        whole[window_of(box)] = True
        room, side = whole[self._window], int(min(box[2:] - box[:2]))
        self._printed = self._own > max(0.25, 0.4 * self._own.max())
        # The opening takes off the ends of a tick on the form's own image.
        enclosed = scipy.ndimage.binary_fill_holes(self._printed)
        enclosed = ~grown(~np.pad(enclosed, 1), side // 6 + 2)[1:-1, 1:-1]
        pieces, count = scipy.ndimage.label(enclosed)
        if count:
            largest = pieces == 1 + np.bincount(pieces.ravel())[1:].argmax()
            room = grown(largest, side // 6 + 2)
        outline = self._printed & room & grown(~room, 6)
        edge = cv2.arcLength(_contour(room), closed=True)
        self._room = ~grown(~np.pad(room, 1), int(min(outline.sum() / edge, 5)) + 3)[1:-1, 1:-1]
        self._room = self._room if self._room.any() else room
        # A letter that is printed in a bubble is small, unlike a tick on the form's own image.
        inner = self._printed & self._room
        is_letter = count and not (inner & grown(~self._room, 1)).any() and _is_small(inner, room)
        self._room &= ~grown(inner, 2) if is_letter else True

    def __call__(self, laid: Marks) -> float:
        """How likely it is to be ticked on a grey page that lies on the canvas."""
        darkness = _darkness(laid[self._window])
        frame = (self._own * ~self._room).astype(np.float32)
        padded = np.pad(darkness.astype(np.float32), _SLACK)
        fits = cv2.matchTemplate(padded, frame, cv2.TM_CCORR)
        fits -= (1e-3 + 0.004 * fits.max()) * np.hypot(*(np.indices(fits.shape) - _SLACK))
        down, right = np.unravel_index(fits.argmax(), fits.shape)
        inside = padded[down:, right:][: len(frame), : frame.shape[1]][self._room]
        inked = np.clip((inside - 0.1) / 0.15, 0, 1).sum()
        length = inked / _STROKE_WIDTH / max(self._room.sum(), 1) ** 0.5
        return float(scipy.special.expit(4.5 * np.log(max(length, 1e-3) / _LEAST_MARK)))


def _darkness(grey: Marks) -> np.ndarray:
    """Against the paper around, since a box that is filled in would pass for a shaded one."""
    smooth = cv2.GaussianBlur(grey, (3, 3), 0)
    return (1 - smooth / max(np.percentile(smooth, 75), 1)).clip(0)


def _contour(room: Mask) -> np.ndarray:
    return cv2.convexHull(cv2.findNonZero(room.astype(np.uint8)))


def _is_small(ink: Mask, room: Mask) -> bool:
    sides = [max(cv2.boundingRect(one.astype(np.uint8))[2:]) for one in (ink, room)]
    return sides[0] < 0.55 * sides[1]
