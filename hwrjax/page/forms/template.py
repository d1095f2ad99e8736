"""The form's own image: its rules, its print, and the landmarks by which pages are laid on it."""

from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Float, Int

from hwrjax.io.forms.form import Form
from hwrjax.io.images.page_images import Points
from hwrjax.io.images.pixels import Pixels
from hwrjax.page.forms.marks import (
    LEVEL,
    UPRIGHT,
    Marks,
    Mask,
    bar,
    grey_of,
    grown,
    marks_of,
    resized,
    ridges_of,
    window_of,
)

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
        for field in form.all_fields:
            self.answers[window_of(np.multiply(field.box, self.scale))] = True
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


def rule_ridges(marks: Marks, shortest: int = _SHORTEST_RULE) -> list[Marks]:
    """The level rules and the upright ones, without the faint runs in lines of text."""
    found = []
    for direction in (LEVEL, UPRIGHT):
        ridges = ridges_of(marks, direction, shortest)
        beside = cv2.dilate(cv2.blur(marks, bar(direction, 31).shape[::-1]), bar(direction, 1, 9))
        found.append(ridges * ((ridges > _FAINTEST_RULE) & (ridges > beside // 2)))
    return found


def landmarks_of(grey: Marks, side: int) -> Landmarks:
    """Sought on a copy whose area is about that of a sheet with this long side."""
    scale = min(side * (0.75 / grey.size) ** 0.5, 2)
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
