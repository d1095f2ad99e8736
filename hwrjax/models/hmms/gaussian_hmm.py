"""Left-to-right character HMMs whose states emit from mixtures of diagonal Gaussians."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import lax
from jaxtyping import Array, Float, Int

from hwrjax.core.arrays import AnyArray
from hwrjax.core.semiring import MAX, Semiring
from hwrjax.first_level.spanning import span_scores
from hwrjax.first_level.tables import SpanTable

STAY, NEXT, SKIP = range(3)


class GaussianHmms(struct.PyTreeNode):
    """One model for each symbol, padded to the most states of any.

    Attributes:
        log_weights: The mixture weights.
        moves: The log probabilities of `STAY`, `NEXT` and `SKIP`. The last state's `NEXT` leaves.
        sizes: Each model's number of states.
    """

    means: Float[AnyArray, "models states mixtures features"]
    variances: Float[AnyArray, "models states mixtures features"]
    log_weights: Float[AnyArray, "models states mixtures"]
    moves: Float[AnyArray, "models states 3"]
    sizes: Int[AnyArray, " models"]

    def table(
        self, frames: Float[Array, "frames features"], length: Array, longest: int
    ) -> SpanTable:
        """The first level, for characters of up to `longest` frames."""
        components = log_densities(frames, self.means, self.variances) + self.log_weights
        emissions = jax.nn.logsumexp(components, axis=-1)

        def one_model(emissions: Array, moves: Array, size: Array) -> Array:
            # The states hold the score of being about to emit; the one past the last has left.
            states = jnp.arange(len(moves) + 1)
            moves = jnp.where(states[:-1, None] < size, moves, -jnp.inf)
            start = jnp.where(states == 0, 0, -jnp.inf)
            return span_scores(
                start, partial(advance, moves=moves), lambda x: x[size], emissions, longest
            )

        scores = jax.vmap(one_model, (1, 0, 0))(emissions, self.moves, self.sizes)
        return SpanTable(scores[:, None], jnp.zeros((len(scores), 1, 1)), length)


class Chain(NamedTuple):
    """A sequence of frames, and the states of the models that spell it, end to end.

    Attributes:
        states: Indices into the flattened models and states, padded.
        size: The number of real states.
    """

    frames: Float[AnyArray, "frames features"]
    length: Int[AnyArray, ""]
    states: Int[AnyArray, " chain"]
    size: Int[AnyArray, ""]


def log_densities(
    frames: Float[Array, "frames features"],
    means: Float[Array, "*gaussians features"],
    variances: Float[Array, "*gaussians features"],
) -> Float[Array, "frames *gaussians"]:
    """Every diagonal Gaussian at every frame, as one matrix product."""
    constant = (means**2 / variances + jnp.log(2 * np.pi * variances)).sum(-1)
    weights = jnp.concatenate([1 / variances, -2 * means / variances], axis=-1)
    powers = jnp.concatenate([frames**2, frames], axis=-1)
    return -0.5 * (jnp.tensordot(powers, weights, (1, -1), precision="highest") + constant)


def advance(
    tokens: Float[Array, " states+1"],
    emissions: Float[Array, " states"],
    moves: Float[Array, "states 3"],
    semiring: Semiring = MAX,
) -> Float[Array, " states+1"]:
    """Token passing: emit one frame in every state, then pass each token along each move."""
    emitted = tokens[:-1] + emissions
    passed = [
        jnp.pad(emitted + moves[:, jump], (jump, 2 - jump), constant_values=-jnp.inf)[:-1]
        for jump in (STAY, NEXT, SKIP)
    ]
    return semiring.sum(passed)


def pass_tokens(
    emissions: Float[Array, "frames states"],
    moves: Float[Array, "states 3"],
    length: Int[Array, ""],
    size: Int[Array, ""],
    semiring: Semiring = MAX,
) -> Float[Array, ""]:
    """The log score of going through the first `size` states in the first `length` frames."""
    states = jnp.arange(len(moves) + 1)
    moves = jnp.where(states[:-1, None] < size, moves, -jnp.inf)

    def step(tokens: Array, emissions: Array) -> tuple[Array, Array]:
        tokens = advance(tokens, emissions, moves, semiring)
        return tokens, tokens[size]

    return lax.scan(step, jnp.where(states == 0, 0, -jnp.inf), emissions)[1][length - 1]


def chain_terms(hmms: GaussianHmms, chain: Chain) -> tuple[Array, Array]:
    """Along a chain, the log score of each frame in each mixture component, and the moves."""
    means, variances, log_weights, moves = (
        jnp.reshape(array, (-1, *array.shape[2:]))[chain.states]
        for array in (hmms.means, hmms.variances, hmms.log_weights, hmms.moves)
    )
    return log_densities(chain.frames, means, variances) + log_weights, moves


def chain_score(hmms: GaussianHmms, chain: Chain, semiring: Semiring = MAX) -> Float[Array, ""]:
    """The log score of a chain: of its best path, or with `LOG` of all paths."""
    components, moves = chain_terms(hmms, chain)
    emissions = jax.nn.logsumexp(components, axis=-1)
    return pass_tokens(emissions, moves, chain.length, chain.size, semiring)


def best_path(hmms: GaussianHmms, chain: Chain) -> Int[Array, " frames"]:
    """The place in the chain of each frame. The best path's gradient marks the states it takes."""
    components, moves = chain_terms(hmms, chain)
    emissions = jax.nn.logsumexp(components, axis=-1)
    return jax.grad(pass_tokens)(emissions, moves, chain.length, chain.size).argmax(1)
