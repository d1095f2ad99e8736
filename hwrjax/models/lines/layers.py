"""Layers for strips, where several lines lie end to end and none may see another."""

from functools import partial, reduce

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hwrjax.core.xla_hints import apart, to_bfloat16, unfused

SegmentIds = Int[Array, " frames"]
"""The line that each frame belongs to, or -1 for padding."""


class Linear(nn.Module):
    """`nn.Dense` that can multiply in bfloat16, which doubles the speed of some processors."""

    features: int
    in_bfloat16: bool = False
    kernel_init: nn.initializers.Initializer = nn.initializers.lecun_normal()

    @nn.compact
    def __call__(self, x: Float[Array, "*batch inputs"]) -> Float[Array, "*batch features"]:
        kernel = self.param("kernel", self.kernel_init, (x.shape[-1], self.features), jnp.float32)
        bias = self.param("bias", nn.initializers.zeros, (self.features,), jnp.float32)
        product = bfloat16_product if self.in_bfloat16 else jnp.dot
        return (product(x.reshape(-1, x.shape[-1]), kernel) + bias).reshape(*x.shape[:-1], -1)


def shifted(x: Float[Array, "frames channels"], segment_ids: SegmentIds, by: int) -> Array:
    """The frame `by` further on, or zeros where that belongs to another line."""
    reach = abs(by)
    window = slice(reach + by, reach + by + len(x))
    same = jnp.pad(segment_ids, reach, constant_values=-1)[window] == segment_ids
    return jnp.where(same[:, None], jnp.pad(x, ((reach, reach), (0, 0)))[window], 0)


def line_means(x: Float[Array, "frames channels"], segment_ids: SegmentIds, lines: int) -> Array:
    """The mean of each line's frames, as [lines, channels].

    It adds them in order, so that its rounding does not depend on a line's place in the strip.
    """
    counts = (segment_ids == jnp.arange(lines)[:, None]).sum(1, keepdims=True)
    return jax.ops.segment_sum(x, segment_ids, lines) / jnp.maximum(counts, 1).astype(x.dtype)


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def depthwise(
    step: int, x: Float[Array, "frames rows channels"], kernel: Float[Array, "3 3 channels"]
) -> Float[Array, "frames rows/step channels"]:
    """A 3x3 depthwise convolution. XLA's own takes sixty times as long on a CPU."""
    return unfused(partial(_shifted_products, step), x, kernel)


def _shifted_products(step: int, x: Array, kernel: Array) -> Array:
    padded, (frames, rows, _) = jnp.pad(x, ((1, 1), (1, 1), (0, 0))), x.shape
    products = [
        padded[across : across + frames, down : down + rows : step] * kernel[across, down]
        for across, down in np.ndindex(3, 3)
    ]
    return reduce(jnp.add, products)


def _depthwise_backward(step: int, saved: tuple[Array, Array], cotangent: Array) -> tuple:
    # The same convolution, mirrored. JAX's own transpose would pad nine copies.
    x, kernel = saved
    (by_kernel,) = jax.vjp(partial(_shifted_products, step, x), kernel)[1](cotangent)
    spread = jnp.stack([cotangent] + [jnp.zeros_like(cotangent)] * (step - 1), axis=2)
    spread = spread.reshape(len(x), -1, x.shape[-1])[:, : x.shape[1]]
    return depthwise(1, spread, kernel[::-1, ::-1]), by_kernel


depthwise.defvjp(lambda step, *both: (depthwise(step, *both), both), _depthwise_backward)
_dot = partial(jnp.dot, preferred_element_type=jnp.float32)


@jax.custom_vjp
def bfloat16_product(x: Array, kernel: Array) -> Array:
    """`x @ kernel` and its gradients, from bfloat16 operands."""
    return _forward(x, kernel)[0]


def _forward(x: Array, kernel: Array) -> tuple[Array, tuple[Array, Array]]:
    x, kernel = to_bfloat16(x), to_bfloat16(kernel)
    return _dot(x, kernel), (x, kernel)


def _backward(saved: tuple[Array, Array], cotangent: Array) -> tuple[Array, Array]:
    x, kernel = saved
    cotangent = to_bfloat16(cotangent)
    # The narrower operand is the one to copy.
    if x.shape[1] <= cotangent.shape[1]:
        by_kernel = _dot(_flip(x), cotangent)
    else:
        by_kernel = apart(_dot(_flip(cotangent), x).ravel())
        by_kernel = by_kernel.reshape(kernel.shape[::-1]).T
    return _dot(cotangent, _flip(kernel)), by_kernel


def _flip(x: Float[Array, "rows columns"]) -> Float[Array, "columns rows"]:
    """A transposed copy. XLA has no bfloat16 kernel for an operand that is only viewed so."""
    return apart(x.T.ravel()).reshape(x.shape[::-1])


bfloat16_product.defvjp(_forward, _backward)
