"""The second level of two-level decoding (Koerich, Sabourin and Suen, 2004, eq. 15 to 17)."""

from copy import copy
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from hwrjax.first_level.tables import SpanTable
from hwrjax.lexicon.tree import Tree
from hwrjax.ops import loops
from hwrjax.ops.compiler import fold_rows, put, rows, take, unfused
from hwrjax.ops.semiring import MAX, Semiring
from hwrjax.search.candidates import Alignment
from hwrjax.search.step import (
    LONGEST_BOUNDED,
    CompletionBounds,
    Flags,
    Lanes,
    Prefixes,
    Store,
    Work,
    range_row,
)

Flanked = Float[Array, "1+lanes+1 cases cuts"]
"""Prefixes between two spare lanes. A shift is then a slice, which XLA vectorises."""


def change_case(
    prefixes: Flanked, transitions: Float[Array, "lanes cases cases"], semiring: Semiring = MAX
) -> Prefixes:
    """The score at each cut on entering the next character in each of one or two letter cases."""
    _, cases, cuts = prefixes.shape
    if cases == 1:
        return prefixes[1:-1] + transitions
    first = jnp.arange(2 * cuts) < cuts
    costs = [[transitions[:, old, new, None] for new in (0, 1)] for old in (0, 1)]
    kept = _shifted(prefixes, 0) + jnp.where(first, costs[0][0], costs[1][1])
    changed = jnp.where(
        first, _shifted(prefixes, -cuts) + costs[1][0], _shifted(prefixes, cuts) + costs[0][1]
    )
    return semiring.plus(kept, changed).reshape(-1, cases, cuts)


def extend(
    prefixes: Flanked,
    spans: Float[Array, "durations lanes cases cuts"] | list[Array],
    semiring: Semiring = MAX,
) -> Prefixes:
    """The score at each cut after one more character, which `spans[d]` scores over `d` segments.

    What slides in from the row before meets a span that begins before cut 0, which is impossible.
    """
    ways = [_shifted(prefixes, d).ravel() + span.ravel() for d, span in enumerate(spans)]
    return semiring.sum(ways).reshape(spans[0].shape)


def append(
    store: Store,
    slots: Lanes,
    symbols: Lanes,
    spans: list[Float[Array, "symbols cases cuts"]],
    transitions: Float[Array, "symbols cases cases"],
    backward: bool,
    semiring: Semiring = MAX,
) -> Prefixes:
    """`change_case` and `extend` for the prefixes in some slots, in reverse if `backward`."""

    def extended(prefixes: Flanked, spans: list[Array], symbols: Array) -> Prefixes:
        return extend(prefixes, [take(own, symbols) for own in spans], semiring)

    prefixes = take(store, flank(slots, 2)).reshape(-1, *spans[0].shape[1:])
    if backward:
        appended = unfused(extended, prefixes, spans, flank(symbols))
        return change_case(appended, take(transitions, symbols), semiring)
    change = partial(change_case, semiring=semiring)
    entering = unfused(change, prefixes, take(transitions, flank(symbols)))
    return unfused(extended, entering, spans, symbols)


def flank(array: Array, spare: int = 1) -> Array:
    """Add spare lanes on both sides."""
    return jnp.pad(array, [(spare, spare)] + [(0, 0)] * (array.ndim - 1))


def _shifted(prefixes: Flanked, cuts: int) -> Float[Array, "lanes cases*cuts"]:
    width = prefixes[0].size
    return prefixes.ravel()[width - cuts : prefixes.size - width - cuts].reshape(-1, width)


def prefix_scores(
    table: SpanTable, symbols: Int[Array, " characters"], semiring: Semiring
) -> Float[Array, "characters+1 cases cuts"]:
    """The scores of every prefix of one spelling, from the empty one on."""

    def one_more(prefix: Prefixes, character: tuple[Array, Array]) -> tuple[Prefixes, Array]:
        spans, transitions = character
        entering = change_case(flank(prefix), transitions[None], semiring)
        prefix = extend(flank(entering), spans[:, None], semiring)
        return prefix, prefix[0]

    start = empty_prefix(table)
    characters = (_by_duration(table)[:, symbols].swapaxes(0, 1), table.transitions[symbols])
    return jnp.concatenate([start, loops.scan(one_more, start, characters)[1]])


def score(
    table: SpanTable,
    symbols: Int[Array, " characters"],
    length: Int[Array, ""],
    semiring: Semiring = MAX,
) -> Float[Array, ""]:
    """The log score of one spelling, or `-inf` if it cannot fit."""
    return semiring.sum(list(prefix_scores(table, symbols, semiring)[length, :, table.length]))


def align(
    table: SpanTable, symbols: Int[Array, " characters"], length: Int[Array, ""]
) -> Alignment:
    """Backtrack one spelling to its character boundaries and letter cases."""
    prefixes = prefix_scores(table, symbols, MAX)
    durations = jnp.arange(table.scores.shape[2])

    def back(after: tuple[Array, Array], position: Array) -> tuple[tuple[Array, Array], tuple]:
        end, case = after
        symbol = symbols[position]
        ways = prefixes[position][:, end - durations] + table.transitions[symbol, :, case, None]
        ways = jnp.where(durations <= end, ways + table.scores[symbol, case, :, end], -jnp.inf)
        case_before, duration = jnp.divmod(ways.argmax(), len(durations))
        real = position < length
        begin = jnp.where(real, end - duration, end)
        return (begin, jnp.where(real, case_before, case)), (begin, end, case)

    final = prefixes[length, :, table.length]
    last = (jnp.asarray(table.length, int), final.argmax())
    _, path = loops.scan(back, last, jnp.arange(len(symbols)), reverse=True)
    return Alignment(final.max(), *path)


def empty_prefix(table: SpanTable) -> Prefixes:
    """One lane that stands at cut 0, as if after case 0."""
    _, cases, _, cuts = table.scores.shape
    dtype = jnp.result_type(table.scores, table.transitions)
    return jnp.full((1, cases, cuts), -jnp.inf, dtype).at[0, 0, 0].set(0)


class SpanStep:
    """The `BoundedStep` of any span table, for spellings of up to `depth` characters.

    Going `backward`, cuts count from the word's end, and a channel is the case of the character
    that comes before.
    """

    floor = None

    def __init__(
        self, table: SpanTable, depth: int, backward: bool = False, semiring: Semiring = MAX
    ) -> None:
        self.start, self._semiring = empty_prefix(table)[0], semiring
        if backward:
            table, self.start = _mirrored(table), jnp.broadcast_to(self.start[0], self.start.shape)
        self._length, self._backward = table.length, backward
        self.spans, self.transitions = list(_by_duration(table)), table.transitions
        self.completions = CompletionBounds(best_completions(table, depth, backward))

    def extend(self, store: Store, slots: Lanes, symbols: Lanes, doubled: Flags) -> Prefixes:
        return append(
            store, slots, symbols, self.spans, self.transitions, self._backward, self._semiring
        )

    def finish(self, prefixes: Prefixes) -> Float[Array, " lanes"]:
        last = prefixes[:, :, self._length]
        return last[:, 0] if self._backward else self._semiring.sum(list(last.T))

    def bound(self, prefixes: Prefixes, remaining: Int[Array, "lanes 2"]) -> Float[Array, " lanes"]:
        return fold_rows(MAX, (prefixes + self.completions(remaining)).reshape(len(prefixes), -1))


def best_completions(
    table: SpanTable, depth: int, backward: bool = False
) -> Float[Array, "lengths cases cuts"]:
    """The best score from each cut to the end, by each number of characters of any kind."""
    _, cases, durations, cuts = table.scores.shape
    scores = table.scores[:, :, None] if backward else table.scores[:, None]
    any_symbol = (table.transitions[..., None, None] + scores).max(0)

    def prepend(ahead: Array) -> Array:
        ways = MAX.sum([any_symbol[:, case] + ahead[case] for case in range(cases)])
        ways = jnp.pad(ways, ((0, 0), (0, 0), (0, durations)), constant_values=-jnp.inf)
        return MAX.sum([ways[:, span, span : span + cuts] for span in range(durations)])

    may_end = jnp.arange(cases)[:, None] < (1 if backward else cases)
    done = jnp.where(may_end & (jnp.arange(cuts) == table.length), 0.0, -jnp.inf)
    last, exactly = loops.scan(
        lambda ahead, _: (prepend(ahead), ahead), done, length=LONGEST_BOUNDED
    )
    more = loops.fori_loop(LONGEST_BOUNDED, depth, lambda _, x: MAX.plus(x, prepend(x)), last)
    return jnp.concatenate([exactly, more[None]])


def _mirrored(table: SpanTable) -> SpanTable:
    """The table of the word seen in a mirror, where a span ends at the cut at which it began."""
    _, _, durations, cuts = table.scores.shape
    ends = table.length - jnp.arange(cuts) + jnp.arange(durations)[:, None]
    scores = table.scores[:, :, jnp.arange(durations)[:, None], jnp.clip(ends, 0, cuts - 1)]
    scores = jnp.where(jnp.arange(cuts) <= table.length, scores, -jnp.inf)
    return SpanTable(scores, table.transitions.swapaxes(1, 2), table.length)


def _by_duration(table: SpanTable) -> Float[Array, "durations symbols cases cuts"]:
    _, _, durations, cuts = table.scores.shape
    possible = jnp.arange(durations)[:, None] <= jnp.arange(cuts)
    return jnp.moveaxis(jnp.where(possible, table.scores, -jnp.inf), 2, 0)


# The `SharedStep` of span tables.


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
