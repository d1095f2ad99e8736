"""The two line networks, which give CTC scores for every four columns of a line."""

import unicodedata
from functools import cache
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hwrjax.models.layers import Linear, SegmentIds, depthwise, kind_logits, line_means, shifted
from hwrjax.text import base_letters

WIDTH = 256
_DILATIONS = (1, 2, 4, 1)
_ACCENTS = 64
"""Unicode's first combining marks. The last stands for any other, and for a stroke."""
_FLOOR = -16.0
"""The pretrained classifier is too sure of itself on old hands, so its veto is capped."""
_ZEROS = nn.initializers.zeros


class Outputs(NamedTuple):
    """What the network makes of a strip.

    Attributes:
        logits: For the blank, which is class 0, and each character.
        features: What each frame shows, before any context is added.
        legible: For each line, the log odds that it is writing, and the right way up.
        kinds: Logits for each `InkKind`, if the network has learned them.
    """

    logits: Float[Array, "frames classes"]
    features: Float[Array, "frames width"]
    legible: Float[Array, " lines"]
    kinds: Float[Array, "frames kinds"] | None


class Encoding(NamedTuple):
    """What each frame shows, and what each pair of frames is in the context of its line."""

    shapes: Float[Array, "frames rows 384"]
    context: Float[Array, "frames/2 120"]


class LineNetwork(nn.Module):
    """It weighs the pretrained classifier's scores and adds to them, at first nothing.

    Attributes:
        lines: The most lines in a strip.
        in_bfloat16: Multiply in bfloat16.
        steady: But not after the attention, whose rounding varies with a line's place in the
            strip. bfloat16 would magnify that.
    """

    alphabet: str
    lines: int = 1
    in_bfloat16: bool = False
    steady: bool = False

    @nn.compact
    def __call__(
        self, pixels: Float[Array, "height width"] | Encoding, segment_ids: SegmentIds
    ) -> Outputs:
        """The encoder's output may stand in for the pixels."""
        if not isinstance(pixels, Encoding):
            pixels = Encoder(self.lines, self.in_bfloat16, name="encoder")(pixels, segment_ids)
        shapes, context = (part.astype(jnp.float32) for part in pixels)
        classes = len(self.alphabet) + 1
        pretrained = nn.log_softmax(Linear(classes, name="classifier")(context))
        pretrained = jnp.repeat(jnp.maximum(pretrained, _FLOOR), 2, axis=0)

        shapes = nn.LayerNorm(name="shapes_norm")(shapes.reshape(len(shapes), -1))
        features = Linear(WIDTH, self.in_bfloat16, name="shapes")(shapes)
        # The two frames of a pair each get their own view of its context.
        context = Linear(2 * WIDTH, name="context")(nn.LayerNorm(name="context_norm")(context))
        x = features + context.reshape(features.shape)
        in_bfloat16 = self.in_bfloat16 and not self.steady
        for index, dilation in enumerate(_DILATIONS):
            normed = nn.LayerNorm(name=f"norm{index}")(x)
            near = jnp.hstack([shifted(normed, segment_ids, by) for by in (-dilation, 0, dilation)])
            hidden = nn.gelu(Linear(WIDTH, in_bfloat16, name=f"expand{index}")(near))
            x += Linear(WIDTH, in_bfloat16, name=f"project{index}")(hidden)
        x = nn.LayerNorm(name="norm")(x)

        letters = Letters(self.alphabet, _ZEROS, name="letters")(x)
        legible = Linear(1, kernel_init=_ZEROS, name="legible")(
            line_means(x, segment_ids, self.lines)
        )
        trust = nn.sigmoid(Linear(1, kernel_init=_ZEROS, name="trust")(x))
        kinds = kind_logits(self, x, segment_ids)
        return Outputs(trust * pretrained + letters, features, legible[:, 0], kinds)


class Letters(nn.Module):
    """A dense layer to the classes, whose weights follow their `composition`."""

    alphabet: str
    kernel_init: nn.initializers.Initializer = nn.initializers.lecun_normal()

    @nn.compact
    def __call__(self, x: Float[Array, "frames inputs"]) -> Float[Array, "frames classes"]:
        matrix = composition(self.alphabet)
        kernel = self.param("kernel", self.kernel_init, (x.shape[-1], len(matrix)), jnp.float32)
        bias = self.param("bias", _ZEROS, (len(matrix),), jnp.float32)
        return x @ (kernel @ matrix) + bias @ matrix


@cache
def composition(alphabet: str) -> Float[np.ndarray, "accents+classes classes"]:
    """A letter scores as itself, its base and its accent, so rare ones learn from common ones."""
    matrix = np.eye(_ACCENTS + len(alphabet) + 1, len(alphabet) + 1, -_ACCENTS, np.float32)
    for column, char in enumerate(alphabet, 1):
        base = base_letters(char)
        if len(base) == 1 and base != char and base in alphabet:
            accent = ord(unicodedata.normalize("NFD", char)[-1]) - 0x300
            matrix[_ACCENTS + 1 + alphabet.index(base), column] = 1
            matrix[accent if 0 <= accent < _ACCENTS else _ACCENTS - 1, column] = 1
    return matrix


# The encoder of PP-OCRv6 small, PaddleOCR's text recogniser, with its batch norms folded in.


STRIDE = 4
"""Columns in a frame. The attention blocks take frames in pairs."""
BLOCKS = (
    *((96, True), (96, False), (96, False)),
    *((192, False), *((192, True), (192, False)) * 3),
    *((384, False), (384, True), (384, False)),
)
"""Each block's channels, and whether it has a squeeze-and-excite."""
_CONTEXT, _HEADS = 120, 8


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


# A small convolutional network with the line network's inputs and outputs, and no pretraining.


_SMALL_DILATIONS = (1, 2, 3)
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

        for index, dilation in enumerate(_SMALL_DILATIONS):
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
