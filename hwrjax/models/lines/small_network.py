"""A small convolutional network with the line network's inputs and outputs, and no pretraining."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hwrjax.models.lines.ink_kinds import kind_logits
from hwrjax.models.lines.layers import Linear, SegmentIds, line_means, shifted
from hwrjax.models.lines.network import WIDTH, Letters, Outputs

_DILATIONS = (1, 2, 3)
_FRAME_WIDTH = 160


class SmallNetwork(nn.Module):
    """Most of its work is on pairs of frames, which doubles the weights that a product can use.

    Attributes:
        lines: The most lines in a strip.
        in_bfloat16: Multiply in bfloat16.
    """

    alphabet: str
    lines: int = 1
    in_bfloat16: bool = False

    @nn.compact
    def __call__(self, pixels: Float[Array, "height width"], segment_ids: SegmentIds) -> Outputs:
        """`pixels` run from -1 for black to 1 for white."""
        frames, pairs = len(segment_ids), segment_ids[::2]
        patches = (1 - pixels.T).reshape(2 * frames, 2, -1, 4).swapaxes(1, 2)
        x = _Convolution(32, name="strokes")(patches.reshape(2 * frames, -1, 8), segment_ids)
        x = _Convolution(64, name="parts")(_halve_columns(x), segment_ids)
        x = _halve_rows(x)
        x += _Convolution(64, normed=True, name="parts1")(x, segment_ids)
        x = _halve_rows(x)
        x = x.reshape(frames // 2, 2, -1, 64).swapaxes(1, 2).reshape(frames // 2, -1, 128)
        for index in range(2):
            x += _Convolution(128, normed=True, name=f"shapes{index}")(x, pairs)
        x = Linear(WIDTH, self.in_bfloat16, name="columns")(_normed(x.reshape(len(x), -1)))

        for index, dilation in enumerate(_DILATIONS):
            normed = _normed(x)
            near = jnp.hstack([shifted(normed, pairs, by) for by in (-dilation, 0, dilation)])
            hidden = Linear(WIDTH, self.in_bfloat16, name=f"expand{index}")(near)
            if index == 1:
                features = Linear(2 * WIDTH, self.in_bfloat16, name="features")(normed)
                hand = Linear(WIDTH, name="hand")(line_means(normed, pairs, self.lines))
                hidden += nn.one_hot(pairs, self.lines) @ hand
            x += Linear(WIDTH, self.in_bfloat16, name=f"project{index}")(nn.gelu(hidden))
        x = _normed(x)

        legible = Linear(1, kernel_init=nn.initializers.zeros, name="legible")
        split = nn.gelu(Linear(2 * _FRAME_WIDTH, self.in_bfloat16, name="split")(x)).reshape(
            frames, -1
        )
        return Outputs(
            Letters(self.alphabet, name="letters")(split),
            features.reshape(frames, WIDTH),
            legible(line_means(x, pairs, self.lines))[:, 0],
            kind_logits(self, jnp.repeat(x, 2, axis=0), segment_ids),
        )


class _Convolution(nn.Module):
    """3x3 with a ReLU. Its kernel is a matrix, as Muon needs."""

    channels: int
    normed: bool = False

    @nn.compact
    def __call__(self, x: Float[Array, "columns rows inputs"], segment_ids: SegmentIds) -> Array:
        shape = (9 * x.shape[-1], self.channels)
        kernel = self.param("kernel", nn.initializers.he_normal(), shape, jnp.float32)
        bias = self.param("bias", nn.initializers.zeros, (self.channels,), jnp.float32)
        real = jnp.repeat(segment_ids >= 0, len(x) // len(segment_ids))[:, None, None]
        x = jnp.where(real, _normed(x) if self.normed else x, 0)
        kernel, layout = kernel.reshape(3, 3, -1, self.channels), ("NHWC", "HWIO", "NHWC")
        x = jax.lax.conv_general_dilated(x[None], kernel, (1, 1), "SAME", None, None, layout)
        return nn.relu(x[0] + bias)


def _normed(x: Float[Array, "*batch channels"]) -> Float[Array, "*batch channels"]:
    return x * jax.lax.rsqrt((x * x).mean(-1, keepdims=True) + 0.01)


def _halve_columns(x: Float[Array, "columns rows channels"]) -> Array:
    left, right = jnp.split(x.reshape(len(x) // 2, -1, x.shape[-1]), 2, axis=1)
    return jnp.where(left > right, left, right)


def _halve_rows(x: Float[Array, "columns rows channels"]) -> Array:
    upper, lower = jnp.split(x.reshape(len(x), -1, 2 * x.shape[-1]), 2, axis=-1)
    return jnp.where(upper > lower, upper, lower)
