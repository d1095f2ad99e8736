"""The gaussian recipe: no segmentation, but a sliding window and continuous HMMs."""

from collections.abc import Callable
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Float, Int

from hwrjax.first_level.tables import SpanTable, span_scores
from hwrjax.image.features import window_features
from hwrjax.image.graphemes import column_boxes, normalise
from hwrjax.image.ink import Ink
from hwrjax.models.model import Observation, Recogniser
from hwrjax.ops import loops
from hwrjax.ops.pytrees import Node, exportable
from hwrjax.ops.semiring import MAX, Semiring
from hwrjax.ops.shapes import AnyArray, bucket

LETTER_WIDTH = 14
LONGEST_CHARACTER = 39
"""In frames. Self-loops would allow any length, so this limit is part of the model."""
_LONGEST_GAP = 9


@exportable
class Columns(NamedTuple):
    """The window's features at each column."""

    frames: Float[AnyArray, "frames features"]
    length: Int[AnyArray, ""]


class GaussianHmms(Node):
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


class Gaussian(Recogniser):
    """The topology paper's character models, on whole words."""

    shortlist: ClassVar[int] = 2
    hmms: GaussianHmms
    alphabet: str = struct.field(pytree_node=False)

    def observe(self, ink: Ink) -> Observation:
        canvas, columns = columns_of(ink)
        frames = window_features(canvas.pixels)[columns]
        padding = bucket(len(frames) + 1, smallest=128) - 1 - len(frames)
        inputs = Columns(np.pad(frames, ((0, padding), (0, 0))), np.array(len(frames), np.int32))
        return Observation(inputs, column_boxes(canvas, 1, canvas.pixels.shape[1])[columns])

    def first_level(self, inputs: Columns) -> SpanTable:
        return self.hmms.table(inputs.frames, inputs.length, LONGEST_CHARACTER)


def columns_of(ink: Ink) -> tuple[Ink, Int[np.ndarray, " frames"]]:
    """The normalised word, and the columns to read: margins go, and wide gaps shrink."""
    canvas = normalise(ink, height=48, letter_width=LETTER_WIDTH)
    strongest = canvas.pixels.max(0)
    inked = strongest >= min(0.3, strongest.max())
    columns = np.arange(len(inked))
    since_ink = columns - np.maximum.accumulate(
        np.where(inked, columns, -len(inked) - _LONGEST_GAP)
    )
    return canvas, columns[(since_ink <= _LONGEST_GAP) & (columns <= columns[inked][-1] + 1)]


# Left-to-right character HMMs whose states emit from mixtures of diagonal Gaussians.


STAY, NEXT, SKIP = range(3)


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

    return loops.scan(step, jnp.where(states == 0, 0, -jnp.inf), emissions)[1][length - 1]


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


# Choose a left-to-right HMM's states from its character's lengths (Cirera et al., 2015).


Lengths = Int[np.ndarray, " samples"]


class Topology(NamedTuple):
    """States with self-loops. The skips go from state 0 to 2, from 2 to 4, and so on."""

    states: int
    skips: int = 0

    @property
    def parameters(self) -> int:
        """As the paper counts: nine means, nine variances and two transitions a state."""
        return 20 * self.states + self.skips


def fixed(lengths: Lengths, alpha: float) -> Topology:
    """`alpha` states, whatever the character."""
    return Topology(int(alpha))


def bakis(lengths: Lengths, alpha: float) -> Topology:
    """A share `alpha` of the mean length."""
    return Topology(max(1, round(alpha * float(np.mean(lengths)))))


def quantile(lengths: Lengths, alpha: float) -> Topology:
    """The greatest length that at most a share `alpha` of the samples fall short of."""
    ordered = np.sort(lengths)
    return Topology(int(ordered[min(int(alpha * len(ordered) + 1e-9), len(ordered) - 1)]))


def hist2nskip(lengths: Lengths, alpha: float) -> Topology:
    """`quantile`, with just enough skips for the shortest sample that skips can admit."""
    states = quantile(lengths, alpha).states
    fewest_frames = states - (states - 1) // 2
    return Topology(states, states - int(lengths[lengths >= fewest_frames].min()))


METHODS: dict[str, Callable[[Lengths, float], Topology]] = {
    "Fixed": fixed,
    "Bakis": bakis,
    "Quantile": quantile,
    "hist2NSkip": hist2nskip,
}
