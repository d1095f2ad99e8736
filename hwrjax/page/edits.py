"""Lay a person's edits over the lines of a page. `output/review/work.js` does the same."""

from collections.abc import Iterable
from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Float

from hwrjax.io.truth.corrections import Edit
from hwrjax.page.lines import Line


class EditedLine(NamedTuple):
    """A line, with None if nobody has touched it."""

    line: Line
    edit: Edit | None = None


def place_of(line: Line) -> tuple[int, ...]:
    """Equal for a line and for its copy on the review page, which has tenths of a pixel."""
    numbers = np.array([*line.baseline[0], *line.baseline[-1], line.ascent, line.descent])
    return tuple(np.rint(10 * numbers).astype(int).tolist())


def with_edits(lines: Iterable[Line], edits: Iterable[EditedLine]) -> list[EditedLine]:
    """`edits` come newest first. One whose line is not there replaces the lines that it covers."""
    result = [EditedLine(line) for line in lines]
    places = [place_of(one.line) for one in result]
    for one in edits:
        if (place := place_of(one.line)) in places:
            line, newer = result[at := places.index(place)]
            if newer is None or (newer.text is None and one.edit and one.edit.text is not None):
                result[at] = EditedLine(line, one.edit)
            continue
        covered = [at for at, other in enumerate(result) if _overlap(one.line, other.line)]
        if any(result[at].edit for at in covered):
            continue
        first, region = _opening(one.line, [other.line for other in result], covered)
        for at in reversed(covered):
            del result[at], places[at]
        result.insert(first, one._replace(line=one.line._replace(region=region)))
        places.insert(first, place)
    return result


def _opening(line: Line, lines: list[Line], covered: list[int]) -> tuple[int, int]:
    """The place in the reading order, and the region, for a line that is new."""
    if covered:
        return covered[0], lines[covered[0]].region
    if not lines:
        return 0, 0
    steps = np.array([_centre(line) - _centre(other) for other in lines])
    nearest = int(np.linalg.norm(steps, axis=1).argmin())
    along, down = steps[nearest] @ line.direction, -steps[nearest] @ _up(line)
    follows = (along if abs(down) < line.height / 2 else down) > 0
    return nearest + int(follows), lines[nearest].region


def _overlap(first: Line, second: Line) -> bool:
    """Whether the middle of either lies within the other."""
    return any(
        cv2.pointPolygonTest(one.outline.astype(np.float32), _centre(other).tolist(), False) > 0
        for one, other in ((first, second), (second, first))
    )


def _centre(line: Line) -> Float[np.ndarray, " 2"]:
    return line.outline.mean(0)


def _up(line: Line) -> Float[np.ndarray, " 2"]:
    return line.direction[::-1] * (1, -1)
