"""Where to cut between the characters of a line."""

from itertools import pairwise

import cv2
import numpy as np
from jaxtyping import Float, Int

from hwrjax.training.augmentation.distort import Canvas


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
