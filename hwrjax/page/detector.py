"""PP-OCRv6's small text detector (PaddleOCR, Apache-2.0), as a JAX function.

It is a DBNet (Liao et al., 2020): a convolutional backbone, a feature pyramid, and a map of where
text lies.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt8

from hwrjax.core.xla_hints import unfused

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
