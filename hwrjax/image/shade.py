"""Take the paper's colour and the lighting out of an image, and leave every mark in it."""

import cv2
import numpy as np
from jaxtyping import Float, UInt8

Shade = Float[np.ndarray, "height width"]
"""How much darker than its paper each pixel is, from 0 to 1."""

_DARKEST_PAPER = 48
"""Darker surroundings count as this light, so that a desk's grain is not magnified."""
_POLARITY_SIDE = 96
_DARK_INK_ODDS = 1.5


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
