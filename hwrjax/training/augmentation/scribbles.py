"""Ink that says nothing."""

import cv2
import numpy as np
from jaxtyping import UInt8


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
