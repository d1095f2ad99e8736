"""The marks on a sheet without its paper and lighting, and the printed rules among them."""

import cv2
import numpy as np
from jaxtyping import Bool, UInt8

from hwrjax.image.shade import shade_of
from hwrjax.io.images.pixels import Pixels

Marks = UInt8[np.ndarray, "height width"]
"""0 is paper, and 255 is black."""
Mask = Bool[np.ndarray, "height width"]
LEVEL, UPRIGHT = 0, 1
"""A rule's direction, which is also the axis of an array that runs across it."""


def grey_of(pixels: Pixels) -> UInt8[np.ndarray, "height width"]:
    """One channel."""
    return pixels if pixels.ndim == 2 else cv2.cvtColor(pixels, cv2.COLOR_RGB2GRAY)


def resized(pixels: Pixels, scale: float) -> Pixels:
    """Shrunk by averaging, or enlarged by interpolation."""
    size = np.maximum(np.rint(np.multiply(pixels.shape[1::-1], scale)), 1).astype(int).tolist()
    return cv2.resize(pixels, size, interpolation=cv2.INTER_AREA if scale < 1 else cv2.INTER_CUBIC)


def marks_of(grey: UInt8[np.ndarray, "height width"], window: int = 21) -> Marks:
    """What is wider than `window` both ways counts as paper, as a shaded column does."""
    return cv2.convertScaleAbs(shade_of(grey, window), alpha=255)


def bar(direction: int, along: int, across: int = 1) -> UInt8[np.ndarray, "height width"]:
    """A structuring element."""
    return np.ones((across, along) if direction == LEVEL else (along, across), np.uint8)


def runs_of(marks: Marks, direction: int, length: int, slack: int = 3) -> Marks:
    """How dark the straight run through each pixel is at its faintest. It may stray by `slack`."""
    wide = cv2.dilate(marks, bar(direction, 1, slack))
    return cv2.morphologyEx(wide, cv2.MORPH_OPEN, bar(direction, length), borderValue=(0,))


def ridges_of(marks: Marks, direction: int, length: int) -> Marks:
    """The runs that stand out from what lies beside them, darkest along their middle."""
    runs = runs_of(marks, direction, length)
    runs = cv2.morphologyEx(runs, cv2.MORPH_TOPHAT, bar(direction, 1, 17))
    return cv2.GaussianBlur(runs, bar(direction, 1, 7).shape[::-1], 0)


def grown(mask: Mask, by: int) -> Mask:
    """With so many more pixels on every side."""
    disc = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * by + 1,) * 2)
    return cv2.dilate(mask.astype(np.uint8), disc) > 0


def window_of(box: np.ndarray | tuple, margin: float = 0) -> tuple[slice, slice]:
    """The rows and columns of a box."""
    left, top, right, bottom = np.rint(np.add(box, margin * np.array([-1, -1, 1, 1]))).clip(0)
    return slice(int(top), int(bottom)), slice(int(left), int(right))
