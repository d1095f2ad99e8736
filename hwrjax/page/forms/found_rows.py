"""The rows of a table that has none printed: find its lines, and gather them into records."""

from itertools import pairwise

import cv2
import numpy as np

from hwrjax.io.forms.form import Place, Table
from hwrjax.io.images.pixels import Pixels
from hwrjax.page.finder import find_lines
from hwrjax.page.forms.cells import CutCell
from hwrjax.page.forms.column_lines import in_columns
from hwrjax.page.forms.marks import Mask, window_of
from hwrjax.page.forms.warps import Warp, corners_of
from hwrjax.page.line_finders import LineFinder
from hwrjax.page.lines import Line
from hwrjax.page.strips import cut_strip

_MARGIN, _MOST_ZOOM = 40, 2
_SAME_LEVEL = 0.4
"""In heights of a line."""


def found_rows(
    table: Table,
    scale: float,
    strokes: Mask,
    pixels: Pixels,
    warp: Warp,
    finder: LineFinder,
    name: str,
) -> list[list[CutCell]]:
    """Each record's cells, on the canvas and with no table and no row yet.

    Args:
        scale: The canvas's pixels to one of the form's image's.
        strokes: The page's writing on the canvas.
    """
    zoom = float(np.clip(warp.zoom, 1, _MOST_ZOOM))
    laid, boxes = warp.laid(pixels, zoom), np.array([one.box for one in table.columns]) * scale
    rows, columns = window_of(np.multiply(table.box, scale * zoom), _MARGIN * zoom)
    to_canvas = np.array([[1, 0, columns.start], [0, 1, rows.start]]) / zoom
    found = find_lines(np.ascontiguousarray(laid[rows, columns]), finder, name)
    lines = in_columns([line.moved(to_canvas) for line in found], boxes, strokes)
    lines = [[] if column.tick else own for column, own in zip(table.columns, lines, strict=True)]
    if not any(lines):
        return []
    height = float(np.median([line.height for own in lines for line in own]))
    levels = _levels(lines, height)
    leading = [own for column, own in zip(table.columns, levels, strict=True) if column.starts_row]
    edges = _row_edges(np.concatenate(leading or levels), np.concatenate(levels), height)
    records = []
    for top, bottom in pairwise(edges):
        own = [
            [line for line, level in zip(*column, strict=True) if top <= level < bottom]
            for column in zip(lines, levels, strict=True)
        ]
        outlines = np.vstack([line.outline for cell in own for line in cell])
        cells = []
        for column, box, cell in zip(table.columns, boxes, own, strict=True):
            points = np.vstack([line.outline for line in cell]) if cell else outlines
            xs = np.r_[box[::2], points[:, 0] if cell else []]
            around = xs.min(), points[:, 1].min(), xs.max(), points[:, 1].max()
            strips = tuple(cut_strip(laid, one.moved(np.eye(2, 3) * zoom)).pixels for one in cell)
            ticked = _ticked(strokes[window_of(around, -4)], height) if column.tick else None
            place = Place(None, None, column.name)
            cells.append(CutCell(place, column, corners_of(around), strips, ticked))
        records.append(cells)
    return records


def _levels(lines: list[list[Line]], height: float) -> list[np.ndarray]:
    """How far down each line stands, once the slope that the long ones share is taken out."""
    runs = [one.baseline[-1] - one.baseline[0] for own in lines for one in own]
    slopes = [down / across for across, down in runs if across > 6 * height]
    slope = np.median(slopes) if len(slopes) > 2 else 0
    middles = [np.reshape([one.baseline.mean(0) for one in own], (-1, 2)) for own in lines]
    return [own @ [-slope, 1] for own in middles]


def _row_edges(starts: np.ndarray, levels: np.ndarray, height: float) -> list[float]:
    """What stands above the first start goes on from the page before, and is a row too."""
    starts = np.sort(starts)
    starts = starts[np.diff(starts, prepend=-np.inf) > _SAME_LEVEL * height]
    edges = [*(starts - _SAME_LEVEL * height), np.inf]
    return [-np.inf] * bool(levels.min() < edges[0]) + edges


def _ticked(strokes: Mask, height: float) -> float:
    if not strokes.any():
        return 0.01
    sides = cv2.connectedComponentsWithStats(strokes.astype(np.uint8))[2][1:, 2:4]
    return float(np.clip(sides.min(1).max() / (0.5 * height), 0.01, 0.99))
