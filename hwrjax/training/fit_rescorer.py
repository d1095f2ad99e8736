"""Train the span rescorer against the rivals that the first pass really finds."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int

from hwrjax.models.line_model import Frames
from hwrjax.models.networks import WIDTH
from hwrjax.ops.shapes import AnyArray, stack_padded
from hwrjax.rescoring.ranking import weighted_sum
from hwrjax.rescoring.rescorers import SpanRescorer
from hwrjax.search.candidates import Alignment, Candidates
from hwrjax.training.nbest_lists import NBestList
from hwrjax.training.run import TrainingRun

MOST_CHARACTERS, MOST_FRAMES = 24, 96
"""Longer words are left out of training, which then has one shape."""
WEIGHT = 0.5
"""The share of the second opinion that training assumes."""
_BATCH, _EPOCHS, _RATE, _DROPOUT = 32, 4, 3e-3, 0.25
_CLASSIFYING_WEIGHT = 0.3


class NBestExample(NamedTuple):
    """A word's frames, the first pass's best candidates, and which of them are right."""

    features: Float[AnyArray, "frames width"]
    length: Int[AnyArray, ""]
    candidates: Candidates
    first_pass_scores: Float[AnyArray, " candidates"]
    right: Bool[AnyArray, " candidates"]


def untrained_rescorer(alphabet: str, seed: int) -> dict[str, Any]:
    """Weights that correct nothing."""
    spans = np.zeros((1, 1), np.int32)
    candidates = Candidates(spans, spans[0], Alignment(np.zeros(1), spans, spans, spans))
    inputs = np.zeros((2, WIDTH), np.float32), np.int32(2), candidates
    return jax.device_get(
        jax.jit(SpanRescorer(alphabet).init)(jax.random.key(seed), *inputs)["params"]
    )


def nbest_examples(tried: Iterable[tuple[Frames, NBestList]]) -> list[NBestExample]:
    """The words that are short enough, and whose right entry is among their candidates."""
    lists = []
    for frames, (ranking, right) in tried:
        symbols, lengths, (score, *path) = ranking.candidates
        if right.any() and lengths.max() <= MOST_CHARACTERS and frames.length <= MOST_FRAMES:
            symbols, *path = (_sized(x.T, MOST_CHARACTERS).T for x in (symbols, *path))
            # The MLP is to learn only what the model of spelling leaves undecided.
            score = score + ranking.spelling_scores
            candidates = Candidates(symbols, lengths, Alignment(score, *path))
            features = frames.features[: frames.length].astype(np.float16)
            lists.append(
                NBestExample(
                    features,
                    frames.length,
                    candidates,
                    ranking.first_pass_scores - ranking.priors,
                    right,
                )
            )
    return lists


def fit_rescorer(
    params: dict[str, Any],
    alphabet: str,
    lists: Sequence[NBestExample],
    run: TrainingRun,
    name: str = "rescorer",
) -> dict[str, Any]:
    """Raise the right entry over its rivals, and name each of its characters from its span."""
    steps = _EPOCHS * len(lists) // _BATCH
    # A few hundred words only nudge it.
    peak = _RATE * min(1, len(lists) / 3000)

    def step(state: Any, random: np.random.Generator) -> Any:
        chosen = [lists[row] for row in random.integers(len(lists), size=_BATCH)]
        batch = stack_padded(
            [one._replace(features=_sized(one.features, MOST_FRAMES)) for one in chosen]
        )
        kept = random.random((_BATCH, 1, WIDTH)) > _DROPOUT
        *learning, done = state
        rate = np.float32(peak * (1 - done / steps))
        return *_update(alphabet, *learning, batch, kept, rate), done + 1

    state = (params, optax.scale_by_adam().init(params), np.int32(0))
    return jax.device_get(run.loop(name, state, step, steps)[0])


@partial(jax.jit, static_argnums=0)
def _update(
    alphabet: str, params: Any, moments: Any, batch: NBestExample, kept: Array, rate: Array
) -> tuple[Any, Any]:
    def cost(params: Any, one: NBestExample, kept: Array) -> Array:
        features = one.features.astype(jnp.float32) * kept
        opinions: Any = SpanRescorer(alphabet).apply(
            {"params": params}, features, one.length, one.candidates
        )
        found = jnp.isfinite(one.first_pass_scores)
        first, aligned = (
            jnp.where(found, x, -1e4)
            for x in (one.first_pass_scores, one.candidates.alignments.score)
        )
        shares = jax.nn.log_softmax(
            weighted_sum(first, aligned + opinions.corrections.sum(1), WEIGHT)
        )
        misnamed = -opinions.log_probs[one.right.argmax()].sum()
        return _CLASSIFYING_WEIGHT * misnamed - jax.nn.logsumexp(shares, where=one.right)

    gradients = jax.grad(lambda p: jax.vmap(cost, (None, 0, 0))(p, batch, kept).mean())(params)
    updates, moments = optax.scale_by_adam().update(gradients, moments)
    return jax.tree.map(lambda x, by: x - rate * (by + 0.1 * x), params, updates), moments


def _sized(array: np.ndarray, rows: int) -> np.ndarray:
    return np.pad(array[:rows], ((0, max(0, rows - len(array))), (0, 0)))
