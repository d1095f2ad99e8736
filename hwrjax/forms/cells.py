"""A cell's own writing as pictures that any reader takes."""

from itertools import pairwise
from typing import NamedTuple

import cv2
import numpy as np
import scipy
from jaxtyping import Float, Int

from hwrjax.formats.images import Picture, Pixels
from hwrjax.formats.layout import Points
from hwrjax.forms.form import Field, Place
from hwrjax.forms.template import Marks, Mask, corners_of, grown, window_of
from hwrjax.forms.writing import Writing

_LEAST_MARK, _EDGE, _REACH = 0.2, 0.17, 0.4
"""In heights of a line: what is more than a speck, the zone of mere scraps, and half a gap."""
_FIRM, _CLEAR_INK = 190, 60
_ROUGH_MARGINS = np.array([-0.2, -0.05, 0.2, 0.25])
"""In heights of the box. Tails reach further than ascenders."""

TALLEST_LINE = 70
"""Pixels. A taller box says nothing of the size of its writing."""
_TALLEST_SINGLE_LINE = 1.3 * TALLEST_LINE


class CutCell(NamedTuple):
    """A box of one page, before it is read.

    Attributes:
        corners: Of the box and its writing on the page, clockwise from its top left.
        lines: Its lines of writing, from the top. An empty cell has none.
        ticked: For a tick, how likely it is to be there.
        is_seen: False if the page's picture ends before it.
        other_crops: Rougher pictures of a single line, from `rough_crops`.
    """

    place: Place
    field: Field
    corners: Points
    lines: tuple[Pixels, ...] = ()
    ticked: float | None = None
    is_seen: bool = True
    other_crops: tuple[Pixels, ...] = ()


def line_picture(pixels: Pixels) -> Picture:
    """Its outline tells a reader that it is level and upright, and no page."""
    return Picture(pixels, outline=corners_of((0, 0, *pixels.shape[1::-1])))


def end_to_end(lines: tuple[Pixels, ...]) -> Pixels:
    """Several lines as one, each with the middle of its ink at the same height."""
    if len(lines) == 1:
        return lines[0]
    shades = [np.atleast_3d(line).min(2).astype(float) for line in lines]
    inked = [(np.median(shade) - shade).clip(0).sum(1) + 1e-6 for shade in shades]
    middles = [round(np.average(np.arange(len(rows)), weights=rows)) for rows in inked]
    above = max(middles)
    below = max(len(line) - middle for line, middle in zip(lines, middles, strict=True))
    paper, parts = np.median(lines[0], axis=(0, 1)), []
    for line, middle in zip(lines, middles, strict=True):
        part = np.full((above + below, line.shape[1] + len(line) // 4, *line.shape[2:]), paper)
        part[above - middle : above - middle + len(line), : line.shape[1]] = line
        parts.append(part.astype(np.uint8))
    return np.hstack(parts)


Owners = Int[np.ndarray, "height width"]
"""Each stroke's box, counted from 1. Paper has 0, and a stroke outside all boxes has -1."""


def written_in(
    writing: Writing,
    owners: Owners,
    number: int,
    window: tuple[slice, slice] | None,
    box: np.ndarray,
) -> tuple[np.ndarray, tuple[Pixels, ...]]:
    """The box around a cell and its strokes, which lie in `window`, and a picture of each line."""
    if window is None:
        return box, ()
    height = min(box[3] - box[1], TALLEST_LINE)
    rows, columns = window
    view = window_of(_around(box, (columns.start, rows.start, columns.stop, rows.stop)), height / 2)
    corner = np.tile([view[1].start, view[0].start], 2)
    marks = writing.marks[view]
    mine = _without_specks(owners[view] == number, marks, box - corner, writing.firm)
    if not mine.any():
        return box, ()
    left, top, wide, tall = cv2.boundingRect(mine.astype(np.uint8))
    lines = _lines_of(mine) if box[3] - box[1] > _TALLEST_SINGLE_LINE else [mine]
    pictures = (_picture(marks, one, writing.strokes[view] & ~one, height) for one in lines)
    return _around(box, np.add(corner, (left, top, left + wide, top + tall))), tuple(pictures)


Boxes = Float[np.ndarray, "boxes 4"]


def rough_crops(
    writing: Writing, owners: Owners, number: int, boxes: Boxes, around: np.ndarray
) -> tuple[Pixels, ...]:
    """All the ink in a cell's row, without the rules and with them. A tall box has none.

    They keep what the clean picture may have lost: a stroke that lay along a rule, a faint one,
    or one that was given to the row above or below.
    """
    left, top, right, bottom = boxes[number - 1]
    if (height := bottom - top) > _TALLEST_SINGLE_LINE:
        return ()
    view = window_of(_around(around, boxes[number - 1] + height * _ROUGH_MARGINS))
    near = owners[view]
    in_column = 1 + np.flatnonzero(abs(boxes[:, ::2] - (left, right)).max(1) < 1)
    beside = (near != 0) & ~np.isin(near, in_column)
    middle = abs(np.arange(len(near)) + view[0].start - (top + bottom) / 2) < 0.15 * height
    inked = np.flatnonzero(((near == number) | ((near > 0) & ~beside & middle[:, None])).any(0))
    columns = window_of((inked[0], 0, inked[-1], 0), _ROUGH_MARGINS[2] * height)[1]
    marks, kept = writing.marks[view], ~grown(beside, 2)
    clear = _on_paper(marks * kept, marks[near == number])
    return clear[:, columns], 255 - (writing.ruled[view] * kept)[:, columns]


def _around(*boxes: np.ndarray | tuple) -> np.ndarray:
    return np.r_[np.min(boxes, axis=0)[:2], np.max(boxes, axis=0)[2:]]


def _without_specks(own: Mask, marks: Marks, box: np.ndarray, firm: float) -> Mask:
    """What stands near a real stroke. Smudges and scraps along the box's edges are none."""
    height = min(box[3] - box[1], TALLEST_LINE)
    # A faint stroke may be broken.
    count, pieces, stats, _ = cv2.connectedComponentsWithStats(grown(own, 1).astype(np.uint8))
    left, top, wide, tall = stats.T[:4] + np.array([[1], [1], [-2], [-2]])
    darkest = np.zeros(count, np.uint8)
    np.maximum.at(darkest, pieces[own], marks[own])
    is_real = (tall > _LEAST_MARK * height) | (wide > 2 * _LEAST_MARK * height)
    is_real &= darkest > min(0.55 * firm, _CLEAR_INK)
    is_real &= (top + tall > box[1] + 1.5 * _EDGE * height) & (top < box[3] - _EDGE * height)
    is_real &= (left + wide > box[0] + _EDGE * height) & (left < box[2] - _EDGE * height)
    if not is_real[1:].any():
        return np.zeros_like(own)
    is_real[0] = False
    high, low = top[is_real].min(), (top + tall)[is_real].max()
    own = own & ((top + tall > high - 1.5 * _EDGE * height) & (top < low + _EDGE * height))[pieces]
    reach = np.ones((1, 2 * int(_REACH * height) + 1), np.uint8)
    groups = scipy.ndimage.label(cv2.dilate(own.any(0)[None].astype(np.uint8), reach)[0])[0]
    return own & np.isin(groups, groups[(is_real[pieces] & own).any(0)])


def _picture(marks: Marks, own: Mask, others: Mask, height: float) -> Pixels:
    """Dark on white, with the faint ink near the strokes, and paper to show their size."""
    kept = marks * (grown(own, 2) | (grown(own, 6) & ~grown(others, 3)))
    left, top, wide, tall = cv2.boundingRect(own.astype(np.uint8))
    across, down = 0.35 * height, max(4, 0.08 * tall, (height - tall) / 2)
    kept = kept[window_of((left - across, top - down, left + wide + across, top + tall + down))]
    return _on_paper(kept, marks[own])


def _on_paper(marks: Marks, strokes: np.ndarray) -> Pixels:
    """Dark on white, and darkened until strokes of these shades are firm."""
    gain = np.clip(_FIRM / max(np.percentile(strokes, 90), 1), 1, 5)
    return 255 - cv2.convertScaleAbs(marks, alpha=gain)


def _lines_of(own: Mask) -> list[Mask]:
    """Lines are the rows in which many strokes are crossed, with few crossed between them."""
    _, _, stats, _ = cv2.connectedComponentsWithStats(own.astype(np.uint8))
    size = np.quantile(stats[1:, 3], 0.5, weights=stats[1:, 4], method="inverted_cdf")
    crossings = (own[:, 1:] & ~own[:, :-1]).sum(1).astype(np.float32)
    crossings = cv2.GaussianBlur(crossings[None], (0, 1), max(size / 5, 1))[0]
    peaks, found = scipy.signal.find_peaks(
        crossings, height=2.5, distance=max(0.9 * size, 1), prominence=0
    )
    peaks = peaks[found["prominences"] > 0.6 * found["peak_heights"]]
    if len(peaks) < 2:
        return [own]
    cuts = [0, *(a + crossings[a:b].argmin() for a, b in pairwise(peaks)), len(own)]
    bands = np.array([(0, top, own.shape[1], bottom) for top, bottom in pairwise(cuts)], float)
    owners = owners_of(own, bands, np.zeros_like(own))
    return [line for number in range(len(bands)) if (line := owners == number + 1).any()]


# Give each stroke to its box, so that a box keeps what leaves it and loses its neighbours'.

Piece = tuple[Int[np.ndarray, " pixels"], Int[np.ndarray, " pixels"]]
"""The rows and columns of strokes that hang together."""
_TALLEST_LETTER, _WIDEST_OVERHANG = 1.3, 1.0
_SCRAP, _BESIDE = 0.4, 0.45
_CORE = np.array([0.5, 0.42, 0.5, 0.3])
"""All in heights of a line. The core lies so far within a box's left, top, right and foot."""
_LEAST_INSIDE = 0.25


def following_writing(strokes: Mask, rows: Boxes) -> Boxes:
    """A column's cells, moved down or up as far as this hand writes off their middles."""
    # A row through the body of the writing crosses the most strokes.
    own = [strokes[window_of(box)] for box in rows]
    inked = [np.nonzero(cell[:, 1:] & ~cell[:, :-1])[0] / max(len(cell), 1) for cell in own]
    phases = np.exp(2j * np.pi * (np.concatenate(inked) - 0.5))
    if len(rows) < 2 or sum(len(one) > 20 for one in inked) < 4 or abs(phases.mean()) < 0.04:
        return rows
    # Writing that straddles a rule hangs from the row above it more often than it rises.
    offset = (np.angle(phases.mean()) / (2 * np.pi) + 0.4) % 1 - 0.4
    height = np.median(rows[:, 3] - rows[:, 1])
    return rows + offset * height * np.array([0, 1, 0, 1]) * (height < 1.5 * TALLEST_LINE)


def owners_of(strokes: Mask, boxes: Boxes, printed: Mask) -> Owners:
    """What lies outside all boxes joins the writing beside it, unless it is `printed` there."""
    cells = np.zeros(strokes.shape, np.int32)
    for number in np.argsort(-np.prod(boxes[:, 2:] - boxes[:, :2], axis=1), kind="stable"):
        cells[window_of(boxes[number])] = number + 1
    heights = np.r_[TALLEST_LINE, (boxes[:, 3] - boxes[:, 1]).clip(max=TALLEST_LINE)]
    pieces = cv2.connectedComponents(strokes.view(np.uint8))[1]
    owners, scraps, strays = np.zeros_like(cells), [], []
    for number, window in enumerate(scipy.ndimage.find_objects(pieces), 1):
        ys, xs = np.nonzero(pieces[window] == number)
        # A tail counts for less than the body from which it hangs.
        weights = 1.4 - 0.8 * ys / max(ys.max(), 1)
        at = ys + window[0].start, xs + window[1].start
        votes = np.bincount(cells[at], weights, 2) / weights.sum()
        if votes[0] > 1 - _LEAST_INSIDE:
            strays += [] if printed[at].mean() > 0.5 else [at]
            owners[at] = -1
            continue
        best = int(votes[1:].argmax()) + 1
        if max(ys.max(), xs.max()) < _SCRAP * heights[best]:
            scraps.append((at, best))
        else:
            owners[at] = _shared_out(at, boxes, votes, best, heights[best])
    homes = [_nearest(owners, at, 0.15 * heights[best], 1) or best for at, best in scraps]
    for (at, _), home in zip(scraps, homes, strict=True):
        owners[at] = home
    # From left to right, so that a word is followed however far it runs out of its box.
    for at in sorted(strays, key=lambda at: at[1].min()):
        owners[at] = _nearest(owners, at, _BESIDE * np.median(heights[1:]), 0.25) or -1
    return owners


def _shared_out(
    at: Piece, boxes: Boxes, votes: np.ndarray, best: int, height: float
) -> Int[np.ndarray, " pixels"] | int:
    """One letter stays whole. What is larger is the writing of several boxes that has touched."""
    ys, xs = at
    left, top, right, bottom = boxes[best - 1]
    is_tall = np.ptp(ys) > _TALLEST_LETTER * max(height, 0.8 * (bottom - top))
    is_wide = max(left - xs.min(), xs.max() - right) > _WIDEST_OVERHANG * height
    rivals = np.flatnonzero(votes[1:])
    if len(rivals) == 1 or not (is_tall or is_wide):
        return best
    points = np.column_stack([xs, ys])[:, None]
    depths = (
        np.concatenate([points - boxes[rivals, :2], boxes[rivals, 2:] - points], axis=2) / height
    )
    cores = (depths > _CORE).all(2)
    cores &= cores.sum(1, keepdims=True) == 1
    kept = cores.sum(0) > 0.25 * height
    if kept.sum() < 2:
        return int(rivals[kept.argmax()]) + 1 if kept.any() else best
    rivals, cores, depths = rivals[kept], cores[:, kept], depths[:, kept].min(2)
    owners, links = np.full(len(ys), rivals[-1] + 1), _links(at, depths.max(1))
    for place in reversed(range(len(rivals) - 1)):
        others = cores.any(1) & ~cores[:, place]
        side = _side_of_least_cut(links, cores[:, place], others)
        owners[side] = rivals[place] + 1
    return owners


def _links(at: Piece, depths: Float[np.ndarray, " pixels"]) -> tuple[np.ndarray, ...]:
    """The pairs of pixels that touch, and what it costs to part them: least at a box's edge."""
    ys, xs = (axis - axis.min() + 1 for axis in at)
    numbers = np.full((ys.max() + 2, xs.max() + 2), -1)
    numbers[ys, xs] = np.arange(len(ys))
    steps = np.array([step for step in np.ndindex(3, 3) if step != (1, 1)]) - 1
    neighbours = numbers[ys + steps[:, :1], xs + steps[:, 1:]]
    starts, ends = np.nonzero(neighbours >= 0)[1], neighbours[neighbours >= 0]
    return starts, ends, 10 + 15 * (depths[starts] + depths[ends]).clip(0, 1)


def _side_of_least_cut(links: tuple[np.ndarray, ...], own: np.ndarray, others: np.ndarray) -> Mask:
    """The pixels that stay with `own` when the fewest strokes are cut to part it from `others`."""
    nodes = np.where(own, 0, np.where(others, 1, np.arange(len(own)) + 2))
    starts, ends, costs = nodes[links[0]], nodes[links[1]], links[2].astype(np.int32)
    apart, size = starts != ends, len(own) + 2
    graph = scipy.sparse.csr_array((costs[apart], (starts[apart], ends[apart])), (size, size))
    graph.indices, graph.indptr = graph.indices.astype(np.int32), graph.indptr.astype(np.int32)
    spare = (graph - scipy.sparse.csgraph.maximum_flow(graph, 0, 1).flow) > 0
    return np.isin(
        nodes, scipy.sparse.csgraph.breadth_first_order(spare, 0, return_predecessors=False)
    )


def _nearest(owners: Owners, at: Piece, reach: float, flat: float) -> int:
    """Who owns most within `reach` of a piece's sides, and `flat` times that above and below."""
    ys, xs = at
    box = xs.min() - reach, ys.min() - flat * reach, xs.max() + reach, ys.max() + flat * reach
    near = owners[window_of(box)]
    return int(np.bincount(near[near > 0], minlength=1).argmax())
