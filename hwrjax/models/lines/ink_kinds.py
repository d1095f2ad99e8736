"""Tell an answer from ink that is none: struck-out words, bare rules, and the back of the sheet."""

from enum import IntEnum
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hwrjax.core.arrays import AnyArray
from hwrjax.models.lines.layers import Linear, SegmentIds, line_means

_WEIGHTS = np.array([1, 1.5, 0.7, 0.7], np.float32)
"""Of each kind's votes. A strike may show in few frames, but a long t-bar must not pass for one."""
_CLEAR_STRIKE = 0.75
"""A share of a word's votes. A crossed 7 or a flourish seldom gets so many."""


class InkKind(IntEnum):
    """What a frame can show. The first is an answer, and the last is read in case it is one."""

    WRITING = 0
    STRUCK_OUT = 1
    RULES = 2
    MIRRORED = 3
    PERHAPS_STRUCK_OUT = 4


LEARNED_KINDS = len(_WEIGHTS)
"""The network tells the first four apart."""


def is_read(kinds: Int[AnyArray, " frames"]) -> Bool[AnyArray, " frames"]:
    """Which frames reach the search."""
    return (kinds == InkKind.WRITING) | (kinds == InkKind.PERHAPS_STRUCK_OUT)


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

    A line's only word is not given up for a doubtful strike, as that would leave no answer.
    """
    spaces = posteriors @ np.array([False, *(char == " " for char in alphabet)], np.float32) > 0.5
    words = jnp.cumsum(spaces | (jnp.diff(segment_ids, prepend=-1) != 0))
    votes = jax.ops.segment_sum(nn.softmax(logits), words, len(words) + 1)[words]
    kinds = (votes * _WEIGHTS).argmax(1)
    alone = jax.ops.segment_sum(1 * spaces, segment_ids, len(words))[segment_ids] == 0
    unclear = votes[:, InkKind.STRUCK_OUT] < _CLEAR_STRIKE * votes.sum(1)
    perhaps = (kinds == InkKind.STRUCK_OUT) & alone & unclear
    kinds = jnp.where(perhaps, InkKind.PERHAPS_STRUCK_OUT, kinds)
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
