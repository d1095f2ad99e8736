"""Train the gaussian recipe: align with equal models, then size each model from its lengths."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hwrjax.image.features import window_features
from hwrjax.lexicon.spelling import encode
from hwrjax.models.gaussian import (
    LETTER_WIDTH,
    LONGEST_CHARACTER,
    METHODS,
    NEXT,
    SKIP,
    STAY,
    Chain,
    Gaussian,
    GaussianHmms,
    Topology,
    best_path,
    chain_terms,
    columns_of,
    pass_tokens,
)
from hwrjax.ops.semiring import LOG
from hwrjax.ops.shapes import AnyArray, batches_by_shape, bucket
from hwrjax.text import alphabet_of
from hwrjax.training.baum_welch import EmState, expectation_maximisation
from hwrjax.training.examples import Example
from hwrjax.training.run import TrainingRun

Frames = Float[np.ndarray, "frames features"]

Word = tuple[Frames, np.ndarray]
_FIRST_STATES = 5
_METHOD, _ALPHA, _SPLITS = "hist2NSkip", 0.2, 3


def fit(train: Sequence[Example], valid: Sequence[Example], run: TrainingRun) -> Gaussian:
    """Whole words alone train the models; no character is ever marked."""
    alphabet = alphabet_of([example.text for example in train])
    words = frame_words(train, alphabet)
    letters = cut_letters(fit_aligner(words, alphabet, run), words)
    hmms = fit_word_models(words, letters, run, _METHOD, _ALPHA, _SPLITS)
    return Gaussian(hmms, alphabet)


def frame_words(examples: Sequence[Example], alphabet: str) -> list[Word]:
    """Each word's frames and symbols."""
    words = []
    for example in examples:
        canvas, columns = columns_of(example.ink)
        words.append((window_features(canvas.pixels)[columns], encode(example.text, alphabet)))
    return words


def fit_aligner(words: Sequence[Word], alphabet: str, run: TrainingRun) -> GaussianHmms:
    """Short models from a flat start, good enough to find the characters' lengths."""
    pooled = np.concatenate([frames for frames, _ in words[:200]])
    hmms = flat_start([Topology(_FIRST_STATES)] * len(alphabet), [pooled] * len(alphabet))
    chains = [make_chain(hmms, *word) for word in words]
    return baum_welch(hmms, chains, run, "flat start", run.epochs or 8)


def cut_letters(hmms: GaussianHmms, words: Sequence[Word]) -> list[list[Frames]]:
    """Forced alignment: the frames of every instance of each symbol."""
    letters: list[list[Frames]] = [[] for _ in hmms.sizes]
    for indices, batch in batches_by_shape([make_chain(hmms, *word) for word in words], 32):
        for index, path in zip(
            indices[indices >= 0], np.asarray(_paths(hmms, batch)), strict=False
        ):
            frames, symbols = words[index]
            edges = character_edges(path[: len(frames)], hmms.sizes[symbols])
            for symbol, begin, end in zip(symbols, edges, edges[1:], strict=False):
                if 0 < end - begin <= LONGEST_CHARACTER:
                    letters[symbol].append(frames[begin:end])
    return letters


def fit_word_models(
    words: Sequence[Word],
    letters: Sequence[Sequence[Frames]],
    run: TrainingRun,
    method: str,
    alpha: float,
    splits: int,
) -> GaussianHmms:
    """Models with one method's topologies and `2 ** splits` Gaussians a state."""
    filled = [list(samples) or [words[0][0][:LETTER_WIDTH]] for samples in letters]
    topologies = [METHODS[method](np.array(list(map(len, one))), alpha) for one in filled]
    hmms = flat_start(topologies, [np.concatenate(samples) for samples in filled])
    chains = [make_chain(hmms, *word) for word in words]
    hmms = baum_welch(hmms, chains, run, "Baum-Welch", run.epochs or 4)
    for split in range(1, splits + 1):
        hmms = baum_welch(
            split_mixtures(hmms), chains, run, f"{2**split} Gaussians", run.epochs or 3
        )
    return hmms


_paths: Any = jax.jit(jax.vmap(best_path, (None, 0)))


# Flat start and Baum-Welch for Gaussian HMMs, on single characters or whole words.

VARIANCE_FLOOR = 0.05
"""As a share of each feature's variance over all frames."""
_PRIOR_FRAMES = 0.5


class Statistics(NamedTuple):
    """Expected counts, and sums of frames and their squares, by flattened model and state."""

    moments: Float[AnyArray, "states mixtures 1+2*features"]
    moves: Float[AnyArray, "states 3"]


def flat_start(topologies: Sequence[Topology], samples: Sequence[Frames]) -> GaussianHmms:
    """Every state of a model starts from the mean and variance of that model's `samples`."""
    sizes, skips = np.array(topologies, np.int32).T
    states = np.arange(bucket(int(sizes.max()), smallest=8))
    shape = (len(sizes), len(states), 1, samples[0].shape[1])
    means = np.array([frames.mean(0) for frames in samples])[:, None, None]
    variances = np.array([frames.var(0) for frames in samples])[:, None, None]
    moves = np.ones((*shape[:2], 3), np.float32)
    moves[..., STAY], moves[..., NEXT] = 0.6, 0.4
    moves[..., SKIP] = 0.1 * ((states % 2 == 0) & (states < 2 * skips[:, None]))
    with np.errstate(divide="ignore"):
        moves = np.log(moves / moves.sum(2, keepdims=True))
    variances = np.maximum(variances, VARIANCE_FLOOR * variances.mean(0) + 1e-8)
    full = (np.broadcast_to(array, shape).astype(np.float32) for array in (means, variances))
    return GaussianHmms(next(full), next(full), np.zeros(shape[:3], np.float32), moves, sizes)


def make_chain(hmms: GaussianHmms, frames: Frames, symbols: Sequence[int] | np.ndarray) -> Chain:
    """Join the models of a transcription. Frames and states share one size bucket."""
    stride = hmms.means.shape[1]
    states = np.concatenate([symbol * stride + np.arange(hmms.sizes[symbol]) for symbol in symbols])
    size = bucket(max(len(frames), len(states)), smallest=32 if len(symbols) == 1 else 128)
    padded = np.pad(frames, ((0, size - len(frames)), (0, 0)))
    chain = np.pad(states, (0, size - len(states))).astype(np.int32)
    return Chain(padded, np.int32(len(frames)), chain, np.int32(len(states)))


def baum_welch(
    hmms: GaussianHmms, chains: Sequence[Chain], run: TrainingRun, name: str, iterations: int
) -> GaussianHmms:
    """Re-estimate, leaving out the sequences that are too short for their models or fit oddly."""
    batches = batches_by_shape(chains, 32)
    lengths = np.array([chain.length for chain in chains])
    floor = VARIANCE_FLOOR * np.concatenate([c.frames[: c.length] for c in chains]).var(0) + 1e-8

    # Only in a word can a wrong label be told from an unusual hand.
    in_words = chains[0].size > hmms.sizes.max()
    return expectation_maximisation(
        EmState(hmms, np.zeros(len(chains))),
        batches,
        run,
        name=name,
        iterations=iterations,
        expect=expectations,
        maximise=partial(maximise, floor=floor),
        alignment_costs=lambda likelihoods: (
            -likelihoods / lengths if in_words else np.zeros(len(chains))
        ),
    ).hmms


@jax.jit
def expectations(
    hmms: GaussianHmms, chains: Chain, weights: Float[Array, " chains"]
) -> tuple[Statistics, Float[Array, " chains"]]:
    """The E step, and each chain's log likelihood. Occupancies are that likelihood's gradient."""

    def one(chain: Chain, weight: Array) -> tuple[Statistics, Array]:
        components, moves = chain_terms(hmms, chain)
        likelihood, (occupancy, taken) = jax.value_and_grad(pass_tokens, (0, 1))(
            jax.nn.logsumexp(components, axis=-1), moves, chain.length, chain.size, LOG
        )
        weight = jnp.where(jnp.isfinite(likelihood), weight, 0)
        shares = jax.nn.softmax(components, axis=-1) * occupancy[..., None] * weight
        powers = jnp.hstack([jnp.ones((len(shares), 1)), chain.frames, chain.frames**2])
        return Statistics(jnp.einsum("tsm,tf->smf", shares, powers), taken * weight), likelihood

    statistics, likelihoods = jax.vmap(one)(chains, weights)
    count = hmms.means.shape[0] * hmms.means.shape[1]
    pooled = (jnp.zeros((count, *x.shape[2:])).at[chains.states].add(x) for x in statistics)
    return Statistics(*pooled), likelihoods


def maximise(hmms: GaussianHmms, statistics: Statistics, floor: np.ndarray) -> GaussianHmms:
    """The M step. Half a frame of the old estimate keeps an unvisited state as it was."""
    moments = statistics.moments.reshape(*hmms.log_weights.shape, -1).astype(np.float64)
    counts, (sums, squares) = moments[..., :1] + _PRIOR_FRAMES, np.split(moments[..., 1:], 2, -1)
    means = (sums + _PRIOR_FRAMES * hmms.means) / counts
    squares = (squares + _PRIOR_FRAMES * (hmms.variances + hmms.means**2)) / counts
    moves = statistics.moves.reshape(hmms.moves.shape) + _PRIOR_FRAMES * np.isfinite(hmms.moves)
    with np.errstate(divide="ignore"):
        return hmms.replace(
            means=np.float32(means),
            variances=np.float32(np.maximum(squares - means**2, floor)),
            log_weights=np.float32(np.log(counts / counts.sum(2, keepdims=True))[..., 0]),
            moves=np.float32(np.log(moves / moves.sum(2, keepdims=True))),
        )


def split_mixtures(hmms: GaussianHmms) -> GaussianHmms:
    """Double every state's Gaussians, by moving two copies of each a little apart."""
    nudge = 0.2 * np.sqrt(hmms.variances)
    return hmms.replace(
        means=np.concatenate([hmms.means - nudge, hmms.means + nudge], axis=2),
        variances=np.tile(hmms.variances, (1, 1, 2, 1)),
        log_weights=np.tile(hmms.log_weights, (1, 1, 2)) - np.float32(np.log(2)),
    )


def character_edges(
    path: Int[np.ndarray, " frames"], sizes: Int[np.ndarray, " characters"]
) -> Int[np.ndarray, " characters+1"]:
    """The frames at which a `best_path` enters each character's model, and its end."""
    return np.searchsorted(path, np.append(0, np.cumsum(sizes)))
