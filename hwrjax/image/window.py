"""Nine geometric features of a sliding window one pixel wide (Marti and Bunke, 2001)."""

import numpy as np
from jaxtyping import Float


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
