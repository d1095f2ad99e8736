"""The `SharedStep` of span tables."""

from copy import copy

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hwrjax.core.semiring import MAX
from hwrjax.core.xla_hints import fold_rows, put, rows, take
from hwrjax.first_level.tables import SpanTable
from hwrjax.lexicon.tree import Tree
from hwrjax.search.lanes import Work
from hwrjax.search.spans import SpanStep, append
from hwrjax.search.step import LONGEST_BOUNDED, range_row

_OPTIMISM = 24.0
"""About how much a bound overrates the unread part of a word, for each longest span of it."""


class SpanLanes:
    """The words' tables lie one after another, as if each word had an alphabet of its own."""

    def __init__(self, tables: SpanTable, tree: Tree) -> None:
        def parts(table: SpanTable) -> tuple:
            step = SpanStep(table, tree.depth, tree.backward)
            return step.start, (step.spans, step.transitions, step.completions.by_range)

        self._starts, joined = jax.vmap(parts)(tables)
        self._spans, self._transitions, self._completions = jax.tree.map(
            lambda array: array.reshape(-1, *array.shape[2:]), joined
        )
        self._symbols, self._ranges = tables.scores.shape[1], joined[2].shape[1]
        self._lengths, self._backward = jnp.asarray(tables.length), tree.backward
        self._by_word = joined[2]
        any_length = joined[2][:, range_row(jnp.array([1, LONGEST_BOUNDED]))]
        self.upper_bound = (self._starts + any_length).max((1, 2))
        self.floor = jnp.full_like(self.upper_bound, -jnp.inf)
        self._durations = tables.scores.shape[3]

    def estimating(self) -> "SpanLanes":
        other, cuts = copy(self), self._by_word.shape[-1]
        unread = self._lengths[:, None] - jnp.arange(cuts)
        lowered = self._by_word - _OPTIMISM / self._durations * unread[:, None, None]
        other._completions = lowered.reshape(self._completions.shape)
        return other

    def new_store(self, blocks: int, lanes: int) -> Float[Array, "blocks lanes cases*cuts"]:
        starts = self._starts.reshape(len(self._starts), -1)
        store = jnp.zeros((blocks, lanes, starts.shape[1]), starts.dtype)
        return store.at[0, : len(starts)].set(starts)

    def extend(self, store: Array, work: Work, target: Array) -> tuple[Array, Array, Array]:
        symbols, flat = work.words * self._symbols + work.symbols, store.reshape(-1, store.shape[2])
        prefixes = append(flat, work.slots, symbols, self._spans, self._transitions, self._backward)
        lanes, cases, cuts = prefixes.shape
        ends = jnp.arange(lanes) * (cases * cuts) + take(self._lengths, work.words)
        # Going backward, a word starts as if after case 0.
        endings = range(1 if self._backward else cases)
        scores = MAX.sum([take(prefixes.ravel(), ends + case * cuts) for case in endings])
        ahead = rows(self._completions, work.words * self._ranges + range_row(work.remaining))
        bounds = fold_rows(MAX, (prefixes + ahead).reshape(lanes, -1))
        return put(store, prefixes.reshape(lanes, -1), target), scores, bounds
