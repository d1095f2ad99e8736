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
from hwrjax.forms.marks import Patch
from hwrjax.forms.owners import TALLEST_LINE, Boxes, Owners, owners_of
from hwrjax.forms.template import Marks, Mask, corners_of, grey_of, grown, window_of
from hwrjax.forms.writing import Writing

_LEAST_MARK, _EDGE, _REACH = 0.2, 0.17, 0.4
"""In heights of a line: what is more than a speck, the zone of mere scraps, and half a gap."""
_FIRM, _CLEAR_INK = 190, 60
_ROUGH_MARGINS = np.array([-0.2, -0.05, 0.2, 0.25])
"""In heights of the box. Tails reach further than ascenders."""

_TALLEST_SINGLE_LINE = 1.3 * TALLEST_LINE


class CutCell(NamedTuple):
    """A box of one page, before it is read.

    Attributes:
        corners: Of the box and its writing on the page, clockwise from its top left.
        box: On the canvas.
        lines: Its lines of writing, from the top. An empty cell has none.
        patches: What the judge of marks sees of a tick, or of each option of a choice.
        is_seen: False if the page's picture ends before it.
        other_crops: Rougher pictures of a single line, from `rough_crops`.
        empty: If it has no lines, how likely it is that nothing is written there.
        doubt: Why its answer must not be accepted, whatever is read.
        characters: How many of a comb's boxes have ink.
        is_ditto: Whether it has the shape of a ditto mark, as a small 21 has too.
        copy, page: As in `ReadCell`.
    """

    place: Place
    field: Field
    corners: Points
    box: Float[np.ndarray, " 4"]
    lines: tuple[Pixels, ...] = ()
    patches: tuple[Patch, ...] = ()
    is_seen: bool = True
    other_crops: tuple[Pixels, ...] = ()
    empty: float = 1.0
    doubt: str = ""
    characters: int = 0
    is_ditto: bool = False
    copy: int = 0
    page: int = 0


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


# What a cell's ink shows before it is read.


_PALE, _SMALLEST_ANSWER, _NEIGHBOURS_SHARE = 7, 0.36, 1.0
"""The darkness of the palest ink. In heights of a line: the height of an answer, and how wide a
neighbour's strokes may be in the middle of a cell before they are likelier its own."""
_SPECK = 11
"""Pixels."""
_TALLEST_DITTO = 0.62
"""Of the usual height of the table's writing."""


def emptiness(marks: Marks, taken: Mask) -> float:
    """How likely a cell is to be empty, given its marks and those that went to other cells."""
    height = min(len(marks), TALLEST_LINE)
    inner = (slice(inset := max(round(_EDGE * height), 1), -inset),) * 2
    if not marks[inner].size:
        return 1.0
    smooth, taken = cv2.GaussianBlur(marks[inner], (0, 0), 1), grown(taken, 4)[inner]
    low, grain = np.percentile(smooth, (16, 50))
    inked = smooth > grain + max(5 * (grain - low), _PALE)
    # The paper seems a little darker between black specks.
    inked &= smooth > 0.15 * cv2.dilate(smooth, np.ones((41, 41), np.uint8))
    _, pieces, stats, _ = cv2.connectedComponentsWithStats((inked & ~taken).view(np.uint8))
    strokes = np.r_[False, stats[1:, 2:4].max(1) > _SPECK][pieces]
    # A photocopy breaks a pale stroke up.
    joined = cv2.morphologyEx(strokes.view(np.uint8), cv2.MORPH_CLOSE, np.ones((17, 5)))
    tallest = cv2.connectedComponentsWithStats(joined)[2][1:, 3]
    middle = (inked & taken)[len(inked) // 3 : len(inked) * 2 // 3].any(0).sum()
    own = np.max(tallest, initial=0) / height - _SMALLEST_ANSWER
    odds = 16 * max(own, (middle / height - _NEIGHBOURS_SHARE) / 3)
    return float(np.clip(scipy.special.expit(-odds), 0.05, 1))


def combed(cell: CutCell, own: Mask) -> CutCell:
    """With its characters counted, and moved as close together as those of a word."""
    picture, pitch = end_to_end(cell.lines), own.shape[1] / cell.field.comb
    inset = round(0.2 * pitch)
    parts = [own[:, round(at * pitch) :][:, : round(pitch)] for at in range(cell.field.comb)]
    count = sum(part[:, inset : part.shape[1] - inset].sum() > 0.25 * len(own) for part in parts)
    gaps = scipy.ndimage.label(picture.min(0) > 200)[0]
    kept = np.ones(len(gaps), bool)
    for (gap,) in scipy.ndimage.find_objects(gaps)[1:-1]:
        is_space = gap.stop - gap.start > 1.1 * pitch
        kept[gap.start + round((0.5 if is_space else 0.12) * len(own)) : gap.stop] = False
    return cell._replace(lines=(picture[:, kept],), characters=int(count))


def with_dittos(cells: list[CutCell]) -> list[CutCell]:
    """A ditto mark is two small strokes side by side, with or without dashes. 11 is taller."""
    pieces = {
        at: _pieces(cell.lines[0])
        for at, cell in enumerate(cells)
        if cell.place.table and len(cell.lines) == 1
    }
    heights = [own[:, 3].max() for own in pieces.values() if len(own)]
    tallest = _TALLEST_DITTO * np.percentile(heights, 70) if heights else 0

    def is_ditto(own: np.ndarray) -> bool:
        if len(pair := own[own[:, 2] < 2.5 * own[:, 3]]) != 2:
            return False
        left, top, wide, tall = pair.T
        is_pair = (
            np.ptp(left) < 1.5 * tall.max() and max(np.ptp(top), np.ptp(tall)) < tall.min() / 2
        )
        return bool(is_pair and tall.max() < tallest and (wide < tall).all())

    found = {at for at, own in pieces.items() if is_ditto(own)}
    return [x._replace(is_ditto=at in found) for at, x in enumerate(cells)]


def _pieces(line: Pixels) -> Int[np.ndarray, "pieces 4"]:
    """The left, top, width and height of each stroke."""
    inked = cv2.threshold(grey_of(line), 0, 1, cv2.THRESH_BINARY_INV | cv2.THRESH_OTSU)[1]
    stats = cv2.connectedComponentsWithStats(inked)[2][1:]
    return stats[stats[:, 4] > 12, :4]
