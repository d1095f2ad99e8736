"""The ruled boxes and tables on a form's image, for a person to choose from."""

from collections.abc import Iterator
from typing import Any

import cv2
import numpy as np
import scipy

from hwrjax.formats.images import Pixels
from hwrjax.forms.template import (
    LEVEL,
    UPRIGHT,
    Marks,
    Mask,
    bar,
    canvas_scale,
    grey_of,
    marks_of,
    resized,
    rule_ridges,
)

Proposal = dict[str, Any]
_SMALLEST_BOX, _LARGEST_TICK, _SHORTEST_LINE, _ABOVE_A_LINE = 14, 60, 120, 55
"""Pixels of the canvas."""
_FEWEST_ROWS, _EVEN, _AROUND_A_REGISTER = 3, 0.2, (-100, -250, 100, 60)


def propose(image: Pixels) -> list[Proposal]:
    """Each has a `box`. A table has its columns' `edges` and perhaps `rows`, and a tick says so."""
    scale = canvas_scale(image)
    marks = marks_of(resized(grey_of(image), scale))
    level, upright = (one > 0 for one in rule_ridges(marks))
    tables = _all_tables(level, upright)
    # Above a register's columns are their headings, and around them is the leaf's margin.
    taken = [
        {"box": np.add(one["box"], np.multiply(_AROUND_A_REGISTER, "rows" not in one))}
        for one in tables
    ]
    boxes = [one for one in _boxes(marks) if not any(_within(one, other) for other in taken)]
    lines = [
        one for one in _lines(level, upright) if not any(_within(one, x) for x in taken + boxes)
    ]
    found = sorted(tables + boxes + lines, key=lambda one: (one["box"][1] // 25, one["box"][0]))
    return [
        one | {k: [round(x / scale) for x in one[k]] for k in ("box", "edges") if k in one}
        for one in found
    ]


def _all_tables(level: Mask, upright: Mask) -> list[Proposal]:
    """Those of each set of rules that hang together, the inner ones first."""
    grids = cv2.morphologyEx((level | upright).view(np.uint8), cv2.MORPH_CLOSE, np.ones((7, 7)))
    pieces, tables = scipy.ndimage.label(grids)[0], list[Proposal]()
    mended = cv2.morphologyEx(upright.view(np.uint8), cv2.MORPH_CLOSE, bar(UPRIGHT, 151))
    windows = enumerate(scipy.ndimage.find_objects(pieces), 1)
    for number, window in sorted(windows, key=lambda one: pieces[one[1]].size):
        own, corner = pieces[window] == number, np.array([window[1].start, window[0].start])
        found = list(_tables(level[window] & own, upright[window] & own, corner))
        if any("rows" in one for one in found):
            tables += found
            continue
        # Writing breaks a register's fine rules into pieces, which only its frame holds.
        framed = _tables(level[window], mended[window] > 0, corner)
        found += [one for one in framed if "rows" not in one and len(one["edges"]) > 4]
        for one in sorted(found, key=lambda one: -len(one["edges"])):
            tables += [one] * (not any(_within(one, x) or _within(x, one) for x in tables))
    return tables


def _crossings(rules: Mask, direction: int, least: float = 0.6) -> list[int]:
    """Where rules run across most of an area."""
    near = cv2.dilate(rules.astype(np.uint8), bar(direction, 1, 15)).mean(1 - direction)
    centred = near + 0.1 * scipy.ndimage.gaussian_filter1d(rules.mean(1 - direction), 3)
    return (scipy.signal.find_peaks(np.pad(centred, 1), least, distance=18)[0] - 1).tolist()


def _tables(level: Mask, upright: Mask, corner: np.ndarray) -> Iterator[Proposal]:
    """Runs of even rows, and tall stretches that are ruled only in columns."""
    ys = _crossings(level, LEVEL, 0.45)
    ys += [len(level)] * (not ys or ys[-1] < len(level) - 200)
    heights, start = np.diff(ys), 0
    while start < len(heights):
        stop = start + 1
        while stop < len(heights) and _is_even(heights[stop], heights[start:stop]):
            stop += 1
        top, bottom, rows = ys[start], ys[stop], stop - start
        edges = np.add(_crossings(upright[top:bottom], UPRIGHT), corner[0]).tolist()
        is_even, is_open = rows >= _FEWEST_ROWS, rows == 1 and bottom - top > 300 and len(edges) > 2
        if is_open:
            # A stroke that closes a register's last record is not its foot.
            ruled = cv2.dilate(upright.view(np.uint8), bar(LEVEL, 31, 21))[
                :, np.subtract(edges, corner[0])
            ]
            bottom += int(np.r_[ruled[bottom:].mean(1) > 0.5, False].argmin())
        if len(edges) > 1 and (is_even or is_open):
            box = [edges[0], top + int(corner[1]), edges[-1], bottom + int(corner[1])]
            yield {"box": box, "edges": edges} | ({"rows": rows} if is_even else {})
        start = stop


def _is_even(height: float, earlier: np.ndarray) -> bool:
    return bool(abs(np.log(height / np.median(earlier))) < _EVEN)


def _boxes(marks: Marks) -> Iterator[Proposal]:
    """Paper that is closed in on four sides. A row of boxes for single letters is one field."""
    contours, nesting = cv2.findContours(
        (marks > 45).view(np.uint8), cv2.RETR_CCOMP, cv2.CHAIN_APPROX_SIMPLE
    )
    found = []
    for contour, (*_, parent) in zip(contours, nesting[0] if contours else [], strict=True):
        x, y, wide, tall = cv2.boundingRect(contour)
        if parent >= 0 and min(wide, tall) >= _SMALLEST_BOX and tall < len(marks) / 2:
            is_small = max(wide, tall) < _LARGEST_TICK and 0.8 < wide / tall < 1.25
            area = cv2.contourArea(cv2.convexHull(contour)) / (wide - 1) / (tall - 1)
            outer = cv2.boundingRect(contours[parent])
            is_ring = is_small and area > 0.72 and min(wide, tall) > 0.8 * max(outer[2:]) > 18
            if area > 0.88 or is_ring:
                found.append([x - 1, y - 1, x + wide + 1, y + tall + 1])
    runs: list[list[list[int]]] = []
    for box in sorted(found):
        if not (run := next((one for one in runs if _goes_on(one[-1], box)), [])):
            runs.append(run)
        run.append(box)
    for run in runs:
        left, top, right, bottom = box = [*run[0][:2], *run[-1][2:]]
        is_tick = right - left < _LARGEST_TICK and 0.7 < (right - left) / (bottom - top) < 1.4
        yield {"box": box} | ({"tick": True} if is_tick else {})


def _goes_on(before: list[int], box: list[int]) -> bool:
    is_letter = all(one[2] - one[0] < 1.3 * (one[3] - one[1]) for one in (before, box))
    return is_letter and abs(box[0] - before[2]) < 12 and abs(box[1] - before[1]) < 6


def _lines(level: Mask, upright: Mask) -> Iterator[Proposal]:
    """The room above each line that is there to be written on."""
    pieces = scipy.ndimage.find_objects(scipy.ndimage.label(level)[0])
    for rows, columns in pieces:
        is_long = _SHORTEST_LINE < columns.stop - columns.start < 0.8 * level.shape[1]
        if is_long and rows.start > _ABOVE_A_LINE and not upright[rows, columns].any():
            bottom = (rows.start + rows.stop) // 2
            yield {"box": [columns.start, bottom - _ABOVE_A_LINE, columns.stop, bottom + 4]}


def _within(one: Proposal, other: Proposal) -> bool:
    low, high = (join(one["box"], other["box"]) for join in (np.maximum, np.minimum))
    shared = (high[2:] - low[:2]).clip(0).prod()
    return bool(shared > 0.5 * np.subtract(one["box"][2:], one["box"][:2]).prod())
