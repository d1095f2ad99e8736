"""A beam over the tree, which proves nothing but gives branch and bound good entries to beat."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from hwrjax.core.xla_hints import take, top_k
from hwrjax.lexicon.tree import ROOT, Tree
from hwrjax.search.best import Request, no_best
from hwrjax.search.branch_and_bound import SearchStatistics
from hwrjax.search.lanes import SharedStep, Waiting, visit, waiting_at


class _BeamState(NamedTuple):
    waiting: Int[Array, "words kept 5"]
    children: Int[Array, "words kept"]
    store: Any
    best: Float[Array, "words places"]
    statistics: SearchStatistics


def beam_thresholds(
    step: SharedStep,
    tree: Tree,
    chosen_words: Int[Array, " words"],
    statistics: SearchStatistics,
    request: Request,
    width: int,
) -> tuple[Float[Array, " words"], SearchStatistics]:
    """Go level by level, and give each word's `width` lanes to the children of its best prefixes.

    A word of -1 is a spare place.
    """
    words, kept = len(chosen_words), width * 3 // 4
    word, lane = jnp.arange(words)[:, None], jnp.arange(width)
    own = jnp.broadcast_to(jnp.maximum(chosen_words, 0)[:, None], (words, kept))
    request = request._replace(lowest_rivals=request.lowest_rivals[chosen_words])
    places = request.places
    floor = step.floor[chosen_words] + tree.at(ROOT).best_priors

    def advance(state: _BeamState) -> _BeamState:
        waiting, children, store, best, statistics = state
        ends = jnp.cumsum(children, axis=1)
        owners = word * kept + (ends[:, None, :-1] <= lane[:, None]).sum(2)
        parents = Waiting(*take(waiting.reshape(words * kept, -1), owners.ravel()).T)
        numbers = (lane - take((ends - children).ravel(), owners)).ravel()
        nodes = jnp.where((lane < ends[:, -1:]).ravel(), parents.first_child + numbers, ROOT)
        thresholds = jnp.maximum(request.thresholds(best), floor)
        store, scores, bounds, found = visit(
            step, tree, store, parents, nodes, jnp.repeat(thresholds, width), jnp.int32(1)
        )

        best = top_k(jnp.hstack([best, scores.reshape(words, width)]), places)[0]
        bounds, chosen = top_k(bounds.reshape(words, width), kept)
        chosen += word * width
        waiting = take(waiting_at(found, len(nodes) + jnp.arange(len(nodes)), parents.word), chosen)
        children = jnp.where(bounds > thresholds[:, None], waiting[..., 1], 0)
        return _BeamState(waiting, children, store, best, statistics.after(nodes))

    roots = waiting_at(tree.at(ROOT + 0 * own), own, own)
    children = jnp.where((chosen_words >= 0)[:, None] & (jnp.arange(kept) == 0), roots[..., 1], 0)
    store, best = step.new_store(2, words * width), no_best(words, places).scores
    start = _BeamState(roots, children, store, best, statistics)
    final = lax.while_loop(lambda state: state.children[:, 0].any(), advance, start)
    return request.thresholds(final.best), final.statistics
