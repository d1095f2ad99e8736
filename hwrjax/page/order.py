"""Reading order: columns one after another, tables row by row, and notes across the page last."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int

from hwrjax.page.lines import Line

_NUMBER, _PROSE = 2.0, 7.0
"""In line heights: the greatest width of a list's numbers, and the least of a column of prose."""
_SAME_ROW, _ALIGNED, _OVERHANG = 0.5, 0.25, 0.5
"""In line heights too: two tolerances up and down, and how far a line may jut into a gutter."""
_PARAGRAPH = 1.7
"""A step between rows, over the usual step, that starts a new region."""
_GUTTERS_TRIED = 200

Places = Float[np.ndarray, "lines 3"]
"""Left, right and the baseline's level, in line heights, with the page's tilt undone."""
Chosen = Int[np.ndarray, " chosen"]


def in_reading_order(lines: list[Line]) -> list[Line]:
    """The lines of a roughly upright page, each with the number of its region."""
    level = [line for line in lines if line.direction[0] > 0.8]
    regions = [[line] for line in lines if line.direction[0] <= 0.8]
    if level:
        along = np.sum([line.direction * line.length for line in level], axis=0)
        along /= np.linalg.norm(along) * np.median([line.height for line in level])
        down = along[::-1] * (-1, 1)
        places = np.array(
            [[*line.baseline[[0, -1]] @ along, line.baseline.mean(0) @ down] for line in level]
        )
        blocks = _regions(places, np.arange(len(level)))
        regions = [[level[n] for n in block] for block in blocks] + regions
    return [line._replace(region=n) for n, region in enumerate(regions) for line in region]


def _regions(places: Places, everything: Chosen) -> Iterator[list[int]]:
    pending = [everything]
    while pending:
        chosen = pending.pop()
        if parts := _parts_around_gutter(places[chosen]):
            pending += [chosen[part] for part in reversed(parts) if part.any()]
            continue
        rows = [chosen[row] for row in _rows(places[chosen])]
        steps = np.diff([places[row, 2].mean() for row in rows])
        breaks = np.flatnonzero(steps > _PARAGRAPH * np.median(steps if len(steps) else 0)) + 1
        for paragraph in np.split(np.arange(len(rows)), breaks):
            yield [n for row in paragraph for n in rows[row]]


def _parts_around_gutter(places: Places) -> list[Bool[np.ndarray, " lines"]]:
    """What lies above, left of, right of and below the gutter with most writing on both sides."""
    lefts, rights, levels = places.T
    widths, middles = rights - lefts, (lefts + rights) / 2
    most, parts = 0.0, []
    for x in np.linspace(lefts.min(), rights.max(), _GUTTERS_TRIED):
        crossing = (lefts + _OVERHANG < x) & (x < rights - _OVERHANG)
        bands = np.searchsorted(np.sort(levels[crossing]), levels)
        sides = [~crossing & (middles < x), ~crossing & (middles >= x)]
        writing = np.min([np.bincount(bands, widths * side) for side in sides], axis=0)
        if writing.max() > most:
            band = bands == writing.argmax()
            left, right = (side & band for side in sides)
            if _side_by_side(levels[left], levels[right]):
                rest = ~(left | right)
                above = rest & (bands < writing.argmax())
                most, parts = writing.max(), [above, left, right, rest & ~above]
    return [] if not parts or _is_table(places[parts[1]], places[parts[2]]) else parts


def _side_by_side(left: np.ndarray, right: np.ndarray) -> bool:
    return min(left.max(), right.max()) - max(left.min(), right.min()) > _SAME_ROW


def _is_table(*sides: Places) -> bool:
    """Short cells that keep to the rows beside them, unlike a second column or a margin's notes."""
    narrow, other = sorted(sides, key=lambda side: np.median(side[:, 1] - side[:, 0]))
    width = np.median(narrow[:, 1] - narrow[:, 0])
    if not _NUMBER < width < _PROSE:
        return width <= _NUMBER
    aligned = abs(narrow[:, 2, None] - other[:, 2]).min(1) < _ALIGNED
    return aligned.mean() > 0.8 or len(_rows(narrow)) < 0.75 * len(narrow)


def _rows(places: Places) -> list[list[int]]:
    lefts, rights, levels = places.T
    rows: list[list[int]] = []
    for n in np.argsort(levels).tolist():
        row = rows[-1] if rows else []
        overlaps = np.minimum(rights[row], rights[n]) - np.maximum(lefts[row], lefts[n])
        if row and levels[n] - levels[row].mean() < _SAME_ROW and overlaps.max() < 1:
            row.append(n)
        else:
            rows.append([n])
    return [sorted(row, key=lambda n: lefts[n]) for row in rows]
