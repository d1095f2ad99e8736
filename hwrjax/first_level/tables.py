"""The first level's tables of scores. A symbol is an index into the model's alphabet."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from hwrjax.ops import loops
from hwrjax.ops.pytrees import Node
from hwrjax.ops.shapes import AnyArray


class SpanTable(Node):
    """Log scores of every character over every short stretch; words score by their best path.

    Cuts are numbered 0 to `length`, and spans are half-open. Later cuts are padding.

    Attributes:
        scores: `scores[s, k, d, e]` is symbol `s` written in letter case `k` over the `d` segments
            that end at cut `e`. Duration 0 takes no segment. What is impossible is `-inf`.
        transitions: `transitions[s, j, k]` is the cost of writing `s` in case `k` after a
            character in case `j`. A word starts as if after case 0.
        length: The number of real segments.
        deleted: How many segments of each span are passed over as noise, if the model can.
    """

    scores: Float[AnyArray, "symbols cases durations cuts"]
    transitions: Float[AnyArray, "symbols cases cases"]
    length: Int[AnyArray, ""]
    deleted: Int[AnyArray, "symbols durations cuts"] | None = None

    @property
    def symbols(self) -> int:
        """The size of its alphabet."""
        return self.scores.shape[-4]


class CtcTable(Node):
    """Log scores of each frame; words score by the sum over all their CTC alignments.

    A frame need not sum to one. Frames from `length` on are padding.
    """

    scores: Float[AnyArray, "frames symbols"]
    blank: Float[AnyArray, " frames"]
    length: Int[AnyArray, ""]

    @property
    def symbols(self) -> int:
        """The size of its alphabet, without the blank."""
        return self.scores.shape[-1]


Table = SpanTable | CtcTable


# The first level of two-level decoding: run one HMM from every cut (eq. 8 to 10).


def span_scores(
    start: Any,
    advance: Callable[[Any, Array], Any],
    leave: Callable[[Any], Array],
    emissions: Float[Array, "frames ..."],
    longest: int,
) -> Float[Array, "durations cuts"]:
    """One model's score over the `d` frames that end at each cut, for `d` up to `longest`.

    Args:
        start: The model's states before its first frame.
        advance: Takes the states through one frame's emissions.
        leave: The score of ending the character in those states.
        emissions: The model's log emission scores.
        longest: The most frames that the model may take.
    """
    cuts = len(emissions) + 1
    # The last axis counts begin frames, and is the one that XLA vectorises.
    padded = jnp.pad(
        jnp.moveaxis(emissions, 0, -1), [(0, 0)] * (emissions.ndim - 1) + [(0, longest + 1)]
    )

    def lengthen(states: Any, duration: Any) -> tuple[Any, Array]:
        frames = lax.dynamic_slice_in_dim(padded, duration, cuts, -1)
        ended = jnp.pad(jax.vmap(leave, -1)(states), (longest, 0), constant_values=-jnp.inf)
        by_end = lax.dynamic_slice_in_dim(ended, longest - duration, cuts)
        return jax.vmap(advance, -1, -1)(states, frames), by_end

    states = jax.tree.map(lambda x: jnp.repeat(jnp.asarray(x)[..., None], cuts, -1), start)
    return loops.scan(lengthen, states, np.arange(longest + 1), unroll=longest <= 3)[1]
