"""The sum over all strings of a deterministic automaton, and samples of them.

These are the backward recurrences that bound a pattern's search, with a sum over the next
character in place of the best. A sample then walks forward, and draws each step by those sums.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from hwrjax.first_level.tables import CtcTable, SpanTable, Table
from hwrjax.grammar.pattern_graph import PatternGraph
from hwrjax.ops import loops
from hwrjax.ops.semiring import LOG, log_sum
from hwrjax.search.ctc_steps import in_reading_order
from hwrjax.search.pattern_search import along

Strings = tuple[Int[Array, "count characters"], Int[Array, " count"]]
"""Symbols padded with 0, and lengths."""


class Language(NamedTuple):
    """An automaton that starts in its last state, and whose strings have up to `depth` symbols."""

    targets: Int[Array, "states symbols"]
    finals: Bool[Array, " states"]
    depth: int


def language_of(graph: PatternGraph) -> Language:
    """With a start of its own, so that the empty string is left out as the search leaves it."""
    targets = jnp.asarray(graph.relaxed)[0]
    return Language(jnp.vstack([targets, targets[0]]), jnp.append(graph.finals, False), graph.depth)


def any_string(table: Table) -> Language:
    """All that the table can spell, and the empty string."""
    return Language(jnp.zeros((1, table.symbols), int), jnp.ones(1, bool), 2**30)


def accepts(
    language: Language, symbols: Int[Array, " characters"], length: Int[Array, ""]
) -> Bool[Array, ""]:
    """Whether the first `length` symbols are one of its strings."""

    def advance(at: Array, state: Array) -> Array:
        moved = jnp.where(state >= 0, language.targets[state, symbols[at]], -1)
        return jnp.where(at < length, moved, state).astype(state.dtype)

    state = loops.fori_loop(0, len(symbols), advance, jnp.int32(len(language.finals) - 1))
    return (state >= 0) & language.finals[state]


def total(table: Table, language: Language) -> Float[Array, ""]:
    """The log sum over its strings and their alignments."""
    if isinstance(table, SpanTable):
        return _span_endings(table, language)[-1, -1, 0, 0]
    in_symbol, in_blank = _ctc_endings(table, language)
    return LOG.plus(in_blank[0, -1], log_sum(along(language.targets[None], in_symbol[0])[-1]))


def draw(key: Array, table: Table, language: Language, count: int) -> Strings:
    """Independent strings, each as likely as its share of that sum."""
    drawn: Any = _draw_frames if isinstance(table, CtcTable) else _draw_spans
    symbols, written = drawn(jax.random.split(key, count), lax.stop_gradient(table), language)
    first = jnp.argsort(~written, axis=1, stable=True)
    return jnp.take_along_axis(jnp.where(written, symbols, 0), first, 1), written.sum(1)


def _ctc_endings(
    table: CtcTable, language: Language
) -> tuple[Float[Array, "cuts states symbols"], Float[Array, "cuts states"]]:
    """All that follows from each frame on, if it shows a symbol that led to a state, or a blank."""

    def back(after: tuple[Array, Array], frame: tuple[Array, Array]) -> tuple[tuple, tuple]:
        (in_symbol, in_blank), (emitted, blank) = after, frame
        # A symbol cannot start again straight after itself.
        starting, others = _sum_and_all_but_each(along(language.targets[None], in_symbol))
        in_symbol = emitted + LOG.sum(
            [in_symbol, jnp.broadcast_to(in_blank[:, None], others.shape), others]
        )
        return ((in_symbol, blank + LOG.plus(in_blank, starting)),) * 2

    scores, blank = in_reading_order(table, False)
    nothing = jnp.full(language.targets.shape, -jnp.inf, scores.dtype)
    end = nothing, jnp.where(language.finals, 0, nothing[:, 0])
    return loops.scan(back, end, (scores, blank), reverse=True)[1]


def _sum_and_all_but_each(
    arcs: Float[Array, "states symbols"],
) -> tuple[Float[Array, " states"], Float[Array, "states symbols"]]:
    """Only the largest term could cancel the sum, so that one is left out and not subtracted."""
    is_largest = jnp.arange(arcs.shape[1]) == arcs.argmax(1, keepdims=True)
    whole, smaller = log_sum(arcs, 1)[:, None], jnp.where(is_largest, -jnp.inf, arcs)
    shares = jnp.exp(smaller - jnp.where(whole > -jnp.inf, whole, 0))
    return whole[:, 0], jnp.where(
        is_largest, log_sum(smaller, 1)[:, None], whole + jnp.log1p(-shares)
    )


def _draw_frames(keys: Array, table: CtcTable, language: Language) -> tuple[Array, Array]:
    endings, symbols = _ctc_endings(table, language), jnp.arange(table.symbols)

    def frame(before: tuple[Array, Array], inputs: tuple) -> tuple[tuple, tuple]:
        (state, last), (key, in_symbol, in_blank) = before, inputs
        states = jnp.where(symbols == last, state, language.targets[state])
        ways = jnp.where(states >= 0, in_symbol[states, symbols], -jnp.inf)
        chosen = jax.random.categorical(key, jnp.append(ways, in_blank[state]))
        after = jnp.append(states, state)[chosen].astype(jnp.int32), chosen.astype(jnp.int32)
        return after, (chosen, (chosen != last) & (chosen < table.symbols))

    def one(key: Array) -> tuple[Array, Array]:
        start = jnp.int32(len(language.finals) - 1), jnp.int32(table.symbols)
        return loops.scan(frame, start, (jax.random.split(key, len(endings[1])), *endings))[1]

    return jax.vmap(one)(keys)


def _span_endings(table: SpanTable, language: Language) -> Float[Array, "most states cases cuts"]:
    """All endings of at most so many characters, from each cut after each letter case."""
    _, cases, durations, cuts = table.scores.shape
    ended = language.finals[:, None, None] & (jnp.arange(cuts) == table.length)
    done = jnp.where(ended, jnp.zeros((cases, 1), table.scores.dtype), -jnp.inf)

    def prepend(after: Array, _: None) -> tuple[Array, Array]:
        ways = table.scores + after[:, None, :, None]
        ways = jnp.pad(ways, [(0, 0)] * 4 + [(0, durations)], constant_values=-jnp.inf)
        arriving = LOG.sum([ways[..., span, span : span + cuts] for span in range(durations)])
        leaving = along(language.targets[None], arriving)[:, :, None] + table.transitions[..., None]
        return (LOG.plus(done, log_sum(leaving, (1, 3)).astype(done.dtype)),) * 2

    # A character may take no segment, so strings need a limit. It is that of the search.
    return jnp.vstack(
        [done[None], loops.scan(prepend, done, length=min(language.depth, 2 * cuts))[1]]
    )


def _draw_spans(keys: Array, table: SpanTable, language: Language) -> tuple[Array, Array]:
    endings = _span_endings(table, language)[-2::-1]
    symbols, cases, durations = jnp.indices(table.scores.shape[:3]).reshape(3, -1)

    def character(before: tuple, inputs: tuple[Array, Array]) -> tuple[tuple, tuple]:
        (state, case, cut, going), (key, after) = before, inputs
        states, ends = language.targets[state, symbols], cut + durations
        ways = table.transitions[symbols, case, cases] + after[states, cases, ends]
        ways += table.scores[symbols, cases, durations, ends]
        ways = jnp.where((states >= 0) & (ends <= table.length), ways, -jnp.inf)
        stop = jnp.where(language.finals[state] & (cut == table.length), 0, -jnp.inf)
        chosen = jax.random.categorical(key, jnp.append(ways, stop))
        going &= chosen < len(ways)
        moved = (x[chosen].astype(jnp.int32) for x in (states, cases, ends))
        return (*moved, going), (symbols[chosen], going)

    def one(key: Array) -> tuple[Array, Array]:
        start = jnp.int32(len(language.finals) - 1), jnp.int32(0), jnp.int32(0), jnp.array(True)
        return loops.scan(character, start, (jax.random.split(key, len(endings)), endings))[1]

    return jax.vmap(one)(keys)
