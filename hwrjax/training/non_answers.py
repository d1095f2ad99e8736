"""What the network must know for what it is: struck-out words, bare rules and show-through."""

import cv2
import numpy as np
from jaxtyping import UInt8

from hwrjax.image.band import Framing
from hwrjax.image.line_image import HEIGHT, find_line
from hwrjax.models.layers import InkKind
from hwrjax.training.strips import AnyLine, DrawAnyLine, Line, MarkedLine

Canvas = UInt8[np.ndarray, "height width"]
_STRUCK_SHARE, _RULES_SHARE, _MIRRORED_SHARE = 0.035, 0.04, 0.02
_DOTTED_SHARE, _SHOW_THROUGH_SHARE, _UNDERLINED_SHARE = 0.035, 0.04, 0.025
_MOST_COLUMNS = 5 * HEIGHT
_FEWEST_CHARACTERS = 5


def with_non_answers(draw: DrawAnyLine, framing: Framing) -> DrawAnyLine:
    """Now and then strike out, mirror or replace a line, or lay marks over it that do no harm."""
    shares = _STRUCK_SHARE, _RULES_SHARE, _MIRRORED_SHARE
    bounds = np.cumsum([*shares, _DOTTED_SHARE, _SHOW_THROUGH_SHARE, _UNDERLINED_SHARE])

    def mixed(random: np.random.Generator) -> AnyLine:
        kind = bounds.searchsorted(random.random())
        if kind == 1:
            return bare_rules(framing, random)
        line = draw(random)
        canvas, text = line[:2]
        if kind == len(bounds) or not text:
            return line
        if kind == 0:
            return struck_out((canvas, text), draw(random)[:2], random)
        if kind == 2:
            return mirrored(canvas, random) if len(text) >= _FEWEST_CHARACTERS else line
        if kind == 4:
            marks = _show_through(draw(random)[0], canvas.shape[1], random)
        else:
            marks = (_dotted_rule if kind == 3 else _underline)(canvas, random)
        return np.maximum(canvas, marks), text

    return mixed


def struck_out(line: Line, other: Line, random: np.random.Generator) -> MarkedLine:
    """The line struck out, perhaps beside another that is not. Its text is still to be read."""
    canvas, text = np.maximum(line[0], _strike(line[0], random)), line[1]
    parts = [MarkedLine(canvas, text, np.full(canvas.shape[1], InkKind.STRUCK_OUT))]
    short = canvas.shape[1] + other[0].shape[1] < 3 * _MOST_COLUMNS
    if other[1] and short and random.random() < 0.6:
        beside = MarkedLine(*other, np.full(other[0].shape[1], InkKind.WRITING))
        parts.insert(random.integers(2), beside)
    canvases, texts, kinds = zip(*parts, strict=True)
    return MarkedLine(np.hstack(canvases), " ".join(texts), np.hstack(kinds))


def mirrored(canvas: Canvas, random: np.random.Generator) -> MarkedLine:
    """The line as it shows on the back of its sheet."""
    left = random.integers(max(1, canvas.shape[1] - _MOST_COLUMNS))
    canvas = np.ascontiguousarray(canvas[:, left : left + _MOST_COLUMNS][:, ::-1])
    # Or a backward slant would be all that the network goes by.
    slant = random.uniform(-0.5, 0)
    lean = np.array([[1, slant, -slant * HEIGHT / 2], [0, 1, 0]])
    canvas = cv2.warpAffine(canvas, lean, canvas.shape[::-1])
    canvas = cv2.GaussianBlur(canvas, (0, 0), random.uniform(0.3, 1.5))
    return MarkedLine(canvas, "", np.full(canvas.shape[1], InkKind.MIRRORED))


def bare_rules(framing: Framing, random: np.random.Generator) -> MarkedLine:
    """An empty cell or a piece of a rule, of those that the front end does not find blank."""
    while True:
        height = int(random.integers(24, 80))
        width = int(height * np.exp(random.uniform(-0.8, 1.2)))
        ink = _ruling(height, width, random) * np.float32(random.uniform(0.25, 0.9) / 255)
        ink *= cv2.resize(random.uniform(0.55, 1, (8, 8)).astype(np.float32), (width, height))
        ink = cv2.GaussianBlur(ink, (0, 0), random.uniform(0.3, 1.1))
        paper = 235 * (1 - ink) + random.normal(0, random.uniform(0, 4), ink.shape)
        found = find_line(paper.clip(0, 255).astype(np.uint8), framing=framing)
        if found and found.pixels.shape[1] < _MOST_COLUMNS:
            return MarkedLine(found.pixels, "", np.full(found.pixels.shape[1], InkKind.RULES))


def _ruling(height: int, width: int, random: np.random.Generator) -> Canvas:
    """Rules that run out of the image, or around it."""
    ink, lean = np.zeros((height, width), np.uint8), random.normal(0, 0.025)
    thickness = int(random.choice([1, 1, 2, 3]))
    uprights, levels = random.choice([0, 1, 1, 1, 2]), random.choice([0, 0, 1, 2])
    if random.random() < 0.15:
        left, top, right, bottom = random.uniform(0, 0.15, 4) * height
        box = [(left, top), (width - right, top), (width - right, height - bottom)]
        _draw(ink, np.array([*box, (left, height - bottom), box[0]]), thickness)
        return ink
    for x in random.uniform(0, width, uprights):
        _draw(ink, np.array([(x, 0), (x + lean * height, height)]), thickness)
    for y in random.uniform(0, height, levels):
        _draw(ink, np.array([(0, y), (width, y - lean * width)]), thickness)
    return ink if uprights + levels else _dotted_rule(ink, random)


def _strike(canvas: Canvas, random: np.random.Generator) -> Canvas:
    """One stroke through the body of the writing, or two, or a zigzag, or a cross."""
    ink, (middle, spread) = np.zeros_like(canvas), _body(canvas)
    left, right = random.uniform(-2, 10), canvas.shape[1] - random.uniform(-2, 10)
    style, thickness = random.random(), _pen_width(canvas, random)
    if style < 0.15:
        x = np.linspace(left, right, max(4, int((right - left) / random.uniform(4, 12))))
        y = middle + spread * random.uniform(0.6, 1.6, len(x)) * (-1) ** np.arange(len(x))
        _draw(ink, np.c_[x + random.normal(0, 3, len(x)), y], thickness)
    elif style < 0.22:
        for sign in (1, -1):
            rise = sign * spread * random.uniform(1, 2)
            _draw(ink, np.array([(left, middle + rise), (right, middle - rise)]), thickness)
    else:
        for _ in range(random.choice([1, 1, 1, 1, 2, 3])):
            knots = random.normal(0, random.uniform(0, 0.25), 4) + random.normal(0, 0.22)
            knots = middle + spread * (knots + np.linspace(-1, 1, 4) * random.normal(0, 0.35))
            y = cv2.resize(knots[None], (24, 1), interpolation=cv2.INTER_CUBIC)[0]
            _draw(ink, np.c_[np.linspace(left, right, 24), y], thickness)
    return (ink * random.uniform(0.75, 1)).astype(np.uint8)


def _underline(canvas: Canvas, random: np.random.Generator) -> Canvas:
    """Like a strike but for its height, so that the height is what the network goes by."""
    ink, (middle, spread) = np.zeros_like(canvas), _body(canvas)
    y = np.minimum(middle + spread * random.uniform(1.4, 2.6) + random.normal(0, 1.5, 3), HEIGHT)
    _draw(ink, np.c_[np.linspace(0, canvas.shape[1], 3), y], _pen_width(canvas, random))
    return ink


def _dotted_rule(canvas: Canvas, random: np.random.Generator) -> Canvas:
    ink, (height, width) = np.zeros_like(canvas), canvas.shape
    size = int(random.choice([1, 2, 2, 3, 4]))
    dash = size * random.choice([0, 0, 0, 1, 3])
    pitch = dash + size * random.uniform(1.5, 3) + 2
    row, lean = height * random.uniform(0.6, 0.97), random.normal(0, 2) / width
    for x in np.arange(random.uniform(0, pitch), width, pitch):
        _draw(ink, np.array([(x, row + lean * x), (x + dash + 0.3, row + lean * x)]), size)
    return (ink * random.uniform(0.5, 1)).astype(np.uint8)


def _show_through(behind: Canvas, width: int, random: np.random.Generator) -> Canvas:
    behind = np.tile(behind[:, ::-1], (1, 1 + width // behind.shape[1]))[:, :width]
    behind = np.roll(behind, random.integers(len(behind)), axis=0) * random.uniform(0.12, 0.5)
    return cv2.GaussianBlur(behind, (0, 0), random.uniform(0.3, 1.4)).astype(np.uint8)


def _body(canvas: Canvas) -> tuple[float, float]:
    """The middle row of the small letters, and about a third of their height."""
    crossings = (np.diff((canvas > 90).astype(np.int8), axis=1) > 0).sum(1) ** 2 + 1e-3
    middle = np.average(np.arange(len(canvas)), weights=crossings)
    spread = np.sqrt(np.average((np.arange(len(canvas)) - middle) ** 2, weights=crossings))
    return float(middle), float(max(spread, 3))


def _pen_width(canvas: Canvas, random: np.random.Generator) -> int:
    strokes = canvas > 90
    width = strokes.sum() / max(1, (strokes[1:] > strokes[:-1]).sum()) / 1.8
    return int(np.clip(round(width * random.uniform(0.4, 1.0)), 1, 4))


def _draw(ink: Canvas, points: np.ndarray, thickness: int) -> None:
    cv2.polylines(ink, [(points * 16).astype(np.int32)], False, (255,), thickness, cv2.LINE_AA, 4)
