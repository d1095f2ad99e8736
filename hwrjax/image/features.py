"""The features that the papers' models take of a word."""

from functools import cache
from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Float, Int

from hwrjax.image.graphemes import HEIGHT, LETTER_WIDTH, Segments

LONGEST_CHUNK = 3
Bitmaps = Float[np.ndarray, "bitmaps height width"]


def chunks(count: int) -> list[tuple[int, int]]:
    """The begin and end of every run of one to three segments, the single ones first."""
    sizes = range(1, LONGEST_CHUNK + 1)
    return [(end - size, end) for size in sizes for end in range(size, count + 1)]


def by_chunk(features: Float[np.ndarray, "chunks features"], count: int, cuts: int) -> np.ndarray:
    """Lay out the features of `chunks(count)` as `[size - 1, end]`, padded to `cuts`."""
    table = np.zeros((LONGEST_CHUNK, cuts, features.shape[1]), np.float32)
    begins, ends = np.array(chunks(count)).T
    table[ends - begins - 1, ends] = features
    return table


def bitmaps(segments: Segments, runs: list[tuple[int, int]], height: int, width: int) -> Bitmaps:
    """Each run scaled to fill a bitmap, except that a thin one stays somewhat thin."""
    result = np.zeros((len(runs), height, width), np.float32)
    for bitmap, run in zip(result, runs, strict=True):
        ink = segments.cut_out(*run)
        aspect = np.sqrt(ink.shape[1] / ink.shape[0] * height / width)
        rows = max(2, round((height - 2) * min(1, 1.3 / aspect)))
        columns = max(2, round((width - 2) * min(1, 1.2 * aspect)))
        top, left = (height - rows) // 2, (width - columns) // 2
        scaled = cv2.resize(ink, (columns, rows), interpolation=cv2.INTER_AREA)
        bitmap[top : top + rows, left : left + columns] = scaled
    return result / np.maximum(result.max((1, 2), keepdims=True), 0.1)


def contour_directions(bitmaps: Bitmaps, rows: int, columns: int) -> Float[np.ndarray, "bitmaps _"]:
    """How much contour runs in each of eight directions, in each zone of a grid."""
    count, height, width = bitmaps.shape
    stacked = bitmaps.reshape(-1, width)
    strength, angle = cv2.cartToPolar(cv2.Sobel(stacked, -1, 1, 0), cv2.Sobel(stacked, -1, 0, 1))
    sector = angle.ravel() * np.float32(4 / np.pi)
    lower = sector.astype(np.int32)
    upper_share = strength.ravel() * (sector - lower.astype(np.float32))
    planes = np.zeros((8, sector.size), np.float32)
    pixels = np.arange(sector.size)
    planes[lower & 7, pixels] = strength.ravel() - upper_share
    planes[(lower + 1) & 7, pixels] = upper_share
    zones = np.kron(_soft_bins(height, rows), _soft_bins(width, columns))
    return np.sqrt(np.hstack(list(planes.reshape(8, count, -1) @ zones)) / (height * width) + 1e-8)


def _soft_bins(size: int, bins: int) -> Float[np.ndarray, "size bins"]:
    """Each position is shared between the two nearest bins, so a small shift changes little."""
    positions = np.clip((np.arange(size) + 0.5) * bins / size - 0.5, 0, bins - 1)
    return np.maximum(0, 1 - np.abs(positions[:, None] - np.arange(bins))).astype(np.float32)


# Describe each segment by a few discrete symbols, for the arc HMMs.


SHAPES, LINKS = 3 * 3 * 3 * 3 * 3 + 1, 9
CODEBOOK_SIZES = {"transitions": 128, "contours": 384, "upper": 128, "lower": 128}


class Description(NamedTuple):
    """Two symbols that rules give, and the vectors that codebooks turn into the others."""

    shapes: Int[np.ndarray, " segments"]
    links: Int[np.ndarray, " segments"]
    vectors: dict[str, Float[np.ndarray, "segments _"]]


def describe(segments: Segments) -> Description:
    """Global shape, the link to the next segment, transition histograms and contour directions."""
    count = len(segments.boxes)
    small = bitmaps(segments, [(index, index + 1) for index in range(count)], 24, 16)
    left, top, right, bottom = segments.boxes.T
    place = np.stack([top - segments.core[0], bottom - segments.core[1], right - left], 1) / 40
    zones = contour_directions(small, 4, 3).reshape(count, 8, 4, 3)
    vectors = {
        "transitions": np.hstack(
            [_transitions(small), _transitions(small.swapaxes(1, 2)), 2 * place]
        ),
        "contours": np.hstack([zones.reshape(count, -1), 0.5 * place]),
        "upper": np.hstack([zones[:, :, :2].reshape(count, -1), 0.4 * place[:, :1]]),
        "lower": np.hstack([zones[:, :, 2:].reshape(count, -1), 0.4 * place[:, 1:2]]),
    }
    return Description(
        np.array([_shape(segments, index) for index in range(count)]),
        np.array([_link(segments, index) for index in range(count)]),
        {name: array.astype(np.float32) for name, array in vectors.items()},
    )


def stream_sizes() -> list[int]:
    """How many symbols each stream has."""
    return [SHAPES, LINKS, *CODEBOOK_SIZES.values()]


def quantise(
    description: Description, codebooks: dict[str, np.ndarray]
) -> Int[np.ndarray, "segments streams"]:
    """Each segment's symbols, numbered through all the streams in turn."""
    nearest = [nearest_code(description.vectors[name], codebooks[name]) for name in CODEBOOK_SIZES]
    symbols = np.stack([description.shapes, description.links, *nearest], axis=1)
    return (symbols + np.cumsum([0, *stream_sizes()[:-1]])).astype(np.int32)


def nearest_code(vectors: np.ndarray, codebook: np.ndarray) -> Int[np.ndarray, " vectors"]:
    """The index of the nearest codeword to each vector."""
    codebook = np.asarray(codebook)
    return ((codebook**2).sum(1) / 2 - vectors @ codebook.T).argmin(1)


def _shape(segments: Segments, index: int) -> int:
    """Ascender, descender, loops, detached marks and width, at three levels each."""
    strokes = np.pad(segments.cut_out(index, index + 1) > 0, 1).astype(np.uint8)
    if not strokes.any():
        return SHAPES - 1
    left, top, right, bottom = segments.boxes[index].tolist()
    core_top, core_bottom = segments.core
    loops = cv2.connectedComponents(1 - strokes, connectivity=4)[0] - 2
    marks = cv2.connectedComponents(strokes)[0] - 2
    levels = (
        (top < core_top - 7) + (top < core_top + 6),
        (bottom > core_bottom + 7) + (bottom > core_bottom - 6),
        min(loops, 2),
        min(marks, 2),
        (right - left > 11) + (right - left > 19),
    )
    return int(np.ravel_multi_index(levels, (3,) * 5))


def _link(segments: Segments, index: int) -> int:
    """The word's end, a cut at one of three heights, or a gap of one of five widths."""
    if index + 1 == len(segments.boxes):
        return 0
    if len(joint := segments.joint(index)):
        height = (joint[:, 1].mean() - segments.core[0]) / (segments.core[1] - segments.core[0])
        return 1 + int(height > 0.33) + int(height > 0.66)
    return 4 + int(
        np.searchsorted([-1, 0, 3, 6], segments.boxes[index + 1, 0] - segments.boxes[index, 2])
    )


def _transitions(bitmaps: np.ndarray) -> Float[np.ndarray, "bitmaps 8"]:
    """The mean number of strokes that a line crosses, in each of eight bands."""
    crossings = np.maximum(np.diff(np.minimum(1.5 * bitmaps, 1), axis=2), 0).sum(2)
    return crossings.reshape(len(bitmaps), 8, -1).mean(2)


# The 108 features of the rescoring MLP (Koerich et al., 2002, section 3).


_BINS = 10


def profile_features(
    segments: Segments, runs: list[tuple[int, int]]
) -> Float[np.ndarray, "runs 108"]:
    """Four profiles and two projections of ten bins, and eight directions in 3 by 2 zones."""
    small = bitmaps(segments, runs, 30, 20)
    curves = []
    for view in (small, small.swapaxes(1, 2)):
        strokes = view > 0.35
        for side in (strokes, strokes[..., ::-1]):
            curves.append(np.where(side.any(2), side.argmax(2) / side.shape[2], 1))
        curves.append(view.mean(2))
    binned = [curve.reshape(len(runs), _BINS, -1).mean(2) for curve in curves]
    return np.hstack([*binned, contour_directions(small, 3, 2)]).astype(np.float32)


# The 108 features of the chunk classifier (thesis, section 2.2.3).


_ROWS, _COLUMNS = 24, 16


def chunk_features(segments: Segments) -> Float[np.ndarray, "chunks 108"]:
    """88 contour and 20 cut-point features for each of `chunks`."""
    count = len(segments.boxes)
    runs = chunks(count)
    joints = [segments.joint(index) for index in range(count - 1)]
    cut_points = [
        _cut_point(segments, (begin, end), begin - 1, joints[begin - 1] if begin else None)
        + _cut_point(segments, (begin, end), end, joints[end - 1] if end < count else None)
        for begin, end in runs
    ]
    contours = _contours(bitmaps(segments, runs, _ROWS, _COLUMNS))
    return np.hstack([contours, cut_points]).astype(np.float32)


def _contours(bitmaps: Bitmaps) -> Float[np.ndarray, "bitmaps 88"]:
    """What a 2 by 2 mask sees of edges in four directions, summed over 22 slices."""
    a, b = bitmaps[:, :-1, :-1], bitmaps[:, :-1, 1:]
    c, d = bitmaps[:, 1:, :-1], bitmaps[:, 1:, 1:]
    down, across = c + d - a - b, b + d - a - c
    diagonal, rising = np.minimum(abs(down), abs(across)), down * across > 0
    edges = [abs(down) - diagonal, abs(across) - diagonal, diagonal * rising, diagonal * ~rising]
    return np.sqrt(np.hstack([edge.reshape(len(edge), -1) @ _slices() for edge in edges]))


@cache
def _slices() -> Float[np.ndarray, "pixels 22"]:
    """Four vertical slices, and six each of horizontal and both diagonal ones."""
    y, x = np.mgrid[0 : 1 : (_ROWS - 1) * 1j, 0 : 1 : (_COLUMNS - 1) * 1j].reshape(2, -1)
    axes = ((x, 4), (y, 6), ((x + y) / 2, 6), ((x - y + 1) / 2, 6))
    bins = [np.eye(size)[np.minimum(at * size, size - 1).astype(int)] for at, size in axes]
    return np.hstack(bins).astype(np.float32)


def _cut_point(
    segments: Segments, run: tuple[int, int], neighbour: int, joint: np.ndarray | None
) -> list[float]:
    """One side of a chunk: where the cut lies in the box of the chunk and its neighbour."""
    left, top, right, bottom = segments.box(*run)
    own = [top / HEIGHT, bottom / HEIGHT, (right - left) / LETTER_WIDTH]
    if joint is None:
        return [*own, 0, 0, 0, 0, 0, 0, 2]
    near_left, near_top, near_right, near_bottom = segments.boxes[neighbour].tolist()
    x, y = min(left, near_left), min(top, near_top)
    width, height = max(right, near_right) - x, max(bottom, near_bottom) - y
    ends = [0.0] * 4
    if len(joint):
        (x0, y0), (x1, y1) = joint[0], joint[-1]
        ends = [(x0 - x) / width, (y0 - y) / height, (x1 - x) / width, (y1 - y) / height]
    gap = max(near_left - right, left - near_right) / LETTER_WIDTH
    return [*own, *ends, (top - y) / height, (bottom - y) / height, min(gap, 2)]


# Nine geometric features of a sliding window one pixel wide (Marti and Bunke, 2001).


def window_features(pixels: Float[np.ndarray, "height width"]) -> Float[np.ndarray, "width 9"]:
    """Per column: three moments, both contours and their slopes, transitions, and density."""
    strokes = pixels > 0.3
    inked = strokes.any(0)
    y = (np.arange(len(pixels)) + 0.5) / len(pixels) - 0.5
    mass = pixels.sum(0)
    centre, spread = y @ pixels / (mass + 0.3), y**2 @ pixels / (mass + 0.3)
    top = np.where(inked, y[strokes.argmax(0)], 0)
    bottom = np.where(inked, y[::-1][strokes[::-1].argmax(0)], 0)
    slopes = [np.convolve(np.pad(line, 1), [0.5, 0, -0.5], "valid") for line in (top, bottom)]
    transitions = np.maximum(np.diff(pixels, axis=0, prepend=0), 0).sum(0)
    density = inked * mass / ((bottom - top) * len(pixels) + 1)
    columns = [mass / len(pixels), centre, spread, top, bottom, *slopes, transitions, density]
    return np.stack(columns, axis=1).astype(np.float32)
