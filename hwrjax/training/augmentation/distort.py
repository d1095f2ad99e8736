"""Random changes of hand, pen and scanner, for training."""

import cv2
import numpy as np
from jaxtyping import Float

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
