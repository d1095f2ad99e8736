"""A small U-Net of our own that draws the same maps as the pretrained detector and its head.

It serves where the detector's weights are not to be had. `experiments/distil_finder.py` trains it.
"""

import cv2
import jax
import numpy as np
from jaxtyping import Array, Float, UInt8

from hwrjax.page.detector import Layer, Map, convolve, enlarge
from hwrjax.page.head import STRIDE

_FINE, _MIDDLE, _COARSE = 24, 40, 48
_DILATIONS = ((1, 1), (1, 2), (2, 3))
SHAPES = (
    (3, STRIDE**2, _FINE),
    (3, _FINE, _FINE),
    (1, 4 * _FINE, _MIDDLE),
    *[(3, _MIDDLE, _MIDDLE)] * 2,
    (1, 4 * _MIDDLE, _COARSE),
    *[(3, _COARSE, _COARSE)] * len(_DILATIONS),
    (1, _COARSE, _MIDDLE),
    (3, _MIDDLE, _MIDDLE),
    (1, _MIDDLE, _FINE),
    (3, _FINE, _FINE),
    (1, _FINE, 6),
)
"""Each layer's kernel size, inputs and outputs, in order of use."""


def contrast_of(grey: UInt8[np.ndarray, "height width"]) -> Float[np.ndarray, "height width"]:
    """How much darker than the paper each pixel is, relative to the ink nearby."""
    pixels = grey.astype(np.float32)
    darker = cv2.blur(pixels, (41, 41)) - pixels
    return darker / (np.sqrt(np.maximum(cv2.blur(darker**2, (151, 151)), 0)) + 6)


def mark_page(
    weights: list[Layer], contrast: Float[Array, "height width"]
) -> Float[Array, "height/4 width/4 6"]:
    """The logit of text, then the five maps of `head.mark_lines`. Sides are multiples of 16."""
    layers = iter(weights)

    def step(x: Map, dilation: tuple[int, int] = (1, 1)) -> Map:
        return convolve(next(layers), jax.nn.relu(x), dilation=dilation)

    fine = convolve(next(layers), _folded(contrast[..., None], STRIDE))
    fine += step(fine)
    middle = step(_folded(fine, 2))
    for dilation in _DILATIONS[:2]:
        middle += step(middle, dilation)
    coarse = step(_folded(middle, 2))
    for dilation in _DILATIONS:
        coarse += step(coarse, dilation)
    middle += enlarge(step(coarse), 2)
    middle += step(middle)
    fine += enlarge(step(middle), 2)
    fine += step(fine)
    return step(fine)


def _folded(x: Map, factor: int) -> Map:
    """Each square of cells becomes one cell with all their channels."""
    rows, columns = len(x) // factor, x.shape[1] // factor
    return x.reshape(rows, factor, columns, -1).swapaxes(1, 2).reshape(rows, columns, -1)
