"""Whether a picture shows the writing of a line, though it was cut and saved a little otherwise."""

import cv2
import numpy as np

from hwrjax.io.images.pixels import Pixels

SAME_WRITING = 0.75
"""A line's own picture is more alike than this, and another line's in the same hand is less."""
_HEIGHT = 24
_PIECE = 3 * _HEIGHT


def likeness(picture: Pixels, line: Pixels) -> float:
    """The mean correlation of its pieces, each of which may lie a little off its place."""
    small = _strokes(picture, max(8, round(_HEIGHT * picture.shape[1] / len(picture))))
    width = small.shape[1]
    if not 0.6 < line.shape[1] / len(line) * _HEIGHT / width < 1.6:
        return 0.0
    reach = max(_HEIGHT // 2, width // 10)
    margins = (_HEIGHT // 4, _HEIGHT // 4), (reach, reach)
    around, start = np.pad(_strokes(line, width), margins, "median"), 0
    peaks, contrasts = [], []
    for piece in np.array_split(small, max(1, width // _PIECE), axis=1):
        window = around[:, start : start + piece.shape[1] + 2 * reach]
        start += piece.shape[1]
        if piece.std() > 0:
            peaks.append(cv2.matchTemplate(window, piece, cv2.TM_CCOEFF_NORMED).max())
            contrasts.append(piece.std())
    return float(np.average(peaks, weights=contrasts)) if peaks else 0.0


def _strokes(pixels: Pixels, width: int) -> np.ndarray:
    grey = np.atleast_3d(pixels).mean(2, dtype=np.float32)
    small = cv2.resize(grey, (width, _HEIGHT), interpolation=cv2.INTER_AREA)
    return cv2.GaussianBlur(small, (0, 0), 1)
