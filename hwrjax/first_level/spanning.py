"""The first level of two-level decoding: run one HMM from every cut (eq. 8 to 10)."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float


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
    return lax.scan(lengthen, states, np.arange(longest + 1), unroll=longest <= 3)[1]
