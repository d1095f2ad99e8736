"""Give each stroke to its box, so that a box keeps what leaves it and loses its neighbours'."""

import cv2
import numpy as np
import scipy
from jaxtyping import Float, Int

from hwrjax.forms.template import Mask, window_of

TALLEST_LINE = 70
"""Pixels. A taller box says nothing of the size of its writing."""
Boxes = Float[np.ndarray, "boxes 4"]
Owners = Int[np.ndarray, "height width"]
"""Each stroke's box, counted from 1. Paper has 0, and a stroke outside all boxes has -1."""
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
