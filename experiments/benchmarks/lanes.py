"""The share of lanes that hold a node. It is a count, so any backend can tell it for any plan."""

from functools import partial
from typing import Any

import jax
import numpy as np

from experiments.benchmarks.ctc import Posteriors
from experiments.harness.study import Row, Study
from hwrjax import research
from hwrjax.ops.placement import for_platform
from hwrjax.search.candidates import Request
from hwrjax.search.dispatch import shared_step
from hwrjax.search.tree_search import Plan, certified_search, plan_for

_WORDS = 256


def useful_lanes(study: Study, posteriors: Posteriors) -> list[Row]:
    """For the same words, under a CPU's plan and under that of a GPU or TPU."""
    tree: Any = research.lexical_tree(posteriors.entries, posteriors.alphabet)
    rows = []
    tables = posteriors.tables(slice(_WORDS))
    for backend in study.scale(("cpu", "gpu"), ("gpu",)):
        for count in study.scale((1, 10), (1,)):
            with for_platform(backend):
                plan = plan_for(tables, tree, count)
            groups = [slice(at, at + plan.words) for at in range(0, len(tables.blank), plan.words)]
            all_statistics = [
                _statistics(posteriors.tables(own), tree, count, plan) for own in groups
            ]
            nodes, lanes = np.sum(all_statistics, axis=0)
            rows.append(
                {
                    "plan for": backend,
                    "best": count,
                    "words together": plan.words,
                    "lanes": plan.lanes,
                    "nodes a word": nodes / len(tables.blank),
                    "useful lanes": f"{nodes / lanes:.0%}",
                }
            )
    return rows


@partial(jax.jit, static_argnums=(2, 3))
def _statistics(tables: Any, tree: Any, count: int, plan: Plan) -> Any:
    wanted = jax.numpy.ones(len(tables.length), bool)
    request = Request(count, count, jax.numpy.full(len(wanted), -np.inf))
    return certified_search(shared_step(tables, tree), tree, wanted, request, plan).statistics
