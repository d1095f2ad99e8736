"""Where the writing lies among rules, margins and scraps of its neighbours.

All that is decided here is a tilt and a crop. The network still sees every pixel inside it.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import cv2
import numpy as np
from jaxtyping import Bool, Float

from hwrjax.image.dotted import dotted_rules
from hwrjax.image.framing import Framing
from hwrjax.image.normalise import warp
from hwrjax.image.shade import Shade

_FAINTEST_INK, _DARKEST_GRAIN = 0.05, 0.2
_NOISE_MARGIN = 5.0
_TILTS = np.radians(np.arange(-32, 33, 1.0))
_NORMALS = np.stack([-np.sin(_TILTS), np.cos(_TILTS)], axis=1)
_TILT_POINTS = 1500
_SHORT_WORD = 5.0
"""The length of about seven letters' strokes, over their height."""
_TALLEST_DASH = 16
_LEAST_INK, _FEWEST_CROSSINGS = 0.12, 5
"""What a second line must have: its share of the first one's ink, and about three letters."""
Mask = Bool[np.ndarray, "height width"]


class Band(NamedTuple):
    """The writing, level and cropped.

    Attributes:
        strokes: Its ink, without rules and neighbours.
        to_image: Maps (x, y, 1) in `strokes` to the image.
        crossings: How many strokes a line through the body of the writing meets.
    """

    strokes: Mask
    to_image: Float[np.ndarray, "3 3"]
    crossings: float


def find_bands(shade: Shade, framing: Framing) -> list[Band]:
    """The busiest line and any other whole ones, from the top. A blank image has none."""
    sample = np.sort(shade[::2, ::2], axis=None)
    low, grain = sample[len(sample) // 6], sample[len(sample) // 2]
    # A thick pen can cover half of a tight crop, and must not pass for grain.
    noise = np.clip(grain + _NOISE_MARGIN * (grain - low), _FAINTEST_INK, _DARKEST_GRAIN)
    if shade.max() < noise:
        return []
    grain = min(grain, shade.max() / 4)
    shade = np.maximum(shade - grain, 0)
    marks, to_image = _without_rules(shade), np.eye(3)
    strokes, darkness = _strokes(marks)
    thickest = int(np.clip(len(marks) / 8, 3, 8))
    if framing.knows_forms and (dots := dotted_rules(strokes, thickest)) is not None:
        marks = marks * (1 - cv2.dilate(dots.view(np.uint8), np.ones((5, 5), np.uint8)))
        strokes, darkness = _strokes(marks)
    if marks.max() < min(noise - grain, shade.max() / 2):
        if framing.knows_forms and shade.shape[1] > len(shade) > _TALLEST_DASH:
            return []
        # In a tight crop a lone stroke may be a letter, and the network will tell.
        marks = shade
        strokes, darkness = _strokes(marks)
    if tilt := _tilt(strokes, 0 if framing.levels_short_words else _SHORT_WORD):
        to_image, size = _levelling(tilt, shade.shape)
        marks = _without_rules(warp(marks, to_image, size))
        strokes, darkness = _strokes(marks)
    if not strokes.any():
        return []
    own, crossings = _own_line(strokes)
    left, top, width, height = cv2.boundingRect(own.view(np.uint8))
    right = left + width
    if not tilt and height > 0.6 * len(shade):
        # In so tight a crop, what was taken for an upright rule may be the first or last letter.
        tall = np.flatnonzero((shade - marks)[top + height // 2] > darkness / 2)
        tall = tall[(tall > left - height / 2) & (tall < right + height / 2)]
        left, right = tall.min(initial=left), tall.max(initial=right - 1) + 1
    lines = [(own, crossings, (left, top, right - left, height))]
    if framing.knows_forms and np.count_nonzero(strokes) > (1 + _LEAST_INK) * np.count_nonzero(own):
        inside = np.pad(np.ones_like(shade[2:-2]), ((2, 2), (0, 0)))[: len(shade)]
        lines += _other_lines(strokes, own, warp(inside, to_image, strokes.shape[::-1]) < 0.99)
    return [
        Band(
            own[y : y + rows, x : x + columns], to_image @ [[1, 0, x], [0, 1, y], [0, 0, 1]], count
        )
        for own, count, (x, y, columns, rows) in sorted(lines, key=lambda line: line[2][1])
    ]


def _other_lines(strokes: Mask, first: Mask, edge: Mask) -> Iterator[tuple[Mask, float, Any]]:
    """Each further line that no edge cuts, with its crossings and its box."""
    rest, rows = strokes & ~first, first.sum(1)
    height = np.count_nonzero(rows)
    while rest.sum() > _LEAST_INK * first.sum():
        own, crossings = _own_line(rest)
        rest, box = rest & ~own, cv2.boundingRect(own.view(np.uint8))
        labels = cv2.connectedComponents(own.view(np.uint8))[1]
        cut = np.isin(labels, labels[own & edge]).sum() / own.sum()
        shared = np.minimum(own.sum(1) / own.sum(), rows / rows.sum()).sum()
        large = own.sum() > _LEAST_INK * first.sum() and box[3] > 0.55 * height
        if not (large and crossings >= _FEWEST_CROSSINGS and cut < 0.1 and shared < 0.15):
            return
        yield own, crossings, box


def _without_rules(shade: Shade) -> Shade:
    height, width = shade.shape
    levels = (shade * 255).astype(np.uint8)
    along = int(max(0.4 * width, min(1.5 * height, width)))
    level, upright = (cv2.dilate(levels, np.ones(slack, np.uint8)) for slack in ((3, 1), (1, 2)))
    level = cv2.transpose(_long_runs(cv2.transpose(level), along | 1))
    rules = np.maximum(level, _long_runs(upright, int(0.92 * height) | 1))
    marks = np.maximum(shade - rules * np.float32(1.15 / 255), 0)
    # Mend the descenders that crossed a rule.
    across = np.ones((int(np.clip(height / 5, 7, 13)) | 1, 1), np.uint8)
    return np.minimum(shade, cv2.morphologyEx(marks, cv2.MORPH_CLOSE, across))


def _long_runs(levels: np.ndarray, length: int) -> np.ndarray:
    """An opening down the columns, in steps that double. OpenCV's time grows with the length."""
    if length > len(levels):
        return np.zeros_like(levels)

    def slide(rows: np.ndarray, combine: np.ufunc) -> np.ndarray:
        covered = 1
        while step := min(covered, length - covered):
            rows, covered = combine(rows[step:], rows[:-step]), covered + step
        return rows

    margin = np.zeros((length - 1, levels.shape[1]), levels.dtype)
    return slide(np.concatenate([margin, slide(levels, np.minimum), margin]), np.maximum)


def _strokes(marks: Shade) -> tuple[Mask, float]:
    shades = np.sort(marks[marks > 0.25 * marks.max()])
    darkness = float(shades[int(0.8 * len(shades))]) if len(shades) else 1.0
    return marks > 0.33 * darkness, darkness


def _entries(strokes: Mask) -> Mask:
    """Where a row runs into a stroke. A rule has one such place, and writing has many."""
    entries = strokes.copy()
    np.greater(strokes[:, 1:], strokes[:, :-1], out=entries[:, 1:])
    return entries


def _tilt(strokes: Mask, shortest: float) -> float:
    """The angle at which the strokes gather into the fewest rows, or 0 if that says little."""
    y, x = np.divmod(np.flatnonzero(_entries(strokes)), strokes.shape[1])
    if len(x) < 30:
        return 0.0
    step = 1 + len(x) // _TILT_POINTS
    points = np.array([x[::step] - x.mean(), y[::step] - y.mean()])
    centred = points - points.mean(1, keepdims=True)
    covariance = centred @ centred.T / points.shape[1]
    spreads = np.sqrt(np.abs((_NORMALS @ covariance * _NORMALS).sum(1)))
    rows = (_NORMALS / max(1.0, spreads.min() / 6)) @ points
    rows -= rows.min()
    size, cells = int(rows.max()) + 1, rows.astype(int)
    cells += size * np.arange(len(rows))[:, None]
    counts = np.bincount(cells.ravel(), minlength=size * len(rows)).reshape(-1, size)
    gathering = (cv2.blur(counts.astype(np.float32), (3, 1)) ** 2).sum(1)
    tilt, across = _TILTS[gathering.argmax()], spreads[gathering.argmax()]
    elongation = np.sqrt(abs(covariance.trace() - across**2)) / (across + 1)
    # A short word's capital or descender looks like a tilt, so it needs a clearer gain.
    gain = gathering.max() / gathering[len(_TILTS) // 2]
    clear = elongation >= shortest and gain > 1.03 + 5 / max(elongation, 0.1) ** 3
    return float(tilt) if clear else 0.0


def _levelling(tilt: float, shape: tuple[int, ...]) -> tuple[np.ndarray, tuple[int, int]]:
    """The map from a level image that holds all of a tilted one, and that image's size."""
    height, width = shape
    turn = np.array([[np.cos(tilt), -np.sin(tilt)], [np.sin(tilt), np.cos(tilt)]])
    corners = np.array([[0, 0], [width, 0], [0, height], [width, height]]) @ turn
    to_image = np.eye(3)
    to_image[:2] = np.c_[turn, turn @ corners.min(0)]
    across, down = np.ceil(np.ptp(corners, axis=0)).astype(int).tolist()
    return to_image, (across, down)


def _own_line(strokes: Mask) -> tuple[Mask, float]:
    """The marks of the busiest line near the middle, and the crossings in its body."""
    rows = len(strokes)
    _, labels, stats, _ = cv2.connectedComponentsWithStats(strokes.view(np.uint8))
    left, top, width, height, area = stats[1:].T
    bottom, right = top + height, left + width
    by_height = np.argsort(height)
    size = height[by_height[area[by_height].cumsum().searchsorted(area.sum() / 2)]]

    crossings = np.einsum("yx->y", _entries(strokes), dtype=np.float32)
    crossings = cv2.GaussianBlur(crossings[None], (0, 1), max(1.0, size / 8))[0]
    peak = int((crossings * np.exp(-2 * (np.arange(rows) / rows - 0.5) ** 2 / 0.5)).argmax())
    thin = np.flatnonzero(np.hstack([True, crossings < 0.6 * crossings[peak], True])) - 1
    body_top, body_bottom = thin[thin < peak].max() + 1, thin[thin > peak].min()

    speck = np.maximum(width, height) < 0.25 * size
    own = (top < body_bottom) & (bottom > body_top) & ~speck
    own = own if own.any() else area == area.max()
    cut_off = (top == 0) | (bottom == rows)
    for _ in range(2):
        high, low = top[own].min(), bottom[own].max()
        own |= ~speck & (np.minimum(bottom, low) - np.maximum(top, high) > 0.6 * height)
    high, low = top[own].min(), bottom[own].max()
    tall = low - high
    # Dots, accents and commas lie close to the line. So does a neighbour, but with much more ink.
    beside = (right > left[own].min() - 0.8 * tall) & (left < right[own].max() + 0.8 * tall)
    near = ~own & beside & (top > high - 1.1 * tall) & (bottom < low + 0.25 * tall) & (area > 1)
    near &= ~cut_off | speck | (tall > 0.5 * rows)
    inside = (top >= high - 0.1 * tall) & (bottom <= low + 0.1 * tall)
    own |= near & (inside | (area[near & ~inside].sum() < 0.15 * area[own].sum() + tall))
    return np.append(False, own).take(np.asarray(labels, np.int32)), float(
        crossings[body_top:body_bottom].mean()
    )
