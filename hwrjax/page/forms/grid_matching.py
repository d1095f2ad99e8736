"""Guess where a form lies from its rules alone, for a copy that was printed in another type."""

from collections.abc import Iterator

import cv2
import numpy as np
from jaxtyping import Float

from hwrjax.page.forms.marks import LEVEL, UPRIGHT, Marks, marks_of, resized
from hwrjax.page.forms.template import Probes, Template, probes_of, rule_ridges
from hwrjax.page.forms.warps import Warp

_BIN = 4
_SCALES = np.geomspace(0.45, 1.35, 180)
_MOST_ASPECT, _LEAST_LIKENESS = 1.2, 0.6
_FEWEST_PROBES = 20

Profile = Float[np.ndarray, " bins"]


def grid_warps(template: Template, grey: Marks) -> Iterator[Warp]:
    """Each way up in which the rules are spaced as the form's, and the next best slip by a row."""
    if np.bincount(template.probes.directions, minlength=2).min() < _FEWEST_PROBES:
        return
    scale = (template.grey.size / grey.size) ** 0.5
    marks = marks_of(resized(grey, scale))
    turn = np.vstack([cv2.getRotationMatrix2D((0, 0), _tilt(marks), 1), [0, 0, 1]])
    corners = np.array([[0, 0], [1, 0], [0, 1], [1, 1]]) * marks.shape[::-1] @ turn[:2, :2].T
    turn[:2, 2] = -corners.min(0)
    size = np.ptp(corners, axis=0).astype(int)
    found = probes_of(rule_ridges(cv2.warpAffine(marks, turn[:2], size.tolist())))
    to_page = np.diag([1 / scale, 1 / scale, 1]) @ np.linalg.inv(turn)
    for _ in range(4):
        (across, x_likeness, xs), (down, y_likeness, ys) = (
            _best_fits(_profile(template.probes, one, template.size), _profile(found, one, size))
            for one in (UPRIGHT, LEVEL)
        )
        is_even = abs(np.log(across / down)) < np.log(_MOST_ASPECT)
        if is_even and min(x_likeness, y_likeness) > _LEAST_LIKENESS:
            for x, y in [*((xs[0], y) for y in ys), *((x, ys[0]) for x in xs[1:])]:
                yield Warp(to_page @ [[across, 0, x], [0, down, y], [0, 0, 1]], template.size)
        points = np.column_stack([found.points[:, 1], size[0] - found.points[:, 0]])
        found = found._replace(points=points, directions=1 - found.directions)
        to_page, size = to_page @ [[0, -1, size[0]], [1, 0, 0], [0, 0, 1]], size[::-1]


def _tilt(marks: Marks) -> float:
    """The commonest direction of straight lines, in degrees from -45 to 45."""
    thin = (resized(marks, 0.5) > 25).astype(np.uint8)
    lines = cv2.HoughLinesP(thin, 1, np.pi / 720, 150, minLineLength=200, maxLineGap=3)
    if lines is None:
        return 0.0
    runs = np.diff(lines.reshape(-1, 2, 2), axis=1)[:, 0] @ [1, 1j]
    return float(np.angle((abs(runs) * np.exp(4j * np.angle(runs))).sum(), deg=True)) / 4


def _profile(probes: Probes, direction: int, size: np.ndarray) -> Profile:
    """How much rule there is at each distance across."""
    places = probes.points[probes.directions == direction, 1 - direction]
    counts = np.bincount((places // _BIN).astype(int), minlength=size[1 - direction] // _BIN + 1)
    return cv2.GaussianBlur(counts.astype(np.float32)[None], (0, 1), 2)[0]


def _best_fits(own: Profile, theirs: Profile) -> tuple[float, float, list[float]]:
    """The best scale, its cosine, and the shifts in pixels that come close to that."""
    best = (0.0, 1.0, np.zeros(1), 0)
    for scale in _SCALES:
        scaled = np.interp(np.arange(len(own) * scale) / scale, np.arange(len(own)), own)
        norm = np.linalg.norm(scaled) * np.linalg.norm(theirs) + 1e-9
        likeness = np.correlate(theirs, scaled, "full") / norm
        if likeness.max() > best[0]:
            best = (likeness.max(), scale, likeness, len(scaled) - 1)
    most, scale, likeness, zero = best
    is_peak = likeness >= cv2.dilate(likeness[None], np.ones((1, 9), np.uint8))[0]
    peaks = sorted(np.flatnonzero(is_peak & (likeness >= 0.9 * most)), key=lambda at: -likeness[at])
    return scale, most, [float(_BIN * (at - zero)) for at in peaks[:3]]
