"""What the network must learn not to read: scribbles, and writing that is turned or inverted."""

import cv2
import numpy as np
from jaxtyping import UInt8

from hwrjax.image.framing import Framing
from hwrjax.image.lines import HEIGHT, find_line
from hwrjax.training.lines.strips import DrawLine, Line

Paper = UInt8[np.ndarray, "height width"]
"""Dark ink on white."""
_FEWEST_CHARACTERS, _MOST_COLUMNS = 4, 5 * HEIGHT


def scribble(random: np.random.Generator) -> Paper:
    """Random curves, zigzags and specks."""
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


def illegible(draw: DrawLine, framing: Framing) -> DrawLine:
    """Spoil the lines of `draw`. The shortest are passed over, as "no" turned is "ou"."""

    def spoiled(random: np.random.Generator) -> Line:
        canvas, text = draw(random)
        left = random.integers(max(1, canvas.shape[1] - _MOST_COLUMNS))
        canvas, kind = canvas[:, left : left + _MOST_COLUMNS], random.random()
        if len(text) < _FEWEST_CHARACTERS or kind < 0.1:
            found = find_line(scribble(random), framing=framing)
        elif kind < 0.65:
            return canvas[::-1, ::-1], ""
        else:
            paper = np.pad(255 - canvas, random.integers(1, 20), constant_values=255)
            turns = 0 if kind > 0.92 else int(random.choice([1, 3]))
            found = find_line(paper, turns, negative=not turns, framing=framing)
        return (found.pixels[:, :_MOST_COLUMNS], "") if found else spoiled(random)

    return spoiled
