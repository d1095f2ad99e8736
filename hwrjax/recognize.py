"""The whole recogniser as one pure function."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from hwrjax.first_level.tables import Table
from hwrjax.lexicon.shards import Shard
from hwrjax.model import Model
from hwrjax.rescoring.combine import weighted_sum
from hwrjax.rescoring.evidence import weigh
from hwrjax.rescoring.ranking import Ranking, select
from hwrjax.search.first_pass import FirstPass, Method, first_pass
from hwrjax.search.free import free_pass


@partial(jax.jit, static_argnames=("top", "search"))
def recognize(
    model: Model, shard: Shard, inputs: PyTree[Array], *, top: int = 10, search: Method = "auto"
) -> Ranking:
    """Rank one shard's entries for one image. Pure, jitted, and ready for `jax.vmap`.

    Args:
        model: From `load_model`.
        shard: From `prepare_lexicon`.
        inputs: One image of those from `prepare_images`.
        top: How many of the search's best spellings to rescore and return.
        search: "certified", "exhaustive", or "auto" for the faster. All give the same result.
    """
    inputs = model.recogniser.encode(inputs)
    table = model.recogniser.first_level(inputs)
    best = first_pass(table, shard.tree, count=top, method=search)
    return _rescore(model, inputs, table, best, shard.log_priors, shard.entries[best.rows])


@partial(jax.jit, static_argnames="top")
def recognize_freely(model: Model, inputs: PyTree[Array], *, top: int = 10) -> Ranking:
    """The same with no lexicon. The strings are in the ranking's `candidates`."""
    inputs = model.recogniser.encode(inputs)
    table = model.recogniser.as_written(inputs)
    best = free_pass(table, model.bigram, count=top)
    # The bigram already holds the characters' priors, so the second opinion gets even ones.
    even = jnp.full(len(model.alphabet), -jnp.log(len(model.alphabet)))
    return _rescore(model, inputs, table, best, even, best.rows)


def _rescore(
    model: Model,
    inputs: PyTree[Array],
    table: Table,
    best: FirstPass,
    log_priors: Float[Array, " symbols"],
    entries: Int[Array, " count"],
) -> Ranking:
    second = model.recogniser.rescore(inputs, best.candidates, log_priors)
    scores = weighted_sum(best.scores - best.priors, second, model.weight) + best.priors
    evidence = jax.vmap(weigh, (None, 0, 0, 0))(table, *best.candidates)
    entries = jnp.where(best.rows >= 0, entries, -1)
    ranking = Ranking(
        entries, scores, best.scores, second, best.priors, best.rows, best.candidates, evidence
    )
    return select(ranking, jnp.argsort(-scores, stable=True))
