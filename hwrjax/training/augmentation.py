"""Random changes of hand, pen, paper and scanner, for training."""

from itertools import pairwise

import cv2
import numpy as np
from jaxtyping import Float, Int, UInt8

Canvas = Float[np.ndarray, "height width"]


def distort(canvas: Canvas, random: np.random.Generator, strength: float = 1.0) -> Canvas:
    """Another plausible rendering of a normalised word, at the same height.

    Below full `strength`, the shapes change less, and the pen and paper not at all.
    """
    pixels = reshape(canvas, random, strength)[0]
    return _add_marks(_change_pen(pixels, random), random) if strength >= 1 else pixels


def reshape(
    canvas: Canvas, random: np.random.Generator, strength: float
) -> tuple[Canvas, Float[np.ndarray, " width"]]:
    """The writing stretched, slanted and rippled, and the column that each new one came from."""
    height, width = canvas.shape
    stretch = np.exp(random.uniform(-0.25, 0.25) * strength)
    new_width = max(height // 4, round(width * stretch))
    x, y = np.meshgrid(np.arange(new_width, dtype="f4"), np.arange(height, dtype="f4") - height / 2)

    def ripple(rows: int, cell: float, size: float) -> np.ndarray:
        shape = (rows, 2 + int(new_width / (cell * height)))
        knots = random.standard_normal(shape, np.float32) * np.float32(size * strength)
        return cv2.resize(knots, (new_width, height), interpolation=cv2.INTER_CUBIC)

    wobble = random.uniform(0.3, 1.3) * height
    zoom = np.exp(random.normal(0, 0.1 * strength) + ripple(1, 0.8, 0.07))
    source_x = x * (width / new_width) + y * random.normal(0, 0.17 * strength)
    source_x += ripple(4, 0.3, 0.02 * wobble) + ripple(1, 0.6, 0.03 * height)
    source_y = y * zoom + height * (0.5 + random.normal(0, 0.03 * strength))
    source_y += ripple(4, 0.3, 0.02 * wobble) + ripple(1, 1.2, 0.03 * height)
    pixels = cv2.remap(canvas, source_x.astype("f4"), source_y.astype("f4"), cv2.INTER_LINEAR)
    return pixels, source_x[height // 2]


def _change_pen(pixels: Canvas, random: np.random.Generator) -> Canvas:
    height, width = pixels.shape
    choice = random.random()
    if choice < 0.2:
        pixels = cv2.dilate(pixels, np.ones(random.integers(1, 4, 2), np.uint8))
    elif choice < 0.4:
        thinner = cv2.erode(pixels, np.ones(random.integers(2, 4, 2), np.uint8))
        pixels = 0.7 * thinner + 0.3 * pixels
    if random.random() < 0.3:
        pixels = cv2.GaussianBlur(pixels, (0, 0), random.uniform(0.5, 1.6))
    pixels = np.minimum(pixels / max(pixels.max(), 0.1) * random.uniform(0.8, 1.25), 1)
    if random.random() < 0.08:
        return (pixels > random.uniform(0.3, 0.5)).astype(np.float32)
    pressure = random.uniform(random.uniform(0.3, 1), 1, (6, 2 + width // 10)).astype("f4")
    return (pixels ** random.uniform(0.7, 1.5) * cv2.resize(pressure, (width, height))).astype("f4")


def _add_marks(pixels: Canvas, random: np.random.Generator) -> Canvas:
    height, width = pixels.shape
    if random.random() < 0.08:
        y = height * (0.5 + random.choice([-1, 1]) * random.uniform(0.22, 0.48))
        ends = [(int(x), int(y + random.normal(0, 1))) for x in random.uniform(0, width, 2)]
        cv2.line(pixels, ends[0], ends[1], (random.uniform(0.3, 1),), int(random.integers(1, 3)))
    if random.random() < 0.1:
        speck = (int(random.integers(width)), int(random.integers(height)))
        cv2.circle(pixels, speck, 1, (random.uniform(0.3, 1),), -1)
    if random.random() < 0.25:
        left = random.integers(width)
        pixels[:, left : left + random.integers(2, height // 10 + 3)] *= random.uniform(0, 0.4)
    if random.random() < 0.15:
        pixels = np.pad(pixels, ((0, 0), tuple(random.integers(0, height // 2, 2))))
    return pixels


# Random pens, rules, boxes, stains and neighbours, laid over a line for training.


def vary(
    canvas: Canvas, random: np.random.Generator, strength: float = 0.75
) -> tuple[Canvas, Float[np.ndarray, " width"]]:
    """The same line by a slightly other hand, on other paper, cropped a little differently.

    Also gives the column that each new one came from.
    """
    height = len(canvas)
    loose = 0.35 if random.random() < 0.25 else 0.07
    above, below = (random.uniform(0, loose, 2) * height).astype(int)
    ends = (random.uniform(0, 0.8, 2) * height * (random.random(2) < 0.12)).astype(int)
    canvas = np.pad(canvas, ((above, below), tuple(ends)))
    canvas, origins = reshape(canvas, random, random.uniform(0.2, strength))
    canvas = _other_pen(canvas, random)
    ruling = (_rules, _rules, _grid, _comb)[random.integers(4)]
    for add, chance in ((_neighbours, 0.12), (ruling, 0.25), (_stain, 0.08)):
        if random.random() < chance:
            canvas = 1 - (1 - canvas) * (1 - add(canvas, random))
    if random.random() < 0.2:
        grain = random.standard_normal(canvas.shape, np.float32) * random.uniform(0.02, 0.12)
        canvas = canvas + cv2.GaussianBlur(grain, (0, 0), random.uniform(0.4, 1.2))
    return np.clip(canvas, 0, 1), origins - ends[0]


def _other_pen(canvas: Canvas, random: np.random.Generator) -> Canvas:
    choice = random.random()
    if choice < 0.3:
        change = cv2.dilate if choice < 0.14 else cv2.erode
        share = random.uniform(0.4, 0.9)
        canvas = (1 - share) * canvas + share * change(canvas, np.ones((2, 2), np.uint8))
    elif choice < 0.42:
        canvas = cv2.GaussianBlur(canvas, (0, 0), random.uniform(0.6, 1.4))
    canvas = canvas * np.float32(random.uniform(0.8, 1.15) / max(canvas.max(), 0.3))
    if random.random() < 0.04:
        return (canvas > random.uniform(0.25, 0.4)).astype(np.float32) * 0.9
    pressure = random.uniform(random.uniform(0.5, 1), 1, (4, 2 + canvas.shape[1] // 24))
    canvas = np.clip(canvas, 0, 1) ** np.float32(random.uniform(0.75, 1.3))
    return canvas * cv2.resize(pressure.astype(np.float32), canvas.shape[::-1])


def _neighbours(canvas: Canvas, random: np.random.Generator) -> Canvas:
    """The feet of a line above and the heads of a line below, in the same hand."""
    height, width = canvas.shape
    scraps = np.zeros_like(canvas)
    above, below = (random.uniform(0.1, 0.42, 2) * height).astype(int)
    if random.random() < 0.75:
        scraps[:above] = np.roll(canvas[-above:], random.integers(width), axis=1)
    if random.random() < 0.75:
        scraps[-below:] = np.roll(canvas[:below], random.integers(width), axis=1)
    return scraps


def _rules(canvas: Canvas, random: np.random.Generator) -> Canvas:
    height, width = canvas.shape
    first = random.uniform(0.6, 1) if random.random() < 0.75 else random.random()
    rows = height * (first - np.arange(random.choice([1, 1, 1, 2])) * random.uniform(0.3, 0.9))
    left, right = (
        (0, width)
        if random.random() < 0.7
        else random.uniform(0, 0.3, 2) * width + (0, 0.7 * width)
    )
    drift = random.normal(0, 0.03 * height)
    lines = [((left, row - drift), (right, row + drift)) for row in rows]
    return _draw(canvas, lines, random.uniform(0.25, 1), random)


def _grid(canvas: Canvas, random: np.random.Generator) -> Canvas:
    height, width = canvas.shape
    pitch, lean = height * random.uniform(0.25, 0.9), random.normal(0, 0.02 * height)
    across = pitch * random.uniform(0.55, 1.05)
    rows = np.arange(random.uniform(0, pitch), height, pitch)
    columns = np.arange(random.uniform(0, across), width, across)
    lines = [((0, y + lean), (width, y - lean)) for y in rows]
    lines += [((x - lean, 0), (x + lean, height)) for x in columns]
    return _draw(canvas, lines, random.uniform(0.12, 0.75), random)


def _comb(canvas: Canvas, random: np.random.Generator) -> Canvas:
    """A form's boxes or teeth, which the writer has ignored."""
    height, width = canvas.shape
    pitch = height * random.uniform(0.3, 0.9)
    top, bottom = height * random.uniform(0, 0.1), height * random.uniform(0.85, 1)
    top = top if random.random() < 0.75 else 0.65 * height
    gap = random.choice([0, 0, 0.15]) * pitch
    lines: list[tuple] = []
    for left in np.arange(-random.uniform(0, pitch), width, pitch):
        right = left + pitch - gap
        corners = [(left, top), (left, bottom), (right, bottom), (right, top), (left, top)]
        lines += pairwise(corners[: 5 if top < height / 2 else 4])
    return _draw(canvas, lines, random.uniform(0.35, 1), random)


def _stain(canvas: Canvas, random: np.random.Generator) -> Canvas:
    """Writing that shows through from the back, or the edge of a highlighter's band."""
    if random.random() < 0.5:
        behind = np.roll(canvas[:, ::-1], random.integers(len(canvas)), axis=0)
        return cv2.GaussianBlur(behind, (0, 0), random.uniform(1, 2.5)) * random.uniform(0.1, 0.4)
    knots = random.uniform(-0.3, 0.35, (random.integers(2, 6), 2 + canvas.shape[1] // 90))
    return np.maximum(cv2.resize(knots.astype(np.float32), canvas.shape[::-1]), 0)


def _draw(canvas: Canvas, lines: list, shade: float, random: np.random.Generator) -> Canvas:
    marks = np.zeros(canvas.shape, np.uint8)
    points = list((np.array(lines) * 16).astype(np.int32))
    cv2.polylines(marks, points, False, (255,), int(random.choice([1, 1, 1, 2])), cv2.LINE_AA, 4)
    return marks * np.float32(shade / 255)


# Ink that says nothing.


def scribble(random: np.random.Generator) -> UInt8[np.ndarray, "height width"]:
    """Random curves, zigzags and specks, dark on white."""
    width = int(random.integers(30, 300))
    pixels = np.zeros((64, width), np.uint8)
    for _ in range(random.integers(1, 5)):
        knots = random.uniform((0, 6), (width, 58), (random.integers(2, 30), 2))
        if random.random() < 0.5:
            knots[:, 0] = np.sort(knots[:, 0]) + random.normal(0, 5, len(knots))
        method = cv2.INTER_CUBIC if random.random() < 0.7 else cv2.INTER_LINEAR
        path = cv2.resize(knots, (2, 10 * len(knots)), interpolation=method).astype(np.int32)
        cv2.polylines(pixels, [path], False, (255,), int(random.integers(1, 4)))
    return 255 - cv2.blur(pixels, (2, 2))


# Where to cut between the characters of a line.


def cuts_between(
    canvas: Canvas, centres: Float[np.ndarray, " characters"]
) -> Int[np.ndarray, " cuts"]:
    """Between each two centres, the column with the least ink, leaning to the middle."""
    ink = cv2.blur(canvas.sum(0, keepdims=True), (2, 1))[0]
    inked = np.flatnonzero(ink > 0.5)
    cuts = [max(0, inked[0] - 2) if len(inked) else 0]
    for left, right in pairwise(centres):
        columns = np.arange(max(int(left), cuts[-1]), max(int(right), cuts[-1]) + 1)
        off_middle = np.abs(columns - (left + right) / 2) / max(right - left, 1)
        cuts.append(columns[np.argmin(ink.take(columns, mode="clip") + 12 * off_middle**2)])
    return np.array([*cuts, max(cuts[-1] + 1, inked[-1] + 3 if len(inked) else 0)])
