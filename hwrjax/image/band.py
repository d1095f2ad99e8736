"""Where the writing lies among paper, rules, margins and scraps of its neighbours.

All that is decided here is a tilt and a crop. The network still sees every pixel inside it.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import cv2
import numpy as np
from jaxtyping import Bool, Float, Int, UInt8

from hwrjax.image.graphemes import warp

_FAINTEST_INK, _DARKEST_GRAIN = 0.05, 0.2
_NOISE_MARGIN = 5.0
_TILTS = np.radians(np.arange(-32, 33, 1.0))
_NORMALS = np.stack([-np.sin(_TILTS), np.cos(_TILTS)], axis=1)
_TILT_POINTS = 1500
_SHORT_WORD = 5.0
"""The length of about seven letters' strokes, over their height."""
_TALLEST_DASH = 16
_LEAST_INK, _FEWEST_CROSSINGS = 0.12, 5
"""What a second line must have: its share of the first one's ink, and about three letters."""
Mask = Bool[np.ndarray, "height width"]


class Framing(NamedTuple):
    """How a line is levelled, scaled and told from a form's printing.

    Attributes:
        levels_short_words: Whether a word of a few letters may be turned. Its slant often passes
            for a tilt.
        keeps_margins: Whether writing with few strokes for its height, such as "me", keeps some of
            the paper above and below it, which shows how large it is.
        knows_forms: Whether dotted lines count as rules, an image of rules alone is blank, and a
            field may hold several lines.
    """

    levels_short_words: bool
    keeps_margins: bool
    knows_forms: bool

    def other_view(self) -> "Framing":
        """The opposite guesses at the tilt and the scale."""
        return Framing(not self.levels_short_words, not self.keeps_margins, self.knows_forms)


FRAMINGS = {1: Framing(True, False, False), 2: Framing(False, True, True)}
"""By the version that a model stores. A model keeps the one that it was trained with."""


LATEST = max(FRAMINGS)


class Band(NamedTuple):
    """The writing, level and cropped.

    Attributes:
        strokes: Its ink, without rules and neighbours.
        to_image: Maps (x, y, 1) in `strokes` to the image.
        crossings: How many strokes a line through the body of the writing meets.
    """

    strokes: Mask
    to_image: Float[np.ndarray, "3 3"]
    crossings: float


Shade = Float[np.ndarray, "height width"]
"""How much darker than its paper each pixel is, from 0 to 1."""


def find_bands(shade: Shade, framing: Framing) -> list[Band]:
    """The busiest line and any other whole ones, from the top. A blank image has none."""
    sample = np.sort(shade[::2, ::2], axis=None)
    low, grain = sample[len(sample) // 6], sample[len(sample) // 2]
    # A thick pen can cover half of a tight crop, and must not pass for grain.
    noise = np.clip(grain + _NOISE_MARGIN * (grain - low), _FAINTEST_INK, _DARKEST_GRAIN)
    if shade.max() < noise:
        return []
    grain = min(grain, shade.max() / 4)
    shade = np.maximum(shade - grain, 0)
    marks, to_image = _without_rules(shade), np.eye(3)
    strokes, darkness = _strokes(marks)
    thickest = int(np.clip(len(marks) / 8, 3, 8))
    if framing.knows_forms and (dots := dotted_rules(strokes, thickest)) is not None:
        marks = marks * (1 - cv2.dilate(dots.view(np.uint8), np.ones((5, 5), np.uint8)))
        strokes, darkness = _strokes(marks)
    if marks.max() < min(noise - grain, shade.max() / 2):
        if framing.knows_forms and shade.shape[1] > len(shade) > _TALLEST_DASH:
            return []
        # In a tight crop a lone stroke may be a letter, and the network will tell.
        marks = shade
        strokes, darkness = _strokes(marks)
    if tilt := _tilt(strokes, 0 if framing.levels_short_words else _SHORT_WORD):
        to_image, size = _levelling(tilt, shade.shape)
        marks = _without_rules(warp(marks, to_image, size))
        strokes, darkness = _strokes(marks)
    if not strokes.any():
        return []
    own, crossings = _own_line(strokes)
    left, top, width, height = cv2.boundingRect(own.view(np.uint8))
    right = left + width
    if not tilt and height > 0.6 * len(shade):
        # In so tight a crop, what was taken for an upright rule may be the first or last letter.
        tall = np.flatnonzero((shade - marks)[top + height // 2] > darkness / 2)
        tall = tall[(tall > left - height / 2) & (tall < right + height / 2)]
        left, right = tall.min(initial=left), tall.max(initial=right - 1) + 1
    lines = [(own, crossings, (left, top, right - left, height))]
    if framing.knows_forms and np.count_nonzero(strokes) > (1 + _LEAST_INK) * np.count_nonzero(own):
        inside = np.pad(np.ones_like(shade[2:-2]), ((2, 2), (0, 0)))[: len(shade)]
        lines += _other_lines(strokes, own, warp(inside, to_image, strokes.shape[::-1]) < 0.99)
    return [
        Band(
            own[y : y + rows, x : x + columns], to_image @ [[1, 0, x], [0, 1, y], [0, 0, 1]], count
        )
        for own, count, (x, y, columns, rows) in sorted(lines, key=lambda line: line[2][1])
    ]


def _other_lines(strokes: Mask, first: Mask, edge: Mask) -> Iterator[tuple[Mask, float, Any]]:
    """Each further line that no edge cuts, with its crossings and its box."""
    rest, rows = strokes & ~first, first.sum(1)
    height = np.count_nonzero(rows)
    while rest.sum() > _LEAST_INK * first.sum():
        own, crossings = _own_line(rest)
        rest, box = rest & ~own, cv2.boundingRect(own.view(np.uint8))
        labels = cv2.connectedComponents(own.view(np.uint8))[1]
        cut = np.isin(labels, labels[own & edge]).sum() / own.sum()
        shared = np.minimum(own.sum(1) / own.sum(), rows / rows.sum()).sum()
        large = own.sum() > _LEAST_INK * first.sum() and box[3] > 0.55 * height
        if not (large and crossings >= _FEWEST_CROSSINGS and cut < 0.1 and shared < 0.15):
            return
        yield own, crossings, box


def _without_rules(shade: Shade) -> Shade:
    height, width = shade.shape
    levels = (shade * 255).astype(np.uint8)
    along = int(max(0.4 * width, min(1.5 * height, width)))
    level, upright = (cv2.dilate(levels, np.ones(slack, np.uint8)) for slack in ((3, 1), (1, 2)))
    level = cv2.transpose(_long_runs(cv2.transpose(level), along | 1))
    rules = np.maximum(level, _long_runs(upright, int(0.92 * height) | 1))
    marks = np.maximum(shade - rules * np.float32(1.15 / 255), 0)
    # Mend the descenders that crossed a rule.
    across = np.ones((int(np.clip(height / 5, 7, 13)) | 1, 1), np.uint8)
    return np.minimum(shade, cv2.morphologyEx(marks, cv2.MORPH_CLOSE, across))


def _long_runs(levels: np.ndarray, length: int) -> np.ndarray:
    """An opening down the columns, in steps that double. OpenCV's time grows with the length."""
    if length > len(levels):
        return np.zeros_like(levels)

    def slide(rows: np.ndarray, combine: np.ufunc) -> np.ndarray:
        covered = 1
        while step := min(covered, length - covered):
            rows, covered = combine(rows[step:], rows[:-step]), covered + step
        return rows

    margin = np.zeros((length - 1, levels.shape[1]), levels.dtype)
    return slide(np.concatenate([margin, slide(levels, np.minimum), margin]), np.maximum)


def _strokes(marks: Shade) -> tuple[Mask, float]:
    shades = np.sort(marks[marks > 0.25 * marks.max()])
    darkness = float(shades[int(0.8 * len(shades))]) if len(shades) else 1.0
    return marks > 0.33 * darkness, darkness


def _entries(strokes: Mask) -> Mask:
    """Where a row runs into a stroke. A rule has one such place, and writing has many."""
    entries = strokes.copy()
    np.greater(strokes[:, 1:], strokes[:, :-1], out=entries[:, 1:])
    return entries


def _tilt(strokes: Mask, shortest: float) -> float:
    """The angle at which the strokes gather into the fewest rows, or 0 if that says little."""
    y, x = np.divmod(np.flatnonzero(_entries(strokes)), strokes.shape[1])
    if len(x) < 30:
        return 0.0
    step = 1 + len(x) // _TILT_POINTS
    points = np.array([x[::step] - x.mean(), y[::step] - y.mean()])
    centred = points - points.mean(1, keepdims=True)
    covariance = centred @ centred.T / points.shape[1]
    spreads = np.sqrt(np.abs((_NORMALS @ covariance * _NORMALS).sum(1)))
    rows = (_NORMALS / max(1.0, spreads.min() / 6)) @ points
    rows -= rows.min()
    size, cells = int(rows.max()) + 1, rows.astype(int)
    cells += size * np.arange(len(rows))[:, None]
    counts = np.bincount(cells.ravel(), minlength=size * len(rows)).reshape(-1, size)
    gathering = (cv2.blur(counts.astype(np.float32), (3, 1)) ** 2).sum(1)
    tilt, across = _TILTS[gathering.argmax()], spreads[gathering.argmax()]
    elongation = np.sqrt(abs(covariance.trace() - across**2)) / (across + 1)
    # A short word's capital or descender looks like a tilt, so it needs a clearer gain.
    gain = gathering.max() / gathering[len(_TILTS) // 2]
    clear = elongation >= shortest and gain > 1.03 + 5 / max(elongation, 0.1) ** 3
    return float(tilt) if clear else 0.0


def _levelling(tilt: float, shape: tuple[int, ...]) -> tuple[np.ndarray, tuple[int, int]]:
    """The map from a level image that holds all of a tilted one, and that image's size."""
    height, width = shape
    turn = np.array([[np.cos(tilt), -np.sin(tilt)], [np.sin(tilt), np.cos(tilt)]])
    corners = np.array([[0, 0], [width, 0], [0, height], [width, height]]) @ turn
    to_image = np.eye(3)
    to_image[:2] = np.c_[turn, turn @ corners.min(0)]
    across, down = np.ceil(np.ptp(corners, axis=0)).astype(int).tolist()
    return to_image, (across, down)


def _own_line(strokes: Mask) -> tuple[Mask, float]:
    """The marks of the busiest line near the middle, and the crossings in its body."""
    rows = len(strokes)
    _, labels, stats, _ = cv2.connectedComponentsWithStats(strokes.view(np.uint8))
    left, top, width, height, area = stats[1:].T
    bottom, right = top + height, left + width
    by_height = np.argsort(height)
    size = height[by_height[area[by_height].cumsum().searchsorted(area.sum() / 2)]]

    crossings = np.einsum("yx->y", _entries(strokes), dtype=np.float32)
    crossings = cv2.GaussianBlur(crossings[None], (0, 1), max(1.0, size / 8))[0]
    peak = int((crossings * np.exp(-2 * (np.arange(rows) / rows - 0.5) ** 2 / 0.5)).argmax())
    thin = np.flatnonzero(np.hstack([True, crossings < 0.6 * crossings[peak], True])) - 1
    body_top, body_bottom = thin[thin < peak].max() + 1, thin[thin > peak].min()

    speck = np.maximum(width, height) < 0.25 * size
    own = (top < body_bottom) & (bottom > body_top) & ~speck
    own = own if own.any() else area == area.max()
    cut_off = (top == 0) | (bottom == rows)
    for _ in range(2):
        high, low = top[own].min(), bottom[own].max()
        own |= ~speck & (np.minimum(bottom, low) - np.maximum(top, high) > 0.6 * height)
    high, low = top[own].min(), bottom[own].max()
    tall = low - high
    # Dots, accents and commas lie close to the line. So does a neighbour, but with much more ink.
    beside = (right > left[own].min() - 0.8 * tall) & (left < right[own].max() + 0.8 * tall)
    near = ~own & beside & (top > high - 1.1 * tall) & (bottom < low + 0.25 * tall) & (area > 1)
    near &= ~cut_off | speck | (tall > 0.5 * rows)
    inside = (top >= high - 0.1 * tall) & (bottom <= low + 0.1 * tall)
    own |= near & (inside | (area[near & ~inside].sum() < 0.15 * area[own].sum() + tall))
    return np.append(False, own).take(np.asarray(labels, np.int32)), float(
        crossings[body_top:body_bottom].mean()
    )


# Take the paper's colour and the lighting out of an image, and leave every mark in it.


_DARKEST_PAPER = 48
"""Darker surroundings count as this light, so that a desk's grain is not magnified."""
_POLARITY_SIDE = 96
_DARK_INK_ODDS, _SLIP_FILL = 1.5, 0.88


def shade_of(image: UInt8[np.ndarray, "height width *colours"], window: float) -> Shade:
    """Whatever is wider than `window` both ways is paper: a highlighter's band, a desk."""
    kernel = np.ones((int(window) | 1,) * 2, np.uint8)
    paper = cv2.morphologyEx(image, cv2.MORPH_CLOSE, kernel)
    lit = cv2.max(paper, np.full_like(paper, _DARKEST_PAPER))
    shade = np.asarray(cv2.divide(paper - image, lit, dtype=cv2.CV_32F))
    if shade.ndim == 2:
        return shade
    # Close to luminance, which keeps yellow marker faint, but yellow ink must still show.
    return shade @ np.array([0.35, 0.45, 0.2], np.float32)


def has_light_ink(image: UInt8[np.ndarray, "height width *colours"]) -> bool:
    """Ink is the minority, so it skews the differences from the local median to its own side."""
    grey = image if image.ndim == 2 else cv2.cvtColor(image, cv2.COLOR_RGB2GRAY)
    if (scale := _POLARITY_SIDE / min(grey.shape)) < 1:
        grey = cv2.resize(grey, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)
    grey = grey[:, max(0, grey.shape[1] // 2 - 256) :][:, :512]
    lighter = darker = 0.0
    for step in (1, 2, 4):
        coarse = _mirrored(grey[::step, ::step], 2)
        paper = cv2.resize(cv2.medianBlur(coarse, 5)[2:-2, 2:-2], grey.shape[::-1])
        if step == 4:
            # Thick strokes need the widest window, and a slip's corners mislead only that one.
            paper = cv2.medianBlur(_mirrored(paper[::4, ::4], 5), 11)[5:-5, 5:-5]
            paper = cv2.resize(paper, grey.shape[::-1], interpolation=cv2.INTER_NEAREST)
        cubes = grey.astype(np.float32) - paper
        cubes *= cubes * cubes
        total, skew = cv2.norm(cubes, cv2.NORM_L1), cv2.sumElems(cubes)[0]
        lighter += (total + skew) / (total + 1)
        darker += (total - skew) / (total + 1)
    return lighter > _DARK_INK_ODDS * darker


def is_mostly_dark(image: UInt8[np.ndarray, "height width *colours"]) -> bool:
    """As a photo is of which a desk takes more than the paper does."""
    few = image[::4, ::4]
    return bool(2 * few.mean() < few.max())


def slip_in(image: UInt8[np.ndarray, "height width *colours"]) -> tuple[int, int, int, int] | None:
    """The box of a light slip with writing on it, which a dark desk makes pass for light ink."""
    grey = image if image.ndim == 2 else cv2.cvtColor(image, cv2.COLOR_RGB2GRAY)
    light = cv2.threshold(grey, 0, 1, cv2.THRESH_OTSU)[1]
    outlines, nesting = cv2.findContours(light, cv2.RETR_CCOMP, cv2.CHAIN_APPROX_SIMPLE)
    if not outlines:
        return None
    largest = int(np.argmax([cv2.contourArea(one) for one in outlines]))
    area, sides = cv2.contourArea(outlines[largest]), cv2.minAreaRect(outlines[largest])[1]
    is_slip = area > _SLIP_FILL * max(np.prod(sides), np.count_nonzero(light)) and min(sides) > 16
    left, top, width, height = cv2.boundingRect(outlines[largest])
    has_writing = (nesting[0, :, 3] == largest).sum() >= 2
    return (left, top, left + width, top + height) if is_slip and has_writing else None


def one_channel_if_grey(
    image: UInt8[np.ndarray, "height width *colours"],
) -> UInt8[np.ndarray, "height width *colours"]:
    """Many grey scans are stored in colour, which triples the work."""
    if image.ndim == 2:
        return image
    red, *others = cv2.split(image)
    return red if all(np.array_equal(red, other) for other in others) else image


def _mirrored(grey: UInt8[np.ndarray, "height width"], margin: int) -> np.ndarray:
    return cv2.copyMakeBorder(grey, margin, margin, margin, margin, cv2.BORDER_REFLECT)


# Find the dotted and dashed lines of a form.


_FEWEST_DOTS = 9
_PITCH_SLACK = 0.25


def dotted_rules(
    ink: Bool[np.ndarray, "height width"], thickest: int
) -> Bool[np.ndarray, "height width"] | None:
    """The small solid marks that stand in a level row at even steps. None if there are none."""
    count, labels, stats, centres = cv2.connectedComponentsWithStats(ink.view(np.uint8))
    left, _, width, height, area = stats.T
    dots = (height <= thickest) & (width <= 4 * thickest) & (height <= width + 2)
    dots &= (area >= 0.55 * width * height) & (np.arange(count) > 0)
    if dots.sum() < _FEWEST_DOTS:
        return None
    if _most_in_a_run(left[dots], width[dots], 4 * thickest) < _FEWEST_DOTS:
        return None
    reach = np.ones((3, 4 * thickest + 1), np.uint8)
    _, rows = cv2.connectedComponents(cv2.dilate(dots.take(labels).view(np.uint8), reach))
    x, y = centres[dots].T
    row_of, ruled = rows[y.astype(int), x.astype(int)], np.zeros(len(x), bool)
    for row in np.flatnonzero(np.bincount(row_of) >= _FEWEST_DOTS):
        own = np.flatnonzero(row_of == row)
        own = own[np.argsort(x[own])]
        steps, rises = np.diff(x[own]), np.abs(np.diff(y[own]))
        pitch = np.median(steps)
        even = (np.abs(steps - pitch) <= _PITCH_SLACK * pitch) & (rises <= 0.6 + 0.08 * pitch)
        if even.sum() >= max(_FEWEST_DOTS - 1, 0.6 * len(steps)):
            # Writing hides some dots, so the rest of the row is known by its height alone.
            on_line = np.interp(x, x[own[1:][even]], y[own[1:][even]])
            ruled |= np.abs(y - on_line) <= 1 + thickest / 4
    dots[dots] = ruled
    return dots.take(labels) if ruled.any() else None


def _most_in_a_run(
    left: Int[np.ndarray, " dots"], width: Int[np.ndarray, " dots"], gap: int
) -> int:
    """At any height, and at most `gap` columns apart. Specks seldom pass this quick test."""
    order = np.argsort(left)
    breaks = left[order][1:] > np.maximum.accumulate((left + width)[order])[:-1] + gap
    return int(np.diff([-1, *np.flatnonzero(breaks), len(left) - 1]).max())
