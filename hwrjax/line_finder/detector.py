"""The networks that mark a page's text and baselines.

It is a DBNet (Liao et al., 2020): a convolutional backbone, a feature pyramid, and a map of where
text lies.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import cv2
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt8

from hwrjax.ops.compiler import unfused

# PP-OCRv6's small text detector (PaddleOCR, Apache-2.0), as a JAX function.


Map = Float[Array, "rows columns channels"]

# A letter for each block: `d` halves the size, `e` has a squeeze-and-excite, `p` is plain.
_STAGES = ("ep", "dep", "depep", "dep")


class Layer(NamedTuple):
    """One convolution."""

    kernel: Float[Array, "height width inputs outputs"]
    bias: Float[Array, " outputs"]


class Detection(NamedTuple):
    """The probability of text at each pixel, and the features that led to it."""

    text: Float[Array, "rows columns"]
    fine: Float[Array, "rows/4 columns/4 72"]
    coarse: Float[Array, "rows/8 columns/8 96"]


def layers_of(weights: dict[str, Any]) -> list[Layer]:
    """The file lists its kernels in order of use, each followed by its bias if it has one."""
    layers: list[Any] = []
    for array in weights.values():
        if array.shape[:1] + array.shape[2:] == (1, 1, 1):
            layers[-1] = layers[-1]._replace(bias=array.ravel())
        else:
            bias: Any = np.zeros(len(array), "f")
            layers.append(Layer(array.transpose(2, 3, 1, 0), bias))
    return jax.device_put(layers)


def detect(weights: list[Layer], image: UInt8[Array, "rows columns 3"]) -> Detection:
    """Run the detector on RGB pixels. Both sides are multiples of 32."""
    layers = iter(weights)
    x, stages = _stem(layers, image[..., ::-1].astype(jnp.float32) / 127.5 - 1), []
    for blocks in _STAGES:
        for kind in blocks:
            x = _block(layers, x, kind)
        stages.append(x)

    pyramid = [_with_excited(layers, convolve(next(layers), x)) for x in reversed(stages)]
    for level in range(1, len(pyramid)):
        pyramid[level] += enlarge(pyramid[level - 1], 2)
    outputs = []
    for merged, factor in zip(pyramid, (8, 4, 2, 1), strict=True):
        x = _depthwise(next(layers), merged)
        outputs.append(enlarge(_with_excited(layers, convolve(next(layers), x)), factor))

    fused = jax.nn.relu(convolve(next(layers), jnp.concatenate(outputs, axis=-1)))
    x = jax.nn.relu(_transposed(next(layers), fused))
    text = jax.nn.sigmoid(_transposed(next(layers), x)[..., 0])
    return Detection(text, jnp.concatenate([stages[0], fused], axis=-1), pyramid[2])


def convolve(layer: Layer, x: Map, stride: int = 1, dilation: tuple[int, int] = (1, 1)) -> Map:
    """Zeros pad the input, so that only the stride changes its size."""
    size = len(layer.kernel)
    if size == 1:
        return x @ layer.kernel[0, 0] + layer.bias
    padding = [((size - 1) // 2 * step, size // 2 * step) for step in dilation]
    layout = ("NHWC", "HWIO", "NHWC")
    y = lax.conv_general_dilated(
        x[None], layer.kernel, (stride, stride), padding, None, dilation, layout
    )
    return y[0] + layer.bias


def enlarge(x: Map, factor: int) -> Map:
    """Repeat each row and each column."""
    return x.repeat(factor, axis=0).repeat(factor, axis=1)


def _stem(layers: Iterator[Layer], x: Map) -> Map:
    def step(x: Map, stride: int = 1) -> Map:
        return jax.nn.relu(convolve(next(layers), x, stride))

    x = step(x, 2)
    pooled = jnp.pad(x, ((0, 1), (0, 1), (0, 0)))
    pooled = jnp.maximum(pooled[:-1], pooled[1:])
    pooled = jnp.maximum(pooled[:, :-1], pooled[:, 1:])
    return step(step(jnp.concatenate([pooled, step(step(x))], axis=-1), 2))


def _block(layers: Iterator[Layer], x: Map, kind: str) -> Map:
    x = _depthwise(next(layers), x, 2 if kind == "d" else 1)
    if kind == "e":
        x *= _excitation(layers, x, slope=1 / 6)
    hidden = jax.nn.gelu(convolve(next(layers), x), approximate=False)
    y = convolve(next(layers), hidden)
    return y if kind == "d" else x + y


def _with_excited(layers: Iterator[Layer], x: Map) -> Map:
    return x * (1 + _excitation(layers, x, slope=0.2))


def _excitation(layers: Iterator[Layer], x: Map, slope: float) -> Map:
    squeezed = jax.nn.relu(convolve(next(layers), _mean(x)))
    return jnp.clip(slope * convolve(next(layers), squeezed) + 0.5, 0, 1)


def _mean(x: Map) -> Float[Array, "1 1 channels"]:
    """Added in order. XLA's own sum is rounded differently for each number of threads."""
    total = x
    for _ in range(2):
        total = lax.scan(lambda so_far, row: (so_far + row, None), 0 * total[0], total)[0]
    return total[None, None] / (len(x) * x.shape[1])


def _depthwise(layer: Layer, x: Map, stride: int = 1) -> Map:
    """Shifted multiply-adds, since XLA's grouped convolution is many times slower on a CPU."""
    size, (rows, columns, _) = len(layer.kernel), x.shape

    def add_up(layer: Layer, padded: Map) -> Map:
        shifts = np.ndindex(size, size)
        return layer.bias + sum(
            lax.slice(padded, (i, j, 0), (i + rows, j + columns, x.shape[2]), (stride, stride, 1))
            * layer.kernel[i, j, 0]
            for i, j in shifts
        )

    padded = unfused(lambda x: jnp.pad(x, [(size // 2, size // 2)] * 2 + [(0, 0)]), x)
    return unfused(add_up, layer, padded)


def _transposed(layer: Layer, x: Map) -> Map:
    """A 2 by 2 transposed convolution of stride 2. Its file has the inputs first."""
    y = jnp.einsum("rcn,ijon->ricjo", x, layer.kernel)
    return y.reshape(2 * len(x), 2 * x.shape[1], -1) + layer.bias


# A small network on the detector's features that marks baselines, as ParseNet does. The detector's
# own map runs touching lines and neighbouring cells together, and says nothing of ascenders. See
# Kodym and Hradiš, "Page layout analysis system for unconstrained historic documents", 2021.
# `experiments/train_lines.py` trains it.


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


# A small U-Net of our own that draws the same maps as the pretrained detector and its head. It
# serves where the detector's weights are not to be had. `experiments/distil_finder.py` trains it.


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
