"""The papers' front end: normalise a word, and cut it into graphemes."""

from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Bool, Float, Int

from hwrjax.errors import HwrjaxError
from hwrjax.image.ink import Ink, resize
from hwrjax.limits import MAX_FRAMES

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


# Over-segmentation: cut a word into graphemes, so that a character is one to three of them.


HEIGHT = 64
LETTER_WIDTH = 26
_INK = 0.3
_NARROWEST, _WIDEST = 7, 36


class Segments(NamedTuple):
    """Graphemes from left to right. A wide gap is a segment too, with no ink, for the space.

    Attributes:
        owners: The segment of each pixel, or -1.
        boxes: Left, top, right and bottom on the canvas.
        core: The rows between which small letters lie.
    """

    pixels: Float[np.ndarray, "height width"]
    owners: Int[np.ndarray, "height width"]
    boxes: Int[np.ndarray, "segments 4"]
    core: tuple[int, int]

    def cut_out(self, begin: int, end: int) -> Float[np.ndarray, "_ _"]:
        """The ink of a run of segments, cropped to their box."""
        left, top, right, bottom = self.box(begin, end)
        owners = self.owners[top:bottom, left:right]
        return self.pixels[top:bottom, left:right] * ((owners >= begin) & (owners < end))

    def box(self, begin: int, end: int) -> list[int]:
        """The box around a run of segments."""
        lefts, tops, rights, bottoms = zip(*self.boxes[begin:end].tolist(), strict=True)
        return [min(lefts), min(tops), max(rights), max(bottoms)]

    def joint(self, segment: int) -> Int[np.ndarray, "points 2"]:
        """The (x, y) at which a segment touches the next. Empty if the pen was lifted."""
        left, _, right, _ = self.boxes[segment]
        window = self.owners[:, left : right + 1]
        rows, columns = np.nonzero((window[:, :-1] == segment) & (window[:, 1:] == segment + 1))
        return np.stack([columns + left + 1, rows], axis=1)


def canvas_of(ink: Ink) -> Ink:
    """The word at the size that `segment` expects."""
    return normalise(ink, height=HEIGHT, letter_width=LETTER_WIDTH)


def segment(pixels: Float[np.ndarray, "height width"]) -> Segments:
    """Cut joined strokes at their ligatures, then gather what is stacked, such as dots."""
    strokes = pixels > min(_INK, pixels.max() / 2)
    density = cv2.blur(strokes.sum(1, dtype=np.float32)[:, None], (1, 5))[:, 0]
    dense = np.flatnonzero(density >= 0.5 * density.max())
    core = (int(dense[0]), int(dense[-1]) + 1)

    pieces, count = _cut_components(strokes)
    groups = _gather(_boxes(pieces, count), np.bincount(pieces[strokes], minlength=count), core)
    owners = np.append(groups, -1)[pieces]
    boxes = _boxes(owners, groups.max(initial=0) + 1)

    gaps = boxes[1:, 0] - np.maximum.accumulate(boxes[:-1, 2])
    usual = np.median(gaps[gaps > 0]) if (gaps > 0).any() else 0
    wide = np.flatnonzero(gaps > np.clip(5 + 1.6 * usual, 9, 20)) + 1
    blanks = [[boxes[at, 0] - gaps[at - 1], core[0], boxes[at, 0], core[1]] for at in wide]
    renumbered = np.arange(len(boxes)) + np.searchsorted(wide, np.arange(len(boxes)), "right")
    boxes = np.insert(boxes, wide, np.reshape(blanks, (-1, 4)), axis=0)
    return Segments(pixels, np.append(renumbered, -1)[owners], boxes, core)


def _cut_components(strokes: Bool[np.ndarray, "height width"]) -> tuple[np.ndarray, int]:
    _, labels, stats, _ = cv2.connectedComponentsWithStats(strokes.astype(np.uint8))
    pieces, count = np.full(strokes.shape, -1), 0
    for label, (left, _, width, _, _) in enumerate(stats[1:], 1):
        mask = labels[:, left : left + width] == label
        cuts = _ligatures(mask) if width > 2 * _NARROWEST else []
        piece_of_column = count + np.searchsorted(cuts, np.arange(width), "right")
        np.copyto(pieces[:, left : left + width], piece_of_column, where=mask)
        count += len(cuts) + 1
    return pieces, count


def _ligatures(mask: Bool[np.ndarray, "height width"]) -> list[int]:
    """Columns where the ink is one thin stroke, best of all in a valley of the upper contour."""
    top, bottom = mask.argmax(0), len(mask) - mask[::-1].argmax(0)
    cost = 0.5 * mask.sum(0) + 0.6 * (bottom - top) - 0.25 * top
    cost = cv2.GaussianBlur(cost[None], (0, 0), 1.0)[0]

    def split(left: int, right: int) -> list[int]:
        if right - left <= 2 * _NARROWEST:
            return []
        part = cost[left:right]
        walls = np.minimum(np.maximum.accumulate(part), np.maximum.accumulate(part[::-1])[::-1])
        depth = (walls - part)[_NARROWEST:-_NARROWEST]
        if depth.max() < 4.5 and right - left <= _WIDEST:
            return []
        cut = (
            left
            + _NARROWEST
            + int(
                np.argmax(
                    depth
                    - 0.5 * part[_NARROWEST:-_NARROWEST]
                    - 99 * (depth < min(4.5, depth.max()))
                )
            )
        )
        return [*split(left, cut), cut, *split(cut, right)]

    return split(0, len(cost))


def _gather(boxes: np.ndarray, areas: np.ndarray, core: tuple[int, int]) -> np.ndarray:
    """Each piece's segment. The largest pieces found segments, and smaller ones may join them."""
    left, _, right, bottom = boxes.T
    hosts: list[int] = []
    host_of = np.zeros(len(boxes), int)
    marks = (bottom < core[0] + 0.25 * (core[1] - core[0])) | (areas < 8)
    for piece in np.lexsort((-areas, marks)):
        overlaps = np.minimum(right[hosts], right[piece]) - np.maximum(left[hosts], left[piece])
        needed = -12 if marks[piece] else 0.7 * (right[piece] - left[piece])
        if hosts and overlaps.max() >= needed:
            host_of[piece] = hosts[overlaps.argmax()]
        else:
            host_of[piece] = piece
            hosts.append(piece)
    places = np.zeros(len(boxes), int)
    places[sorted(hosts, key=lambda host: left[host] + right[host])] = np.arange(len(hosts))
    return places[host_of]


def _boxes(owners: Int[np.ndarray, "height width"], count: int) -> Int[np.ndarray, "count 4"]:
    rows, columns = np.nonzero(owners >= 0)
    owner = owners[rows, columns]
    low, high = np.full((2, count), max(owners.shape)), np.ones((2, count), int)
    for axis, places in enumerate((columns, rows)):
        np.minimum.at(low[axis], owner, places)
        np.maximum.at(high[axis], owner, places + 1)
    return np.concatenate([np.minimum(low, high - 1), high]).T
