"""The ruled columns of a table, and the ink that is left once its rules are taken away."""

from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Bool, Float, UInt8

from hwrjax.formats.images import Pixels
from hwrjax.line_finder.detector import STRIDE
from hwrjax.line_finder.maps import LINE_HEIGHT, Maps

_SHORTEST, _THICKEST = 3 * LINE_HEIGHT + 1, LINE_HEIGHT // 2 + 1
"""Pixels."""
_FAINTEST = 10
_GUIDE = 0.6
"""A rule that is fainter than this share of the others only guides the pen."""
_WRITTEN_THROUGH = 0.65
"""So does one that more than this share of the lines beside it run through."""
_FEWEST_RULES = 3
_PROSE, _FOLD_LINES = 7, 8
"""The least length of a line of prose in line heights, and the fewest lines that show a fold."""

Darkness = UInt8[np.ndarray, "height width"]
Columns = Float[np.ndarray, "rules rows"]
"""Each upright rule's column in each row of cells, or NaN where it has ended."""


class Rules(NamedTuple):
    """The rules that part cells, those that only guide the pen, and all other strokes."""

    parting: Columns
    guides: Columns
    ink: Bool[np.ndarray, "height width"]
    has_table: bool = False
    """Whether a parting rule runs amid the writing, unlike a frame or the edges of a book."""

    def in_table(self, row: float, column: float) -> bool:
        """Whether a cell of the maps lies between a table's rules."""
        columns = crossing(self.parting, row, -np.inf, np.inf)
        return (
            self.has_table and len(columns) >= _FEWEST_RULES and columns[0] < column < columns[-1]
        )

    def is_touched(self, row: float, column: float, sides: tuple[int, ...] = (-1, 1)) -> bool:
        """Whether the letters that stand on this row come up to a rule here from these sides."""
        x, y = round((column + 0.5) * STRIDE), round((row + 0.5) * STRIDE)
        band, reach = self.ink[max(y - LINE_HEIGHT // 2, 0) : y + 1], LINE_HEIGHT // 4
        left, right = band[:, max(x - reach, 0) : max(x - 2, 0)], band[:, x + 2 : x + reach]
        return all((left if side < 0 else right).any() for side in sides)


def crossing(rules: Columns, row: float, left: float, right: float) -> Float[np.ndarray, " rules"]:
    """Where rules cross a stretch of a row, from left to right."""
    columns = rules[:, np.clip(round(row), 0, rules.shape[1] - 1)]
    return np.sort(columns[(left < columns) & (columns < right)])


def find_rules(pixels: Pixels, maps: Maps, tilt: float) -> Rules:
    """`tilt` is the lines' direction in degrees."""
    grey = cv2.cvtColor(pixels, cv2.COLOR_RGB2GRAY)
    dark = cv2.morphologyEx(grey, cv2.MORPH_BLACKHAT, np.ones((_THICKEST, _THICKEST), np.uint8))
    thin = cv2.morphologyEx(grey, cv2.MORPH_BLACKHAT, np.ones((1, _THICKEST), np.uint8))
    level = _runs(np.ascontiguousarray(dark.T), -tilt).T
    # A level rule hides from that filter, and would break each upright one that it crosses.
    upright = _runs(np.maximum(thin, np.minimum(level, dark)), tilt)
    written = cv2.resize(maps.text, grey.shape[::-1]) > 0.5
    usual = np.percentile(dark[written], 90) if written.any() else 255
    ink = dark > np.maximum(np.float32(1.6) * np.maximum(upright, level), max(0.4 * usual, 15))
    columns, darkness = _trace(upright, len(maps.text))
    rules = Rules(_fold(ink, maps), columns[:0], ink)
    if not len(columns):
        return rules
    met, through = np.transpose([_meetings(rules, one, maps) for one in columns])
    is_ignored, weights = through > _WRITTEN_THROUGH * met, darkness * (~np.isnan(columns)).sum(1)
    kept_to = (met > 0) & ~is_ignored
    # On squared paper most rules are written through, and the others are spared by chance.
    is_guide = is_ignored | (weights[is_ignored].sum() > weights[kept_to].sum())
    if kept_to.any():
        usual = np.quantile(
            darkness, 0.5, weights=weights * kept_to * met**0.5, method="inverted_cdf"
        )
        is_guide |= darkness < _GUIDE * usual
    folds = rules.parting[: int((kept_to & ~is_guide).sum() < 2)]
    before = np.cumsum((maps.baseline > 0.3).sum(0))
    share = before[np.nanmean(columns[~is_guide], axis=1).astype(int)] / max(before[-1], 1)
    has_table = bool((abs(share - 0.5) < 0.47).any())
    return Rules(np.vstack([columns[~is_guide], folds]), columns[is_guide], ink, has_table)


def _runs(dark: Darkness, tilt: float) -> Darkness:
    """How dark the long upright line through each pixel is at its faintest."""
    wide, found = cv2.dilate(dark, np.ones((1, 3), np.uint8)), np.zeros_like(dark)
    for angle in {0, *(round(tilt) + step for step in (-2, 0, 2))}:
        shift = round(np.tan(np.radians(angle)) * _SHORTEST / 2)
        columns = np.rint(np.linspace(shift, -shift, _SHORTEST)).astype(int) + abs(shift)
        kernel = np.eye(2 * abs(shift) + 1, dtype=np.uint8)[columns]
        found = np.maximum(found, cv2.morphologyEx(wide, cv2.MORPH_OPEN, kernel, borderValue=(0,)))
    return found


def _trace(upright: Darkness, rows: int) -> tuple[Columns, Float[np.ndarray, " rules"]]:
    """The rules, and how dark each is."""
    # Dense writing gives faint runs of its own, which must not merge with a rule beside it.
    beside = cv2.dilate(upright, np.ones((1, _THICKEST), np.uint8)) // 2
    is_rule = (upright > _FAINTEST) & (upright > beside)
    count, labels = cv2.connectedComponents(is_rule.astype(np.uint8))
    ys, xs = np.nonzero(labels)
    cells, darkness = (labels[ys, xs].astype(int) - 1, ys // STRIDE), upright[ys, xs].astype("f")
    sums, counts, darkest = np.zeros((3, count - 1, rows), "f")
    np.maximum.at(darkest, cells, darkness)
    is_core = (darkness > 0.8 * darkest[cells]).astype("f")
    np.add.at(sums, cells, is_core * xs.astype("f"))
    np.add.at(counts, cells, is_core)
    columns = np.where(counts > 0, sums / counts.clip(1) / STRIDE - 0.5, np.nan)
    return columns, darkest.sum(1) / (darkest > 0).sum(1)


def _fold(ink: Bool[np.ndarray, "height width"], maps: Maps) -> Columns:
    """Where line after line of prose leaves a gap, as between two pages that nearly touch."""
    prose = _PROSE * LINE_HEIGHT // STRIDE
    level = cv2.dilate(maps.baseline, np.ones((3, 1)))
    left, right = (
        cv2.blur(level, (prose, 1), anchor=(at, 0), borderType=0) for at in (prose - 1, 0)
    )
    both = np.minimum(left, right) * cv2.blur(maps.baseline, (prose, 1))
    is_met = (np.minimum(left, right) > 0.45) & (both >= cv2.dilate(both, np.ones((7, 1))))
    body = np.ones((LINE_HEIGHT // 3, LINE_HEIGHT // 4), np.uint8)
    inked = cv2.dilate(ink.astype(np.uint8), body, anchor=(LINE_HEIGHT // 8, len(body) - 1))
    inked = cv2.resize(inked, maps.text.shape[::-1], interpolation=cv2.INTER_NEAREST_EXACT)
    clear, met = (is_met & (inked == 0)).sum(0), is_met.sum(0)
    # Faint writing leaves such gaps everywhere.
    is_fold = (clear >= _FOLD_LINES) & (clear > 0.8 * met) & (clear.sum() < 0.5 * met.sum())
    column = np.argmax(np.convolve(clear * is_fold, (1, 2, 1), "same"))
    return np.full((int(is_fold.any()), len(inked)), float(column))


def _meetings(rules: Rules, rule: Float[np.ndarray, " rows"], maps: Maps) -> tuple[int, int]:
    """How many lines have writing on both sides of a rule, and how many run through it."""
    rows, reach = np.flatnonzero(~np.isnan(rule)), np.arange(2, 3 * LINE_HEIGHT // STRIDE)

    def around(cells: np.ndarray, offsets: np.ndarray) -> Float[np.ndarray, " rows"]:
        columns = np.rint(rule[rows, None] + offsets).astype(int).clip(0, cells.shape[1] - 1)
        return cells[rows[:, None], columns].max(1)

    both = np.minimum(around(maps.baseline, reach), around(maps.baseline, -reach))
    is_met = (both > 0.3) & (both >= cv2.dilate(both[:, None], np.ones((7, 1)))[:, 0])
    unbroken = rows[is_met & (around(maps.end, np.arange(-1, 2)) < 0.15)]
    return int(is_met.sum()), sum(rules.is_touched(row, rule[row]) for row in unbroken)
