"""Find the lines of a page: look once, then again with the page upright and at the right size."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import cv2
import numpy as np

from hwrjax.errors import HwrjaxError, faults_of, warn
from hwrjax.formats.images import Picture, Pixels, Source, failed_source
from hwrjax.limits import MAX_LINES
from hwrjax.line_finder.detector import STRIDE
from hwrjax.line_finder.lines import Line, cut_strip, in_file
from hwrjax.line_finder.maps import (
    LINE_HEIGHT,
    OVERLAP,
    TILE,
    LineFinder,
    Maps,
    PageView,
    finder_at_hand,
    look_at,
    tiles_across,
)
from hwrjax.line_finder.order import in_reading_order
from hwrjax.line_finder.rules import find_rules
from hwrjax.line_finder.tracing import directions, trace_lines
from hwrjax.line_finder.turned_blocks import with_turned_blocks
from hwrjax.storage.cache import cache_path, load_cached, store_cached

_FIRST_SIDE, _LONGEST_SIDE, _MOST_LOOKS = 960, 2752, 5
_MOST_PIXELS = 40_000_000
"""Of a view."""
_SCROLL = 2
"""A page that is more than so many times as long as wide is scaled as if it were cut up."""
_MOST_TILT = 8
"""Degrees. The head copes with so much."""
_GOOD_SIZES = (0.82, 1.35)
"""No second look is taken if it would change the scale by a factor in this range."""
_UPSIDE_DOWN, _CLEARLY = 0.5, 1.2
"""Logits: one that earns a look the other way up, and the gain for which a scan is turned."""
_FEWEST_CELLS = 20
"""Of text. A view with fewer may be too small to show the writing."""


def find_lines(pixels: Pixels, finder: LineFinder, name: str = "page") -> list[Line]:
    """The lines in reading order, in the page's own pixels."""
    view = _upright_view(pixels, finder)
    rules = find_rules(view.pixels, view.maps, np.clip(_tilt(view.maps), -_MOST_TILT, _MOST_TILT))
    lines, blocks = with_turned_blocks(view, trace_lines(view.maps, rules))
    if len(lines) + sum(map(len, blocks)) > MAX_LINES:
        raise HwrjaxError(f"{name}: has more than the limit of {MAX_LINES:,} lines. Cut it up.")
    lines, *blocks = ([line.moved(view.back) for line in part] for part in (lines, *blocks))
    return in_reading_order(lines, blocks, view.back[:, 0])


def _upright_view(pixels: Pixels, finder: LineFinder) -> PageView:
    short, long = sorted(pixels.shape[:2])
    side = min(long, _SCROLL * max(short, TILE))
    largest = min(_LONGEST_SIDE / side, (_MOST_PIXELS / long / max(short, TILE)) ** 0.5)
    scale, angle, flipped = min(_FIRST_SIDE / side, 1.5, largest), 0.0, False
    view = look_at(pixels, finder, scale)
    tilt = _tilt(view.maps)
    if abs(tilt) > _MOST_TILT and _has_words(view.maps) and _may_turn(view, tilt):
        view = look_at(pixels, finder, scale, angle := tilt)
    for _ in range(_MOST_LOOKS - 2):
        if not flipped and _upside_down(view.maps) > _UPSIDE_DOWN:
            # The head doubts some upright writing too, but doubts it more when it is turned.
            other, flipped = look_at(pixels, finder, scale, angle + 180), True
            margin = _CLEARLY if abs(angle) < 45 else 0
            if _upside_down(other.maps) + margin < _upside_down(view.maps):
                view, angle = other, angle + 180
        growth = LINE_HEIGHT / _line_height(view.maps)
        if view.maps.text.sum() < _FEWEST_CELLS:
            growth = max(1, min(2.5, 1 / scale))
        # The head takes very large writing for smaller than it is.
        growth = min(growth, growth**1.5, largest / scale)
        if _GOOD_SIZES[0] < growth < _GOOD_SIZES[1]:
            break
        scale *= _filling_tiles(growth, view.pixels.shape[:2])
        # What was seen of writing far from the right size says little of which way up it is.
        flipped &= 0.5 < growth < 2
        view = look_at(pixels, finder, scale, angle)
    return view


def _tilt(maps: Maps) -> float:
    """The lines' direction in degrees, or 0 if they have none in common."""
    tensor = directions(maps)
    doubled = tensor.sum()
    if abs(doubled) <= 0.3 * abs(tensor).sum():
        return 0.0
    # The commonest direction counts, since a block on the slant would pull the mean aside.
    weights, edges = np.histogram(np.angle(tensor), 36, (-np.pi, np.pi), weights=abs(tensor))
    peak = (weights + np.roll(weights, 1)).argmax()
    if abs(np.angle(doubled * np.exp(-1j * edges[peak]), deg=True)) > _MOST_TILT:
        doubled = tensor[(tensor * np.exp(-1j * edges[peak])).real > 0.8 * abs(tensor)].sum()
    tilt = float(np.angle(doubled, deg=True)) / 2
    return 90.0 if abs(tilt) > 90 - _MOST_TILT / 2 else tilt


def _may_turn(view: PageView, angle: float) -> bool:
    """A scroll on the slant would need a huge canvas."""
    return not angle % 90 or max(view.pixels.shape) < _LONGEST_SIDE


def _has_words(maps: Maps) -> bool:
    """Lone digits are taller than wide, and so pass for lines on their side."""
    text = (maps.text > 0.5).astype(np.uint8)
    blobs = cv2.findContours(text, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[0]
    short, long = np.sort(np.reshape([cv2.minAreaRect(one)[1] for one in blobs], (-1, 2))).T + 1
    is_word = (long > 2.5 * short) | (long > 4 * LINE_HEIGHT / STRIDE)
    return bool((short * long) @ is_word >= 0.25 * short @ long)


def _upside_down(maps: Maps) -> float:
    """A few cells of text are too little evidence."""
    return float((maps.upside_down * maps.text).sum() / (maps.text.sum() + 200))


def _line_height(maps: Maps) -> float:
    heights = (maps.ascent + maps.descent)[(maps.baseline > 0.25) | (maps.text > 0.9)]
    return STRIDE * float(np.median(heights)) if heights.size else LINE_HEIGHT


def _filling_tiles(growth: float, sides: tuple[int, ...]) -> float:
    """A little less growth, where that saves a row or a column of tiles."""
    fewer = [
        ((tiles_across(side * growth) - 1) * (TILE - OVERLAP) + OVERLAP - 2) / side
        for side in sides
    ]
    return min([growth, *(one for one in fewer if one > 0.88 * growth)])


# From pages to their lines, as sources that any reader takes.


def line_sources(pages: Iterable[Source], finder: LineFinder) -> Iterator[Source]:
    """Lazily, each line of each page, in reading order. A bad page gives one source that fails."""
    for page in pages:
        try:
            with faults_of(page.name):
                picture = page.load()
                lines = cached_lines(page.name, picture.pixels, finder)
        except HwrjaxError as error:
            yield failed_source(page.name, error)
        else:
            for name, cut in sources_along(page.name, picture.pixels, lines):
                yield Source(name, partial(_in_file, cut, picture.file_scale))


def sources_along(name: str, pixels: Pixels, lines: list[Line]) -> list[Source]:
    """The lines of one page, named `page.jpg#l1` and so on."""
    if not lines:
        warn(f"{name}: no writing was found on this page.")
    return [
        Source(f"{name}#{line_id(number)}", partial(cut_strip, pixels, line))
        for number, line in enumerate(lines)
    ]


def line_id(number: int) -> str:
    """What a line is called in every format."""
    return f"l{number + 1}"


def _in_file(cut: Callable[[], Picture], scale: tuple[float, float]) -> Picture:
    return in_file(cut(), scale)


def cached_lines(name: str, pixels: Pixels, finder: LineFinder) -> list[Line]:
    """A collection is searched many times, and its lines need finding only once."""
    setting = repr((pixels.shape, finder.is_small)).encode()
    path = cache_path("lines", setting, pixels.tobytes())
    if found := load_cached(path):
        return [Line(np.array(baseline), *rest) for baseline, *rest in found[1]["lines"]]
    lines = find_lines(pixels, finder, name)
    stored = [[np.asarray(part).tolist() for part in line] for line in lines]
    store_cached(path, {}, {"lines": stored})
    return lines


# Tell a whole page from a word or a line, of which a reader would make nonsense.


_SMALLEST_PAGE, _FEWEST_LINES = 200, 3
_THUMBNAIL = 300
"""Pixels on the short side."""


def refuse_page(picture: Picture) -> None:
    """Raise an error that lacks the picture's name, if it shows several lines of writing."""
    pixels = picture.pixels
    if picture.outline is not None or min(pixels.shape[:2]) < _SMALLEST_PAGE:
        return
    if not _is_busy(pixels):
        return
    # A crop may well show parts of the lines above and below its own.
    side = min(pixels.shape[:2])
    found = find_lines(pixels, finder_at_hand())
    lines = [one for one in found if one.height < min(one.length / 2, side / 4)]
    if len(lines) >= _FEWEST_LINES:
        raise HwrjaxError(
            "holds several lines, like a page. Add --page to find and read them, or crop one line."
        )


def _is_busy(pixels: Pixels) -> bool:
    """Whether rows and columns both cross many strokes. This spares most crops the detector."""
    scale = _THUMBNAIL / min(pixels.shape[:2])
    size = np.ceil(np.multiply(pixels.shape[1::-1], scale)).astype(int).tolist()
    grey = np.atleast_3d(cv2.resize(pixels, size, interpolation=cv2.INTER_AREA)).min(2)
    contrast = cv2.absdiff(grey, cv2.medianBlur(grey, _THUMBNAIL // 8 | 1))
    # A page's edge or a shadow would set a threshold above faint ink.
    level, _ = cv2.threshold(contrast, 0, 1, cv2.THRESH_OTSU)
    ink = (contrast > np.clip(level, 15, 45)).astype(np.int8)
    crossings = ((np.diff(ink, axis=axis) > 0).sum(axis) for axis in (0, 1))
    return all(np.percentile(counts, 90) >= 2 * _FEWEST_LINES for counts in crossings)
