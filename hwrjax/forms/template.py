"""The form's own image: its rules, its print, and the landmarks by which pages are laid on it."""

from collections.abc import Callable
from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Bool, Float, Int, UInt8

from hwrjax.formats.images import Pixels
from hwrjax.formats.layout import Points
from hwrjax.forms.form import Form
from hwrjax.image.band import shade_of

LANDMARK_SIDE = 1000
_CANVAS_SIDES = (1700, 2800)
_SHORTEST_RULE, _FAINTEST_RULE, _PROBE_STEP = 71, 22, 36
_DOUBLE_RULE, _LONE_RULE = 16, 160
"""Pixels between rules that count as one, and between those that cannot be confused."""
_FEWEST_LANDMARKS = 100


class Landmarks(NamedTuple):
    """SIFT's keypoints, with their directions in degrees."""

    points: Points
    angles: Float[np.ndarray, " points"]
    descriptors: Float[np.ndarray, "points 128"]


class Probes(NamedTuple):
    """Points along the rules, with each rule's direction and its distance from the next."""

    points: Points
    directions: Int[np.ndarray, " points"]
    clearances: Float[np.ndarray, " points"]


class Template:
    """All is measured on the *canvas*, which is the form's image at a size that suits reading.

    Attributes:
        scale: The canvas's pixels to one of the image's.
        rules: The level rules and the upright ones.
        answers: What lies within the form's boxes.
    """

    def __init__(self, form: Form) -> None:
        self.scale = canvas_scale(form.image)
        self.grey = resized(grey_of(form.image), self.scale)
        self.marks, self.size = marks_of(self.grey), np.array(self.grey.shape[::-1])
        self.answers, unruled = np.zeros((2, *self.grey.shape), bool)
        for box in (box for field in form.all_fields for box in field.boxes):
            self.answers[window_of(np.multiply(box, self.scale))] = True
        for table in form.tables:
            unruled[window_of(np.multiply(table.box, self.scale), -12)] |= table.rows is None
        ridges = rule_ridges(self.marks)
        self.rules = [one > 0 for one in ridges]
        # The edges of the sheet pass for rules, but are not joined to any near the answers.
        pieces = cv2.connectedComponents(grown(self.rules[0] | self.rules[1], 5).view(np.uint8))[1]
        x, y, width, height = cv2.boundingRect(self.answers.view(np.uint8))
        is_near = np.isin(pieces, pieces[window_of((x, y, x + width, y + height), 12)])
        ridges = [one * is_near for one in ridges]
        # Where the writing makes the rows, any level rules differ from copy to copy.
        ridges[LEVEL][unruled] = 0
        self.probes = probes_of(ridges)
        found = landmarks_of(self.grey, LANDMARK_SIDE)
        # The writing on a filled copy would only give false matches.
        inner = cv2.erode(self.answers.astype(np.uint8), np.ones((25, 25), np.uint8))
        printed = inner[tuple(found.points.astype(int).T[::-1])] == 0
        kept = printed | (printed.sum() < _FEWEST_LANDMARKS)
        self.landmarks = Landmarks(*(part[kept] for part in found))

    def nearest_rule(self, direction: int, at: float, span: tuple, reach: float) -> float:
        """Where a rule runs along most of a `span` within `reach` of `at`, or else `at`."""
        rules: Mask = self.rules[direction] if direction == LEVEL else self.rules[direction].T
        rows, columns = window_of((span[0], at - reach, span[1], at + reach))
        near = rules[rows, columns]
        if not near.size or near.any(0).mean() < 0.7:
            return at
        distances = abs(np.arange(len(near)) + rows.start - at)[:, None] + np.where(near, 0, 1e6)
        closest = np.median(distances.argmin(0)[near.any(0)])
        own = np.nonzero(near)[0]
        return rows.start + float(own[abs(own - closest) < 8].mean()) + 0.5


def canvas_scale(image: Pixels) -> float:
    """The canvas's pixels to one of the image's."""
    return float(np.clip(max(image.shape), *_CANVAS_SIDES) / max(image.shape))


def sheet_scale(pixels: Pixels, side: int = LANDMARK_SIDE) -> float:
    """What gives a scan of any shape about the area of a sheet with this long side."""
    return side * (0.75 / (pixels.shape[0] * pixels.shape[1])) ** 0.5


Marks = UInt8[np.ndarray, "height width"]
"""0 is paper, and 255 is black."""


def rule_ridges(marks: Marks, shortest: int = _SHORTEST_RULE) -> list[Marks]:
    """The level rules and the upright ones, without the faint runs in lines of text."""
    found = []
    for direction in (LEVEL, UPRIGHT):
        ridges = ridges_of(marks, direction, shortest)
        beside = cv2.dilate(cv2.blur(marks, bar(direction, 31).shape[::-1]), bar(direction, 1, 9))
        found.append(ridges * ((ridges > _FAINTEST_RULE) & (ridges > beside // 2)))
    return found


def landmarks_of(grey: Marks, side: int) -> Landmarks:
    """Sought on a copy at the `sheet_scale` of this side."""
    scale = min(sheet_scale(grey, side), 2)
    marks = marks_of(resized(grey, scale), side // 40)
    marks = cv2.convertScaleAbs(marks, alpha=220 / max(np.percentile(marks[::2, ::2], 99.5), 40))
    sift = cv2.SIFT.create(8 * side, contrastThreshold=0.06)
    keypoints, descriptors = sift.detectAndCompute(marks, None)
    if not keypoints:
        return Landmarks(np.zeros((0, 2)), np.zeros(0), np.zeros((0, 128), np.float32))
    points = np.array([one.pt for one in keypoints]) / scale
    # The Hellinger kernel matches better than the Euclidean one (Arandjelović and Zisserman).
    descriptors = np.sqrt(descriptors / descriptors.sum(1, keepdims=True).clip(1))
    points = points.clip(0, np.subtract(grey.shape[::-1], 1))
    return Landmarks(points, np.array([one.angle for one in keypoints]), descriptors)


def probes_of(ridges: list[Marks]) -> Probes:
    """Points at even steps along the level and the upright ridges."""
    return Probes(*map(np.concatenate, zip(*map(_probes, ridges, (LEVEL, UPRIGHT)), strict=True)))


def _probes(ridges: Marks, direction: int) -> Probes:
    ridges = ridges if direction == LEVEL else ridges.T
    cuts = ridges[:, _PROBE_STEP // 2 :: _PROBE_STEP].astype(np.float32)
    cuts *= 1 + 1e-7 * np.arange(len(cuts), dtype=np.float32)[:, None]
    is_peak = (cuts > 0) & (cuts >= cv2.dilate(cuts, bar(UPRIGHT, _DOUBLE_RULE + 1)))
    cut, across = np.nonzero(is_peak.T)
    gaps = np.where(np.diff(cut) == 0, np.diff(across), _LONE_RULE)
    gaps = np.r_[_LONE_RULE, gaps, _LONE_RULE].clip(_DOUBLE_RULE, _LONE_RULE)
    points = np.column_stack([cut * _PROBE_STEP + _PROBE_STEP // 2, across]).astype(float)
    return Probes(
        points if direction == LEVEL else points[:, ::-1],
        np.full(len(points), direction),
        np.minimum(gaps[:-1], gaps[1:])[: len(points)],
    )


# The marks on a sheet without its paper and lighting, and the printed rules among them.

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


# The map from a form's canvas to a page: a homography after a smooth bend.


_STRETCH, _SAG, _CURL, _RESET = 0.02, 0.012, 0.006, 0.004
"""The usual sizes of a bend's linear, quadratic and local parts, as shares of the sheet's side.
The last is for a printer who has set the columns or the rows a little differently."""
_CURL_KNOTS, RESET_KNOTS = 8, 24
_GRID = 16
Weights = Float[np.ndarray, "2 terms"]


def basis(points: Points, size: np.ndarray, axis: int) -> Float[np.ndarray, "points terms"]:
    """The terms of a bend along x or y, scaled so that their weights are standard normal."""
    shares = points / size
    x, y = (2 * shares - 1).T

    def bumps(values: np.ndarray, count: int, width: float) -> np.ndarray:
        return np.exp(-0.5 * ((values[:, None] * (count - 1) - np.arange(count)) / width) ** 2)

    across, down = (bumps(values, _CURL_KNOTS, 0.8) for values in shares.T)
    terms = [
        _STRETCH * np.column_stack([np.ones_like(x), x, y]),
        _SAG * np.column_stack([x * x, x * y, y * y]),
        _CURL * (across[:, :, None] * down[:, None]).reshape(len(x), _CURL_KNOTS**2),
        _RESET * bumps(shares[:, axis], RESET_KNOTS, 0.6),
    ]
    return np.hstack(terms) * size.max()


def projected(homography: Float[np.ndarray, "3 3"], points: Points) -> Points:
    """Points after a homography."""
    moved = points @ homography[:, :2].T + homography[:, 2]
    return moved[:, :2] / moved[:, 2:]


class Warp(NamedTuple):
    """`size` is the canvas's width and height.

    Attributes:
        seen: For x and for y, the box within which the bend was seen. Beyond it, it grows no more.
        leaves: For a spread, where each leaf begins on the canvas, and its own map to the page.
    """

    homography: Float[np.ndarray, "3 3"]
    size: Float[np.ndarray, " 2"]
    weights: Weights | None = None
    seen: Float[np.ndarray, "2 2 2"] | None = None
    leaves: tuple[tuple[float, Callable[[Points], Points]], ...] = ()

    def __call__(self, points: Points) -> Points:
        """Where points of the canvas lie on the page."""
        placed = projected(self.homography, points + self.bend(points))
        for start, to_page in self.leaves:
            own = points[:, 0] >= start
            placed[own] = to_page(points[own])
        return placed

    def bend(self, points: Points) -> Points:
        """How far each point is moved before the homography."""
        if self.weights is None or self.seen is None:
            return np.zeros_like(points)
        terms = [basis(points.clip(*self.seen[axis]), self.size, axis) for axis in (0, 1)]
        return np.column_stack([terms[axis] @ self.weights[axis] for axis in (0, 1)])

    @property
    def zoom(self) -> float:
        """The page's pixels to one of the canvas's."""
        corners = projected(self.homography, corners_of((0, 0, *self.size)))
        return float((cv2.contourArea(corners.astype(np.float32)) / self.size.prod()) ** 0.5)

    def laid(self, pixels: Pixels, scale: float = 1, margin: int = 0) -> Pixels:
        """The page on the canvas, enlarged by `scale`. Its edges run on where it ends."""
        width, height = np.rint(self.size * scale).astype(int) + 2 * margin
        step = round(_GRID * scale)
        xs, ys = ((np.arange(-1, side // step + 2) + 0.5) * step - 0.5 for side in (width, height))
        knots = (np.stack(np.meshgrid(xs, ys), axis=-1).reshape(-1, 2) - margin) / scale
        grid: np.ndarray = self(knots).reshape(len(ys), len(xs), 2).astype(np.float32)
        # Average first where the page shrinks: interpolation alone would drop thin strokes.
        if (shrink := scale / self.zoom) < 0.75:
            pixels = cv2.resize(pixels, None, fx=shrink, fy=shrink, interpolation=cv2.INTER_AREA)
            grid = (grid + 0.5) * np.float32(shrink) - 0.5
        grid = cv2.resize(grid, None, fx=step, fy=step)[step : step + height, step : step + width]
        return cv2.remap(pixels, grid, None, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REPLICATE)  # type: ignore[call-overload]


def corners_of(box: np.ndarray | tuple) -> Points:
    """Clockwise from the top left."""
    return np.asarray(box, float)[[[0, 1], [2, 1], [2, 3], [0, 3]]]
