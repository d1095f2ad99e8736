"""The encoder of PP-OCRv6 small, PaddleOCR's text recogniser, with its batch norms folded in."""

from typing import NamedTuple

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from hwrjax.models.lines.layers import Linear, SegmentIds, depthwise, line_means, shifted

STRIDE = 4
"""Columns in a frame. The attention blocks take frames in pairs."""
BLOCKS = (
    *((96, True), (96, False), (96, False)),
    *((192, False), *((192, True), (192, False)) * 3),
    *((384, False), (384, True), (384, False)),
)
"""Each block's channels, and whether it has a squeeze-and-excite."""
_CONTEXT, _HEADS = 120, 8


class Encoding(NamedTuple):
    """What each frame shows, and what each pair of frames is in the context of its line."""

    shapes: Float[Array, "frames rows 384"]
    context: Float[Array, "frames/2 120"]


class Encoder(nn.Module):
    """Each line of a strip comes out as it would alone, if a pair of empty frames follows it.

    Attributes:
        lines: The most lines in a strip.
        in_bfloat16: Multiply in bfloat16.
    """

    lines: int = 1
    in_bfloat16: bool = False

    @nn.compact
    def __call__(self, pixels: Float[Array, "height width"], segment_ids: SegmentIds) -> Encoding:
        """`pixels` run from -1 for black to 1 for white."""
        x = _Stem(name="stem")(pixels.T[..., None], segment_ids)
        for index, (channels, excited) in enumerate(BLOCKS):
            x = _Block(channels, excited, self.lines, self.in_bfloat16, name=f"block{index}")(
                x, segment_ids
            )
        pairs = x.reshape(len(x) // 2, -1, x.shape[-1]).mean(1)
        return Encoding(x, _Neck(name="neck")(pairs, segment_ids[::2]))


class _Stem(nn.Module):
    @nn.compact
    def __call__(self, x: Float[Array, "width height 1"], segment_ids: SegmentIds) -> Array:
        def real(x: Array) -> Array:
            return (
                x
                * jnp.repeat(segment_ids >= 0, len(x) // len(segment_ids)).astype(x.dtype)[
                    :, None, None
                ]
            )

        def convolve(name: str, x: Array, features: int, size: int) -> Array:
            stride, padding = (2, (1, 1)) if size == 3 else (1, (0, 1))
            layer = nn.Conv(features, (size, size), stride, (padding, padding), name=name)
            return real(nn.relu(layer(x)))

        x = convolve("first", real(x), 48, 3)
        detail = convolve("widen", convolve("narrow", x, 24, 2), 48, 2)
        pooled = jnp.pad(x, ((0, 1), (0, 1), (0, 0)))
        pooled = jnp.maximum(pooled[1:], pooled[:-1])
        pooled = real(jnp.maximum(pooled[:, 1:], pooled[:, :-1]))
        x = convolve("join", jnp.concatenate([pooled, detail], axis=-1), 48, 3)
        return nn.relu(Linear(96, name="project")(x))


class _Block(nn.Module):
    channels: int
    excited: bool
    lines: int
    in_bfloat16: bool

    @nn.compact
    def __call__(self, x: Float[Array, "frames rows inputs"], segment_ids: SegmentIds) -> Array:
        inputs = x.shape[-1]
        # A block that widens also halves the rows.
        step = 1 if inputs == self.channels else 2
        kernel = self.param("depthwise", nn.initializers.normal(0.3), (3, 3, inputs))
        bias = self.param("depthwise_bias", nn.initializers.zeros, (inputs,))
        x = depthwise(step, x * (segment_ids >= 0).astype(x.dtype)[:, None, None], kernel) + bias
        if self.excited:
            squeezed = Linear(inputs // 4, name="squeeze")(
                line_means(x.mean(1), segment_ids, self.lines)
            )
            gates = nn.hard_sigmoid(Linear(inputs, name="excite")(nn.relu(squeezed)))
            x = x * (nn.one_hot(segment_ids, self.lines, dtype=x.dtype) @ gates)[:, None]
        hidden = nn.gelu(Linear(2 * inputs, self.in_bfloat16, name="expand")(x))
        mixed = Linear(self.channels, self.in_bfloat16, name="project")(hidden)
        return x + mixed if step == 1 else mixed


class _Neck(nn.Module):
    @nn.compact
    def __call__(self, pairs: Float[Array, "pairs 384"], segment_ids: SegmentIds) -> Array:
        x = nn.swish(Linear(_CONTEXT, name="reduce")(pairs))
        kernel = self.param("depthwise", nn.initializers.normal(0.3), (7, _CONTEXT))
        bias = self.param("depthwise_bias", nn.initializers.zeros, (_CONTEXT,))
        x += nn.swish(
            bias + sum(shifted(x, segment_ids, tap - 3) * kernel[tap] for tap in range(7))
        )
        for index in range(2):
            x = _Attention(name=f"attention{index}")(x, segment_ids)
        return nn.LayerNorm(1e-6, name="norm")(x) + nn.swish(Linear(_CONTEXT, name="skip")(pairs))


class _Attention(nn.Module):
    @nn.compact
    def __call__(self, x: Float[Array, "pairs 120"], segment_ids: SegmentIds) -> Array:
        projected = Linear(3 * _CONTEXT, name="qkv")(nn.LayerNorm(1e-5, name="norm0")(x))
        queries, keys, values = projected.reshape(len(x), 3, _HEADS, -1).transpose(1, 2, 0, 3)
        scores = queries @ keys.mT * queries.shape[-1] ** -0.5
        weights = nn.softmax(jnp.where(segment_ids[:, None] == segment_ids, scores, -1e9))
        x += Linear(_CONTEXT, name="mix")((weights @ values).swapaxes(0, 1).reshape(x.shape))
        hidden = Linear(2 * _CONTEXT, name="expand")(nn.LayerNorm(1e-5, name="norm1")(x))
        return x + Linear(_CONTEXT, name="project")(nn.swish(hidden))
