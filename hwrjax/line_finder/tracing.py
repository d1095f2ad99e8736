"""From the maps to lines: follow the ridges of the baseline map, and join the fragments."""

from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Bool, Complex, Int

from hwrjax.line_finder.detector import STRIDE
from hwrjax.line_finder.lines import Line, covered_by
from hwrjax.line_finder.maps import LINE_HEIGHT, Maps
from hwrjax.line_finder.rules import Rules, crossing

_RIDGE, _SURE_RIDGE, _END, _TEXT = 0.22, 0.4, 0.1, 0.5
"""Thresholds on the maps."""
_SHORT = 0.15
"""What a short ridge must have on top. Holes, blots and stamps give short ones."""
_NEAR, _FAR, _OFF_LINE = 2.0, 4.0, 0.3
"""In line heights: gaps that may be bridged, and the step up or down across one."""
_IN_CELL = 1.0
"""A gap that is bridged within a ruled cell, even where the cells above have one too."""
_KNOT_SPACING, _SMOOTHING, _OVERHANG = 1.5, 1.5, 0.15
"""In line heights too."""


class _Ridge(NamedTuple):
    """The cells on a crest, from left to right."""

    rows: Int[np.ndarray, " cells"]
    columns: Int[np.ndarray, " cells"]


def trace_lines(maps: Maps, rules: Rules | None = None) -> list[Line]:
    """The lines of an upright page in no order, measured in cells."""
    steep = steep_cells(maps)
    ridges = [one for one in _ridges(maps) if steep[one].mean() < 0.5 or _is_cell(one, maps, rules)]
    if rules:
        ridges = [piece for ridge in ridges for piece in _cut_at_rules(ridge, rules)]
    # Scraps that happen to line up would pass for a column's edge, so the sure joins come first.
    ridges = _joined(_joined(ridges, maps, rules, only_sure=True), maps, rules, only_sure=False)
    lines = [_line_along(ridge, maps, rules) for ridge in ridges if _is_writing(ridge, maps)]
    lines += lone_marks(lines, maps, rules) if rules else []
    return lines + _unclaimed(maps, lines)


def directions(maps: Maps) -> Complex[np.ndarray, "rows columns"]:
    """The text map's structure tensor. Its angle is twice that of the lines."""
    smooth = cv2.GaussianBlur(maps.text, (0, 0), 1)
    return (cv2.Scharr(smooth, -1, 0, 1) - 1j * cv2.Scharr(smooth, -1, 1, 0)) ** 2


def steep_cells(maps: Maps) -> Bool[np.ndarray, "rows columns"]:
    """Where writing runs across the page, on which the head marks only scraps."""
    tensor = directions(maps)
    level, slanted, strength = (
        cv2.GaussianBlur(part.astype("f"), (0, 0), 8)
        for part in (tensor.real, tensor.imag, abs(tensor))
    )
    coherent = np.hypot(level, slanted)
    return (coherent > 0.3 * strength) & (level < 0.7 * coherent)


def _ridges(maps: Maps) -> list[_Ridge]:
    """A crest is cut where the end map peaks, since the cells of a table may touch."""
    level = cv2.blur(maps.baseline, (3, 1))
    crest = (level > _RIDGE) & (level >= cv2.dilate(level, np.ones((5, 1))))
    end = cv2.dilate(maps.end, np.ones((3, 1)))
    crest &= (end < _END) | (end < cv2.dilate(end, np.ones((1, 7))))
    count, labels = cv2.connectedComponents(crest.astype(np.uint8))
    columns, rows = np.nonzero(labels.T)
    owners = labels[rows, columns]
    order = np.argsort(owners, kind="stable")
    groups = np.split(order, np.searchsorted(owners[order], np.arange(2, count)))
    return [_Ridge(rows[group], columns[group]) for group in groups if len(group) > 1]


def _is_cell(ridge: _Ridge, maps: Maps, rules: Rules | None) -> bool:
    """To the detector, a column of short cells looks like a line that runs down the page."""
    in_table = rules is not None and rules.in_table(ridge.rows[0], ridge.columns.mean())
    is_word = np.ptp(ridge.columns) > 1.3 * np.median(maps.ascent[ridge] + maps.descent[ridge])
    return (in_table or is_word) and maps.baseline[ridge].mean() > _SURE_RIDGE


def _runs_over(rules: Rules, row: float, rule: float, left: float, right: float) -> bool:
    """Whether writing between these columns spills a little over a rule, and so is one line."""
    is_little = min(rule - left, right - rule) * STRIDE < _FAR * LINE_HEIGHT
    return is_little and rules.is_touched(row, rule)


def _cut_at_rules(ridge: _Ridge, rules: Rules) -> list[_Ridge]:
    rows, columns = ridge
    crossed = crossing(rules.parting, float(np.median(rows)), columns[0], columns[-1])
    ends = columns[0], columns[-1]
    edges = [x for x in crossed if not _runs_over(rules, np.interp(x, columns, rows), x, *ends)]
    pieces = np.split(np.array(ridge), np.searchsorted(columns, edges), axis=1)
    return [_Ridge(*piece) for piece in pieces if piece.shape[1] > 1]


def _joined(
    ridges: list[_Ridge], maps: Maps, rules: Rules | None, *, only_sure: bool
) -> list[_Ridge]:
    """Chain each fragment to the nearest that carries it on."""
    if not ridges:
        return []
    lefts, rights = (np.array([ridge.columns[end] for ridge in ridges]) for end in (0, -1))
    starts = np.array([ridge.rows[:6].mean() for ridge in ridges])
    stops = np.array([ridge.rows[-6:].mean() for ridge in ridges])
    heights = np.array([np.median(maps.ascent[ridge] + maps.descent[ridge]) for ridge in ridges])

    def spanning(a: int, b: int) -> Bool[np.ndarray, " ridges"]:
        return (lefts < rights[a] - heights[a]) & (rights > lefts[b] + heights[a])

    def is_gutter(a: int, b: int, by_chance: int = 1) -> bool:
        """Whether many lines nearby start where `b` does or stop where `a` does."""
        near = abs(starts - starts[b]) / heights[b]
        near = (near > 0.5) & (near < 8) & (rights - lefts > 0.5 * heights)
        edges = (abs(lefts - lefts[b]), abs(rights - rights[a]))
        aligned = max((near & (edge < 0.4 * heights[b])).sum() for edge in edges)
        return aligned > max(by_chance, (near & spanning(a, b)).sum() / 2)

    def is_spanned(a: int, b: int) -> bool:
        """Whether the lines on both sides run across this gap, as within a paragraph."""
        levels = [np.interp(rights[a], *ridges[n][::-1]) for n in np.flatnonzero(spanning(a, b))]
        offsets = (np.array(levels) - stops[a]) / heights[a]
        return all(((side > 0) & (side < 3)).any() for side in (offsets, -offsets))

    links = []
    for a in range(len(ridges)):
        height = np.maximum(heights, heights[a])
        gaps, steps = (lefts - rights[a]) / height, abs(starts - stops[a]) / height
        ahead = (gaps > -1) & (gaps < _FAR) & (lefts > lefts[a]) & (rights > rights[a])
        for b in np.flatnonzero(
            ahead & (steps < _OFF_LINE * (1 if only_sure else 1.5) + 0.05 * gaps)
        ).tolist():
            low, high = sorted((round(stops[a]), round(starts[b])))
            left, right = sorted((rights[a], lefts[b]))
            end = maps.end[max(low - 1, 0) : high + 2, max(left - 1, 0) : right + 2].max()
            middles = (lefts[a] + rights[a]) / 2, (lefts[b] + rights[b]) / 2
            inner = max(middles[0], left - height[b] / 2), min(middles[1], right + height[b] / 2)
            if rules and len(edges := crossing(rules.parting, stops[a], *inner)):
                linked = end < _END and all(
                    _runs_over(rules, stops[a], x, lefts[a], rights[b]) for x in edges
                )
            elif only_sure:
                linked = gaps[b] < _NEAR and end < _END
            elif rules and gaps[b] < _IN_CELL and rules.in_table(stops[a], left):
                is_guided = len(crossing(rules.guides, stops[a], *inner)) > 0
                is_unbroken = rules.is_touched(stops[a], (left + right) / 2)
                linked = is_guided or is_unbroken or not is_gutter(a, b, by_chance=4)
            elif is_gutter(a, b):
                linked = end < _RIDGE and is_spanned(a, b)
            else:
                linked = gaps[b] < _NEAR or is_spanned(a, b)
            if linked:
                links.append((abs(gaps[b]) + 3 * steps[b], a, b))
    following: dict[int, int] = {}
    followers = set()
    for _, a, b in sorted(links):
        if a not in following and b not in followers:
            following[a] = b
            followers.add(b)
    chains = [[first] for first in range(len(ridges)) if first not in followers]
    for chain in chains:
        while chain[-1] in following:
            chain.append(following[chain[-1]])
    return [_Ridge(*np.hstack([ridges[n] for n in chain])) for chain in chains]


def _is_writing(ridge: _Ridge, maps: Maps) -> bool:
    """Both networks have a say: a faint ridge counts only under what the detector calls text."""
    rows, columns = ridge
    body = np.maximum(rows - np.rint(0.3 * maps.ascent[ridge]).astype(int), 0)
    strength, text = maps.baseline[ridge].mean(), maps.text[body, columns].mean()
    width = np.ptp(columns) / np.median(maps.ascent[ridge] + maps.descent[ridge])
    return width > 0.25 and strength + 0.3 * (text - 0.5) > _SURE_RIDGE + _SHORT / max(width, 1)


def _line_along(ridge: _Ridge, maps: Maps, rules: Rules | None) -> Line:
    """A local linear fit, which follows a bend but no single letter."""
    rows, columns = ridge
    ascent, descent = float(np.median(maps.ascent[ridge])), float(np.median(maps.descent[ridge]))
    height = ascent + descent
    around = np.clip(rows + np.array([[-1], [0], [1]]), 0, len(maps.baseline) - 1)
    crest = np.average(around, axis=0, weights=maps.baseline[around, columns] ** 2)

    def beyond(end: int, side: int) -> float:
        """A long line gets room for a full stop, unless another line follows close by."""
        ahead = columns[end] + side * np.arange(0.4 * height, height).astype(int)
        is_free = (maps.baseline[rows[end]].take(ahead, mode="clip") < _RIDGE).all()
        is_long = np.ptp(columns) > _FAR * height
        reach = columns[end] + side * (
            0.5 + _OVERHANG * height * (2.5 if is_free and is_long else 1)
        )
        # A rule that is left in the strip would be read as a 1.
        inner = columns[end] - side * min(height / 3, np.ptp(columns) / 3)
        for x in crossing(rules.parting, rows[end], *sorted((inner, reach))) if rules else ():
            if rules and not rules.is_touched(rows[end], x, (side,)):
                return x - side * 0.5
        return reach

    left, right = beyond(int(columns.argmin()), -1), beyond(int(columns.argmax()), 1)
    knots = np.linspace(left, right, 2 + int((right - left) / (_KNOT_SPACING * height)))
    offsets = (columns - knots[:, None]) / height
    weights = np.exp(-0.5 * (offsets / _SMOOTHING) ** 2) * maps.baseline[ridge]
    weights /= weights.sum(1, keepdims=True)
    centre, level = (weights * offsets).sum(1), weights @ crest
    spread = offsets - centre[:, None]
    # The constant keeps a short word level.
    slope = (weights * spread) @ crest / ((weights * spread**2).sum(1) + 0.1)
    return Line(np.column_stack([knots, level - slope * centre]), ascent, descent)


def _unclaimed(maps: Maps, lines: list[Line]) -> list[Line]:
    """Text that the detector alone finds, such as a note written up the margin."""
    claimed = covered_by(lines, maps.text.shape)
    count, labels, boxes, _ = cv2.connectedComponentsWithStats((maps.text > _TEXT).astype(np.uint8))
    areas = boxes[:, cv2.CC_STAT_AREA]
    shared, sure = (np.bincount(labels.ravel(), x.ravel(), count) for x in (claimed, maps.text))
    found = []
    for label in np.flatnonzero((shared < 0.25 * areas) & (sure > 0.8 * areas) & (areas > 12)):
        cells = np.argwhere(labels == label)[:, ::-1]
        corners = cv2.boxPoints(cv2.minAreaRect(cells.astype(np.float32)))
        across, along = sorted(np.diff(corners[:3], axis=0), key=np.linalg.norm)
        thickness, length = np.linalg.norm([across, along], axis=1) + 1
        if length > 2.5 * thickness:
            along = along / (length - 1) * (1 if along @ (1, -0.2) > 0 else -1)
            # The detector marks only the middle of a line.
            foot = corners.mean(0) + 0.4 * thickness * along[::-1] * (-1, 1)
            ends = foot + np.outer((-0.5, 0.5), along) * (length + thickness)
            found.append(Line(ends, 1.45 * thickness, 0.6 * thickness))
    return found


# Single characters in a table's cells, which are too short to give a baseline.


_LEAST, _TALLEST, _WIDEST = 0.25, 1.3, 2.5
"""In line heights."""
_MARGIN, _IN_LINE = 0.25, 0.4
"""In line heights too: the paper around a mark, and how far it may stray from a row or a column."""
_NOTICED = 0.2
"""What the text map or the baseline map must have at a mark. Holes and stains have less."""


def lone_marks(lines: list[Line], maps: Maps, rules: Rules) -> list[Line]:
    """Ink of a character's size that no line holds, in a ruled table or in a row and a column."""
    if not lines:
        return []
    ascent, descent = np.median([(line.ascent, line.descent) for line in lines], axis=0)
    height = ascent + descent
    # The strokes of one character, or the digits of one number, count as one mark.
    near = np.ones((3, round(0.3 * height * STRIDE) | 1), np.uint8)
    ink = cv2.morphologyEx(rules.ink.astype(np.uint8), cv2.MORPH_CLOSE, near)
    boxes = cv2.connectedComponentsWithStats(ink)[2][1:, :4] / STRIDE
    boxes = boxes[(boxes[:, 3] > _LEAST * height) & (boxes[:, 3] < _TALLEST * height)]
    claimed, noticed = covered_by(lines, maps.text.shape), np.maximum(maps.text, maps.baseline)
    marks, every_rule = [], np.vstack([rules.parting, rules.guides])
    for left, top, wide, tall in boxes[boxes[:, 2] < _WIDEST * height]:
        cells = np.s_[int(top) : int(top + tall) + 1, int(left) : int(left + wide) + 1]
        on_rule = len(crossing(every_rule, top + tall / 2, left - 2, left + wide + 1)) > 0
        if not on_rule and claimed[cells].mean() < 0.45 and noticed[cells].max() > _NOTICED:
            ends = left - 0.5 + np.array([-_MARGIN * height, wide + _MARGIN * height])
            baseline = np.column_stack([ends, np.full(2, top + tall - 0.5)])
            marks.append(Line(baseline, max(ascent, tall + 0.1 * height), descent))
    everything = lines + marks
    middles = np.array([line.baseline.mean(0) for line in everything])
    is_short = np.array([line.length < _WIDEST * height for line in everything])

    def is_in_table(mark: Line) -> bool:
        x, y = middle = mark.baseline.mean(0)
        in_column, in_row = (abs(middles - middle) < (2 * _IN_LINE * height, _IN_LINE * height)).T
        is_listed = (in_column & is_short)[: len(lines)].sum() >= 2 and in_row.sum() > 1
        is_in_grid = min((in_column & is_short).sum(), (in_row & is_short).sum()) > 2
        return is_listed or is_in_grid or rules.in_table(y - 1, x)

    return list(filter(is_in_table, marks))
