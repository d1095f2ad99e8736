"""A small network on the detector's features that marks baselines, as ParseNet does.

The detector's own map runs touching lines and neighbouring cells together, and says nothing of
ascenders. See Kodym and Hradiš, "Page layout analysis system for unconstrained historic
documents", 2021. `experiments/train_lines.py` trains it.
"""

import jax
from jaxtyping import Array, Float

from hwrjax.page.detector import Layer, convolve, enlarge

STRIDE = 4
"""Pixels to a cell of the maps."""
BASELINE, END, LOG_ASCENT, LOG_DESCENT, UPSIDE_DOWN = range(5)
"""The maps. Heights are in cells, and the others are logits."""
DILATIONS = ((1, 1), (1, 3), (2, 6), (4, 2), (1, 1))
"""Mostly along the line, so that it sees across the gap between two words."""


def mark_lines(
    weights: list[Layer],
    fine: Float[Array, "rows columns 72"],
    coarse: Float[Array, "rows/2 columns/2 96"],
) -> Float[Array, "rows columns 5"]:
    """The five maps, from a `Detection`'s features."""
    from_fine, from_coarse, *context, lift, first, second, out = weights
    x = convolve(from_coarse, coarse)
    y = convolve(from_fine, fine)
    x += convolve(lift, y.reshape(len(x), 2, x.shape[1], 2, -1).max((1, 3)))
    for layer, dilation in zip(context, DILATIONS, strict=True):
        x += convolve(layer, jax.nn.relu(x), dilation=dilation)
    y += enlarge(x[..., : y.shape[-1]], 2)
    for layer in (first, second):
        y += convolve(layer, jax.nn.relu(y))
    return convolve(out, jax.nn.relu(y))
