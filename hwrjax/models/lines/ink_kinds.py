"""Tell an answer from ink that is none: struck-out words, bare rules, and the back of the sheet."""

from enum import IntEnum
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from hwrjax.models.lines.layers import Linear, SegmentIds, line_means, shifted

_REACH = 4
"""The frames on each side that have a say in a frame's kind. That is about one character."""
_ODDS_FOR_WRITING = 4.0
"""To lose a word is worse than to read one that was struck out."""


class InkKind(IntEnum):
    """What a frame can show. Only the first is an answer."""

    WRITING = 0
    STRUCK_OUT = 1
    RULES = 2
    MIRRORED = 3


def kind_logits(
    network: Any, x: Float[Array, "frames width"], segment_ids: SegmentIds
) -> Array | None:
    """Logits for each `InkKind`, from a frame and its whole line. Older weights lack the layer."""
    if not network.has_variable("params", "kinds"):
        return None
    lines = nn.one_hot(segment_ids, network.lines) @ line_means(x, segment_ids, network.lines)
    return Linear(len(InkKind), name="kinds")(jnp.hstack([x, lines]))


def likeliest_kinds(
    logits: Float[Array, "frames kinds"], segment_ids: SegmentIds
) -> Int[Array, " frames"]:
    """Each frame's `InkKind`. Padding counts as writing."""
    shares = nn.softmax(logits)
    votes = jnp.stack([shifted(shares, segment_ids, by) for by in range(-_REACH, _REACH + 1)]).sum(
        0
    )
    votes = votes.at[:, InkKind.WRITING].multiply(_ODDS_FOR_WRITING)
    return jnp.where(segment_ids >= 0, votes.argmax(1), InkKind.WRITING).astype(jnp.int32)


def only_answers(
    posteriors: Float[Array, "frames classes"], kinds: Int[Array, " frames"], alphabet: str
) -> Float[Array, "frames classes"]:
    """The frames of one line, with blanks for what is no answer, or one space between words."""
    space, passed = alphabet.find(" ") + 1, kinds != InkKind.WRITING
    lettered = posteriors.at[:, [0, space]].set(0).sum(1) > 0.5
    lettered &= ~passed
    gaps, frames = jnp.cumsum(lettered), jnp.arange(len(kinds))
    starts = jax.ops.segment_min(jnp.where(passed, frames, len(kinds)), gaps, len(kinds) + 1)[gaps]
    between_words = (frames == starts) & (gaps > 0) & (gaps < gaps[-1])
    silence = nn.one_hot(between_words * space, posteriors.shape[1], dtype=posteriors.dtype)
    return jnp.where(((starts < len(kinds)) & ~lettered)[:, None], silence, posteriors)
