"""Reading order: columns one after another, tables row by row, and notes across the page last."""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from hwrjax.line_finder.lines import Line

_NUMBER, _PROSE = 2.0, 7.0
"""In line heights: the greatest width of a list's numbers, and the least of a column of prose."""
_SAME_ROW, _ALIGNED, _OVERHANG = 0.5, 0.25, 0.5
"""In line heights too: two tolerances up and down, and how far a line may jut into a gutter."""
_PARAGRAPH = 1.7
"""A step between rows, over the usual step, that starts a new region."""
_GUTTERS_TRIED, _MOST_SLOPE = 200, 0.2
_NOTE, _FEWEST_LINES = 0.2, 3
"""A turned block with a smaller share of the page's writing, or with fewer lines, is a note."""
_RIGHTWARD = np.array([1.0, 0.0])

Direction = Float[np.ndarray, " 2"]
Places = Float[np.ndarray, "lines 3"]
"""Left, right and the baseline's level, in line heights, with the page's tilt undone."""
Chosen = Int[np.ndarray, " chosen"]


def in_reading_order(
    lines: list[Line], turned: Sequence[list[Line]] = (), along: Direction = _RIGHTWARD
) -> list[Line]:
    """A page's lines, which run roughly `along`, and its turned blocks', with regions numbered."""
    along = along / np.linalg.norm(along)
    level = [line for line in lines if line.direction @ along > 0.8]
    blocks = [*turned, *([line] for line in lines if line.direction @ along <= 0.8)]
    blocks = sorted(filter(None, [level, *blocks]), key=lambda block: -_writing(block))
    # Of the blocks that are no mere notes, one that is upright in the scan says which way is up.
    weighty = [block for block in blocks if _writing(block) >= _NOTE * _writing(blocks[0])]
    main = max(weighty, key=lambda block: round(_direction(block)[0]) == 1, default=[])
    regions = _block_regions(main) if main else []
    for block in blocks:
        if block is not main:
            at = _place_of(block, regions, main)
            regions[at:at] = _block_regions(block)
    return [line._replace(region=n) for n, region in enumerate(regions) for line in region]


def from_the_right(lines: list[Line]) -> list[tuple[int, int]]:
    """For a script that runs so, each line's index and its region, as a mirror would have them."""
    along = _direction(lines)
    mirror = np.eye(2) - 2 * np.outer(along, along)
    mirrored = [line._replace(baseline=line.baseline[::-1] @ mirror) for line in lines]
    indices = {id(line.baseline): at for at, line in enumerate(mirrored)}
    return [(indices[id(x.baseline)], x.region) for x in in_reading_order(mirrored, (), along)]


def _writing(lines: list[Line]) -> float:
    return sum(line.length for line in lines)


def _direction(lines: list[Line]) -> Direction:
    along = np.sum([line.direction * line.length for line in lines], axis=0)
    return along / np.linalg.norm(along)


def _row_direction(lines: list[Line]) -> Direction:
    """Short cells show no tilt of their own, but each lies in line with the next of its row."""
    own = complex(*_direction(lines))
    if np.mean([line.length / line.height for line in lines]) > _NUMBER:
        return _direction(lines)
    middles = np.array([complex(*line.baseline.mean(0)) for line in lines]) / own
    steps = []
    for middle in middles:
        ahead = middles - middle
        if len(ahead := ahead[abs(ahead.imag) < _MOST_SLOPE * ahead.real]):
            steps.append(ahead[ahead.real.argmin()])
    own *= np.exp(1j * np.median(np.angle(steps))) if len(steps) > len(lines) / 3 else 1
    return np.array([own.real, own.imag])


def _block_regions(lines: list[Line]) -> list[list[Line]]:
    along = _row_direction(lines) / np.median([line.height for line in lines])
    down = along[::-1] * (-1, 1)
    places = np.array(
        [[*line.baseline[[0, -1]] @ along, line.baseline.mean(0) @ down] for line in lines]
    )
    return [[lines[n] for n in region] for region in _regions(places, np.arange(len(lines)))]


def _place_of(block: list[Line], regions: list[list[Line]], main: list[Line]) -> int:
    """A note comes last. A larger block comes before the first region that follows it."""
    if len(block) < _FEWEST_LINES or _writing(block) < _NOTE * _writing(main):
        return len(regions)
    x, y = _direction(main)

    def bounds(lines: list[Line]) -> Float[np.ndarray, " 4"]:
        points = np.vstack([line.baseline for line in lines]) @ [[x, -y], [y, x]]
        return np.concatenate([points.min(0), points.max(0)])

    _, top, right, bottom = bounds(block)
    for number, (other_left, other_top, _, other_bottom) in enumerate(map(bounds, regions)):
        if other_top > bottom or (other_left > right and other_bottom > top):
            return number
    return len(regions)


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
