"""The hybrid model's searches against flat Viterbi and a plain numba walk."""

from collections.abc import Callable
from functools import partial
from itertools import groupby
from typing import Any

import jax
import numpy as np

import hwrjax
from experiments.harness.corpus import subset
from experiments.harness.decoding import Decoders
from experiments.harness.study import Row, Study
from experiments.harness.timing import in_turns
from experiments.peers.numba_walk import NumbaWalk
from hwrjax import research
from hwrjax.ops.shapes import stack_padded

_WORDS = 60


def against_baselines(study: Study) -> list[Row]:
    """The same seeded words for every decoder, from their observation sequences on."""
    model: Any = jax.device_put(hwrjax.load_model("hybrid"))
    hmms, entries = model.recogniser.hmms, study.corpus.spellable(model.alphabet)
    examples = subset(study.corpus.examples("test"), _WORDS)
    inputs = [model.recogniser.observe(example.ink).inputs for example in examples]
    decoders, walk = Decoders(hmms, entries), NumbaWalk(hmms, entries)
    inputs.sort(key=lambda one: len(one.observed))
    batches = [stack_padded(list(own)) for _, own in groupby(inputs, lambda one: len(one.observed))]
    best = decoders.best_row()

    def each(decode: Callable) -> list[int]:
        return [decode(one[:2]) for one in inputs]

    def public(count: int) -> np.ndarray:
        return np.concatenate([_best_rows(model, batch, decoders.tree, count) for batch in batches])

    times = in_turns({"flat Viterbi": partial(each, best["flat Viterbi"])}, 1) | in_turns(
        {
            "numba tree walk": partial(each, walk),
            "exhaustive scan": partial(each, best["tree two-level"]),
            "research.search, ten best": partial(public, 10),
            "research.search, best entry": partial(public, 1),
        }
    )
    baseline = times["flat Viterbi"]
    return [
        {
            "search": name,
            "ms a word": 1000 * seconds / len(inputs),
            "times Viterbi's speed": baseline.seconds / seconds,
            f"same best entry, of {len(inputs)}": np.equal(rows, baseline.result).sum(),
        }
        for name, (rows, seconds, _) in times.items()
    ]


@partial(jax.jit, static_argnums=3)
def _best_rows(model: hwrjax.Model, batch: Any, tree: Any, count: int) -> jax.Array:
    def one(inputs: Any) -> jax.Array:
        return research.search(research.first_level(model, inputs), tree, count=count).rows[0]

    return jax.vmap(one)(batch)
