"""Blocks that run another way than their page: notes up the margin, or a slip upside down."""

from collections.abc import Iterator

import cv2
import numpy as np
from jaxtyping import Bool

from hwrjax.line_finder.detector import STRIDE
from hwrjax.line_finder.lines import Line, covered_by
from hwrjax.line_finder.maps import FROM_CELLS, LINE_HEIGHT, Maps, PageView, look_at
from hwrjax.line_finder.tracing import directions, steep_cells, trace_lines

_HEIGHT = LINE_HEIGHT // STRIDE
_MOST_BLOCKS, _FEWEST_CELLS = 12, 60
_FIRM = 0.45
"""What the baseline map must have along a turned line."""
_DOUBTED, _CLEARLY, _SURELY = -0.5, 3.5, 4.5
"""Logits of being upside down: one that earns a second look, and two gains that settle it."""
_SHORTEST, _PROSE = 3, 7
"""In line heights: the least writing in a block, and the least length of a line of prose."""

Area = Bool[np.ndarray, "rows columns"]


def with_turned_blocks(view: PageView, lines: list[Line]) -> tuple[list[Line], list[list[Line]]]:
    """The page's own lines and each block's, in cells. Doubtful writing is turned and seen anew."""
    blocks: list[list[Line]] = []
    taken, as_it_is = np.zeros(view.maps.text.shape, bool), view._replace(back=np.eye(2, 3))
    for area, angle in _doubtful_areas(view.maps):
        if taken[area].mean() > 0.5:
            continue
        window = _window(area, lines if angle == 180 else [])
        turned = _turned(view, window, angle)
        if angle == 180:
            block = _upside_down_block(turned, as_it_is)
        else:
            block = _steep_block(turned, _turned(view, window, angle + 180), area, lines)
        block = [line for line in block if _share_in(taken, line) < 0.5]
        if _writing(block) > _SHORTEST:
            blocks.append(block)
            taken |= covered_by(block, taken.shape)
    around = _grown(taken, _HEIGHT // 2)
    return [line for line in lines if _share_in(around, line) < 0.7], blocks


def _doubtful_areas(maps: Maps) -> Iterator[tuple[Area, float]]:
    """The largest first, each with a turn that sets it level or upright."""
    text, steep = maps.text > 0.5, steep_cells(maps)
    spread = (4 * _HEIGHT + 1, 3)
    doubt = cv2.blur(maps.upside_down * maps.text, spread) - _DOUBTED * cv2.blur(maps.text, spread)
    doubtful = text & (steep | (doubt > 0))
    count, labels = cv2.connectedComponents(_grown(doubtful, _HEIGHT).astype(np.uint8))
    sizes, tensor = np.bincount(labels[doubtful], minlength=count), directions(maps)
    for label in np.argsort(-sizes, kind="stable")[:_MOST_BLOCKS]:
        if sizes[label] < _FEWEST_CELLS:
            return
        area = doubtful & (labels == label)
        _, _, width, height = cv2.boundingRect(area.astype(np.uint8))
        if (area & steep).sum() > _FEWEST_CELLS / 2:
            angle = float(np.angle(tensor[(labels == label) & steep].sum(), deg=True)) / 2
            angle = 90 if abs(angle) > 84 else round(angle)
            yield area & steep, angle
        elif height > 2 * width:
            yield area, 90
        if (area & ~steep).sum() > _FEWEST_CELLS:
            yield area & ~steep, 180


def _window(area: Area, lines: list[Line]) -> tuple[slice, slice]:
    """Around an area and the whole of each line near it, since doubt may fall on only a part."""
    near = _grown(area, 2 * _HEIGHT)
    near |= covered_by([line for line in lines if _share_in(near, line) > 0.3], area.shape)
    left, top, width, height = cv2.boundingRect(near.astype(np.uint8))
    return np.s_[
        max(top - _HEIGHT, 0) : top + height + _HEIGHT,
        max(left - _HEIGHT, 0) : left + width + _HEIGHT,
    ]


def _turned(view: PageView, window: tuple[slice, slice], angle: float) -> PageView:
    """A view that leads back to the cells of the page's."""
    rows, columns = (slice(STRIDE * part.start, STRIDE * part.stop) for part in window)
    turned = look_at(view.pixels[rows, columns], view.finder, angle=angle)
    back = np.linalg.inv(FROM_CELLS)[:2] @ np.vstack([turned.back, (0, 0, 1)])
    back[:, 2] += window[1].start, window[0].start
    return turned._replace(back=back)


def _upside_down_block(turned: PageView, page: PageView) -> list[Line]:
    """The page's own way is the likelier, above all for a single line."""
    gains = list(_gains(turned, page))
    better = [(line, gain) for line, gain in gains if gain > 1]
    if _mean(better) <= _SURELY * (1.6 if len(better) == 1 else 1):
        return []
    # A line that lies between the others goes with them, unless it is clearly worse so.
    hull = cv2.convexHull(np.vstack([line.outline for line, _ in better]).astype("f"))
    return [
        line
        for line, gain in gains
        if gain > -_CLEARLY and cv2.pointPolygonTest(hull, line.outline.mean(0).tolist(), False) > 0
    ]


def _steep_block(one: PageView, other: PageView, area: Area, own: list[Line]) -> list[Line]:
    """Where the page has lines of its own, they may be a column of cells that looks like one."""
    near = _grown(area, _HEIGHT)
    ways = (
        [(line, gain) for line, gain in _gains(*views) if _share_in(near, line) > 0.5]
        for views in ((one, other), (other, one))
    )
    gains = max(ways, key=lambda gains: sum(gain * _writing([line]) for line, gain in gains))
    lines = [line for line, _ in gains]
    is_paragraph = sum(line.length > _PROSE * line.height for line in lines) > 2
    level = covered_by([line for line in own if line.direction[0] > 0.9], area.shape)
    is_vacant = level[area].mean() < 0.4
    return lines if _mean(gains) > (0 if is_paragraph or is_vacant else _CLEARLY) else []


def _gains(view: PageView, opposite: PageView) -> Iterator[tuple[Line, float]]:
    """The view's lines, each with how much more upright it looks than in the opposite view."""
    across, shape = cv2.invertAffineTransform(opposite.back), view.maps.text.shape
    for own in trace_lines(view.maps):
        line = own.moved(view.back)
        doubt = _doubt(view.maps, own)
        gain = _doubt(opposite.maps, line.moved(across)) - doubt - max(doubt, 0) / 2
        if own.direction[0] > 0.9 and view.maps.baseline[_body(own, shape, up=0)].mean() > _FIRM:
            yield line, gain


def _mean(gains: list[tuple[Line, float]]) -> float:
    total = _writing([line for line, _ in gains])
    return sum(gain * _writing([line]) for line, gain in gains) / total if total else 0.0


def _writing(lines: list[Line]) -> float:
    """In line heights. A lone word reads too much alike either way."""
    return sum(max(line.length / line.height - 1.5, 0) for line in lines)


def _grown(area: Area, cells: int) -> Area:
    return cv2.dilate(area.astype(np.uint8), np.ones((2 * cells + 1,) * 2, np.uint8)) > 0


def _doubt(maps: Maps, line: Line) -> float:
    """The mean logit that the text along a line is upside down."""
    body = _body(line, maps.text.shape)
    return float((maps.upside_down[body] * maps.text[body]).sum() / (maps.text[body].sum() + 3))


def _share_in(area: Area, line: Line) -> float:
    return float(area[_body(line, area.shape)].mean())


def _body(line: Line, shape: tuple[int, ...], up: float = 0.3) -> tuple[np.ndarray, np.ndarray]:
    """The cells along the middle of a line's small letters."""
    middle = line.baseline + up * line.ascent * line.direction[::-1] * (1, -1)
    along, knots = np.linspace(0, 1, int(line.length) + 2), np.linspace(0, 1, len(middle))
    columns, rows = (np.rint(np.interp(along, knots, axis)).astype(int) for axis in middle.T)
    return rows.clip(0, shape[0] - 1), columns.clip(0, shape[1] - 1)
