"""The second level of two-level decoding (Koerich, Sabourin and Suen, 2004, eq. 15 to 17)."""

from functools import partial

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from hwrjax.core.semiring import MAX, Semiring
from hwrjax.core.xla_hints import fold_rows, take, unfused
from hwrjax.first_level.tables import SpanTable
from hwrjax.search.alignment import Alignment
from hwrjax.search.step import LONGEST_BOUNDED, CompletionBounds, Flags, Lanes, Prefixes, Store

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
    return jnp.concatenate([start, lax.scan(one_more, start, characters)[1]])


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
    _, path = lax.scan(back, last, jnp.arange(len(symbols)), reverse=True)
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
    last, exactly = lax.scan(lambda ahead, _: (prepend(ahead), ahead), done, length=LONGEST_BOUNDED)
    more = lax.fori_loop(LONGEST_BOUNDED, depth, lambda _, x: MAX.plus(x, prepend(x)), last)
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
