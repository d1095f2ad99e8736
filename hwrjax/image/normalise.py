"""Remove skew and slant and fix the size, keeping the way back to the user's pixels."""

import cv2
import numpy as np
from jaxtyping import Float, Int

from hwrjax.core.limits import MAX_FRAMES
from hwrjax.errors import HwrjaxError
from hwrjax.image.ink import Ink, resize

_SPREADS_IN_HEIGHT = 6.0
_STROKES_PER_LETTER = 1.3
_SPREADS_PER_LETTER = 2.7


def normalise(ink: Ink, *, height: int, letter_width: float) -> Ink:
    """An upright, level word on a canvas of `height` rows, about `letter_width` a character.

    The vertical scale comes from the ink's spread about its centre line, which one long
    descender barely moves. The horizontal scale also counts strokes, so that narrow and wide
    hands meet in the middle.
    """
    rows, columns = np.nonzero(ink.pixels > 0.1)
    weights = ink.pixels[rows, columns]
    x, y = columns + 0.5, rows + 0.5
    skew = _skew(x, y, weights)
    straighten = np.array([[1, _slant(ink.pixels), 0], [0, 1, 0], [0, 0, 1]]) @ np.array(
        [[1, 0, 0], [-skew, 1, 0], [0, 0, 1]]
    )
    x, y, _ = straighten @ np.stack([x, y, np.ones_like(x)])
    centre = np.average(y, weights=weights)
    spread = max(1.0, np.sqrt(np.average((y - centre) ** 2, weights=weights)))
    length = x.max() - x.min() + 1

    by_strokes = max(1.0, _count_strokes(ink.pixels, y - centre, spread, weights))
    by_shape = length / (_SPREADS_PER_LETTER * spread)
    letters = (by_strokes / _STROKES_PER_LETTER) ** 0.7 * by_shape**0.3
    if letters * 6 > MAX_FRAMES:
        raise HwrjaxError(
            f"holds about {letters:.0f} characters, beyond the limit of {MAX_FRAMES} frames. "
            "Crop it to one word or line."
        )
    vertical = height / (_SPREADS_IN_HEIGHT * spread)
    horizontal = min(letters * letter_width / length, 2.5 * vertical)
    margin = letter_width / 2
    place = np.array(
        [
            [horizontal, 0, margin - horizontal * (x.min() - 0.5)],
            [0, vertical, height / 2 - vertical * centre],
            [0, 0, 1],
        ]
    )
    canvas_to_user = ink.to_user @ np.linalg.inv(place @ straighten)
    # Average first where the word shrinks: interpolation alone would drop thin strokes.
    source = resize(ink, min(1.0, 1.3 * horizontal), min(1.0, 1.3 * vertical))
    size = (int(np.ceil(length * horizontal + 2 * margin)), height)
    pixels = warp(source.pixels, np.linalg.inv(source.to_user) @ canvas_to_user, size)
    return Ink(pixels, canvas_to_user, ink.user_size)


def warp(
    pixels: Float[np.ndarray, "height width"],
    to_source: Float[np.ndarray, "3 3"],
    size: tuple[int, int],
) -> Float[np.ndarray, "new_height new_width"]:
    """Resample through an affine map. OpenCV counts from pixel centres, and we from corners."""
    matrix = to_source[:2].copy()
    matrix[:, 2] += matrix[:, :2].sum(1) / 2 - 0.5
    return cv2.warpAffine(pixels, matrix, size, flags=cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP)


def user_boxes(
    ink: Ink, owners: Int[np.ndarray, "height width"], count: int
) -> Int[np.ndarray, "count 4"]:
    """The box around each owner's pixels in the user's image. Owner -1 is nobody.

    An owner with no pixel gets an inside-out box, which adds nothing to a union.
    """
    owned = np.flatnonzero(owners >= 0)
    (rows, columns), owner = np.divmod(owned, owners.shape[1]), owners.take(owned)
    points = ink.to_user[:2] @ np.stack([columns + 0.5, rows + 0.5, np.ones(len(rows))])
    boxes = np.tile([*ink.user_size, 0, 0], (count, 1))
    for axis, limit in enumerate(ink.user_size):
        inside = np.clip(points[axis].astype(int), 0, limit - 1)
        np.minimum.at(boxes[:, axis], owner, inside)
        np.maximum.at(boxes[:, axis + 2], owner, inside + 1)
    return boxes


def column_boxes(ink: Ink, stride: int, count: int) -> Int[np.ndarray, "count 4"]:
    """The boxes of frames that are `stride` columns wide."""
    frame = np.minimum(np.arange(ink.pixels.shape[1]) // stride, count - 1)
    return user_boxes(ink, np.where(ink.pixels > 0.25, frame, -1), count)


def _skew(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> float:
    """The slope of the centre line, damped for short words, whose capital would tilt it."""
    x, y = x - np.average(x, weights=weights), y - np.average(y, weights=weights)
    return float((weights * x) @ y / ((weights * x) @ x + 25 * (weights * y) @ y + 1e-6))


def _slant(pixels: Float[np.ndarray, "height width"]) -> float:
    """The mean lean of the near-vertical edges, as a shear."""
    smooth = cv2.GaussianBlur(pixels, (0, 0), max(0.8, len(pixels) / 40))
    across, down = cv2.Scharr(smooth, -1, 1, 0).ravel(), cv2.Scharr(smooth, -1, 0, 1).ravel()
    edges = (np.abs(across) > 0.5) & (np.abs(down) < 1.5 * np.abs(across))
    leans, weights = down[edges] / across[edges], across[edges] ** 2
    slant = 0.0
    for _ in range(4):
        near = weights * np.exp(-(((leans - slant) / 0.7) ** 2))
        slant = float(near @ leans / (near.sum() + 1e-6))
    return slant


def _count_strokes(
    pixels: Float[np.ndarray, "height width"],
    offsets: np.ndarray,
    spread: float,
    weights: np.ndarray,
) -> float:
    """How many strokes a line through the body of the word crosses."""
    rises = np.maximum(np.diff(pixels, axis=1, prepend=0), 0)[pixels > 0.1]
    central = np.abs(offsets) < 0.8 * spread
    return float(rises[central].sum() / (1.6 * spread) / np.quantile(weights, 0.8))
