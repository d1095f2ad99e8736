"""The loop of expectation-maximisation that both kinds of HMM are trained in."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from hwrjax.training.forced import outliers
from hwrjax.training.run import TrainingRun

Costs = Float[np.ndarray, " words"]


class EmState(NamedTuple):
    """The models, and how badly each word fitted those before them."""

    hmms: Any
    alignment_costs: Costs


def expectation_maximisation(
    state: EmState,
    batches: Sequence[tuple[np.ndarray, Any]],
    run: TrainingRun,
    *,
    name: str,
    iterations: int,
    expect: Callable[[Any, Any, np.ndarray], tuple[Any, Any]],
    maximise: Callable[[Any, Any], Any],
    alignment_costs: Callable[[Costs], Costs],
) -> EmState:
    """A word with another's label fits far worse than the rest, and is left out of the counts.

    Args:
        batches: From `batches_by_shape`.
        expect: From the models, a batch and its weights to statistics and log likelihoods.
        maximise: From the models and the summed statistics to new models.
        alignment_costs: From all the words' log likelihoods to how badly each fits.
    """

    def iterate(state: EmState, _: np.random.Generator) -> EmState:
        # The spare last place is for the fillers of a batch.
        weights = np.append(~outliers(state.alignment_costs), False).astype(np.float32)
        likelihoods, total = np.zeros(len(weights)), None
        for indices, batch in batches:
            statistics, likelihoods[indices] = expect(state.hmms, batch, weights[indices])
            total = statistics if total is None else jax.tree.map(np.add, total, statistics)
        return EmState(
            maximise(state.hmms, jax.device_get(total)), alignment_costs(likelihoods[:-1])
        )

    return run.loop(name, state, iterate, iterations)
