"""A line of writing as a band along its baseline."""

from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Bool, Float

from hwrjax.io.images.page_images import Points


class Line(NamedTuple):
    """A baseline in the direction of writing, and how far the writing reaches from it."""

    baseline: Points
    ascent: float
    descent: float
    region: int = 0

    @property
    def height(self) -> float:
        """From ascenders to descenders."""
        return self.ascent + self.descent

    @property
    def length(self) -> float:
        """From end to end."""
        return float(np.linalg.norm(self.baseline[-1] - self.baseline[0]))

    @property
    def direction(self) -> Float[np.ndarray, " 2"]:
        """A unit vector."""
        return (self.baseline[-1] - self.baseline[0]) / self.length

    @property
    def outline(self) -> Points:
        """The upper edge from start to end, then the lower edge back, with as many points."""
        up = self.direction[::-1] * (1, -1)
        edges = (self.baseline + self.ascent * up, self.baseline[::-1] - self.descent * up)
        return np.concatenate(edges)

    def moved(self, move: Float[np.ndarray, "2 3"]) -> "Line":
        """After a turn, a change of scale and a shift."""
        scale = float(np.linalg.det(move[:, :2])) ** 0.5
        baseline = self.baseline @ move[:, :2].T + move[:, 2]
        return Line(baseline, scale * self.ascent, scale * self.descent, self.region)


def covered_by(lines: list[Line], shape: tuple[int, ...]) -> Bool[np.ndarray, "rows columns"]:
    """What lies within their outlines."""
    covered = np.zeros(shape, np.uint8)
    for line in lines:
        cv2.fillPoly(covered, [line.outline.round().astype(np.int32)], (1,))
    return covered > 0
