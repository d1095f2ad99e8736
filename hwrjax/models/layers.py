"""What the line networks are built of."""

from enum import IntEnum
from functools import partial, reduce
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from hwrjax.ops.compiler import unfused
from hwrjax.ops.placement import on_cpu
from hwrjax.ops.precision import product
from hwrjax.ops.shapes import AnyArray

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
        return (product(x.reshape(-1, x.shape[-1]), kernel, self.in_bfloat16) + bias).reshape(
            *x.shape[:-1], -1
        )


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


def depthwise(
    step: int, x: Float[Array, "frames rows channels"], kernel: Float[Array, "3 3 channels"]
) -> Float[Array, "frames rows/step channels"]:
    """A 3x3 depthwise convolution. XLA's own takes sixty times as long on a CPU."""
    if on_cpu():
        return _by_shifts(step, x, kernel)
    return lax.conv_general_dilated(
        x[None],
        kernel[:, :, None].astype(x.dtype),
        (1, step),
        ((1, 1), (1, 1)),
        dimension_numbers=("NHWC", "HWIO", "NHWC"),
        feature_group_count=x.shape[-1],
    )[0]


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _by_shifts(step: int, x: Array, kernel: Array) -> Array:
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
    return _by_shifts(1, spread, kernel[::-1, ::-1]), by_kernel


_by_shifts.defvjp(lambda step, *both: (_by_shifts(step, *both), both), _depthwise_backward)


# Tell an answer from ink that is none: struck-out words, bare rules, and the back of the sheet.


_WEIGHTS = np.array([1, 1.5, 0.7, 0.7], np.float32)
"""Of each kind's votes. A strike may show in few frames, but a long t-bar must not pass for one."""
_CLEAR_STRIKE, _CLEARLY_MIRRORED = 0.75, 0.9
"""Shares of a word's votes. A crossed 7, a flourish or a backward slant seldom gets so many."""


class InkKind(IntEnum):
    """What a frame can show. The first is an answer, and the last two are read in case they are."""

    WRITING = 0
    STRUCK_OUT = 1
    RULES = 2
    MIRRORED = 3
    PERHAPS_STRUCK_OUT = 4
    PERHAPS_MIRRORED = 5


IN_DOUBT = InkKind.PERHAPS_STRUCK_OUT, InkKind.PERHAPS_MIRRORED

LEARNED_KINDS = len(_WEIGHTS)
"""The network tells the first four apart."""


def is_read(kinds: Int[AnyArray, " frames"]) -> Bool[AnyArray, " frames"]:
    """Which frames reach the search."""
    return (kinds == InkKind.WRITING) | (kinds >= min(IN_DOUBT))


def kind_logits(
    network: Any, x: Float[Array, "frames width"], segment_ids: SegmentIds
) -> Array | None:
    """Logits for each `InkKind`, from a frame and its whole line. Older weights lack the layer."""
    if not network.has_variable("params", "kinds"):
        return None
    lines = nn.one_hot(segment_ids, network.lines) @ line_means(x, segment_ids, network.lines)
    return Linear(LEARNED_KINDS, name="kinds")(jnp.hstack([x, lines]))


def likeliest_kinds(
    logits: Float[Array, "frames kinds"],
    posteriors: Float[Array, "frames classes"],
    segment_ids: SegmentIds,
    alphabet: str,
) -> Int[Array, " frames"]:
    """The `InkKind` of each frame's word, by the votes of all its frames. Padding is writing.

    A word is given up only for what is beyond doubt.
    """
    spaces = posteriors @ np.array([False, *(char == " " for char in alphabet)], np.float32) > 0.5
    words = jnp.cumsum(spaces | (jnp.diff(segment_ids, prepend=-1) != 0))
    votes = jax.ops.segment_sum(nn.softmax(logits), words, len(words) + 1)[words]
    kinds = (votes * _WEIGHTS).argmax(1)
    for kind, clear, doubted in (
        (InkKind.STRUCK_OUT, _CLEAR_STRIKE, InkKind.PERHAPS_STRUCK_OUT),
        (InkKind.MIRRORED, _CLEARLY_MIRRORED, InkKind.PERHAPS_MIRRORED),
    ):
        kinds = jnp.where((kinds == kind) & (votes[:, kind] < clear * votes.sum(1)), doubted, kinds)
    return jnp.where((segment_ids >= 0) & ~spaces, kinds, InkKind.WRITING).astype(jnp.int32)


def only_answers(
    posteriors: Float[Array, "frames classes"], kinds: Int[Array, " frames"], alphabet: str
) -> Float[Array, "frames classes"]:
    """The frames of one line, with blanks for what is no answer, or one space between words."""
    space, passed = alphabet.find(" ") + 1, ~is_read(kinds)
    lettered = posteriors.at[:, [0, space]].set(0).sum(1) > 0.5
    lettered &= ~passed
    gaps, frames = jnp.cumsum(lettered), jnp.arange(len(kinds))
    starts = jax.ops.segment_min(jnp.where(passed, frames, len(kinds)), gaps, len(kinds) + 1)[gaps]
    between_words = (frames == starts) & (gaps > 0) & (gaps < gaps[-1])
    silence = nn.one_hot(between_words * space, posteriors.shape[1], dtype=posteriors.dtype)
    return jnp.where(((starts < len(kinds)) & ~lettered)[:, None], silence, posteriors)
