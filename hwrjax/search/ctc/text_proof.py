"""Prove the best readings of a line of running text, or find better ones.

It is level building over whole strings. Level `n` holds the prefixes of `n` characters whose bound
is above the Nth best score. If no level has to drop one of those, the list is proved.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from hwrjax.core.xla_hints import take, top_k
from hwrjax.first_level.tables import CtcTable
from hwrjax.grammar.word_loop import TextState, WordLoop
from hwrjax.search.alignment import Candidates
from hwrjax.search.ctc.step import CtcStep
from hwrjax.search.ctc.text_bounds import TextBounds, text_bounds
from hwrjax.search.ctc.trellis import align, score_and_align
from hwrjax.search.found import Found, Trace, in_order
from hwrjax.search.loops import typed_as

WIDTHS = (120, 1000)
"""The prefixes of a level. The wider search runs only where the narrow one proves too little."""
_SHORTLIST = 6
"""For each of them, so many pass the loose bound and get the tight one."""
_MOST_BOUNDS = 2**29
"""A line whose frames times states are more, in bytes, is left unproved."""


class _Strings(NamedTuple):
    scores: Float[Array, " count"]
    priors: Float[Array, " count"]
    symbols: Int[Array, "count characters"]
    lengths: Int[Array, " count"]


class _Level(NamedTuple):
    length: Int[Array, ""]
    prefixes: Float[Array, "lanes 2 cuts"]
    state: TextState
    symbols: Int[Array, "lanes characters"]
    alive: Bool[Array, " lanes"]
    best: _Strings
    dropped: Float[Array, ""]  # The best bound for which there was no room.


def prove_text(
    table: CtcTable, loop: WordLoop, found: Found, widths: tuple[int, ...] = WIDTHS
) -> Found:
    """What a beam has `found`, with any better strings, and with a lower upper bound."""
    (first, trace), text = found, loop.relaxed
    assert trace is not None and text is not None
    if len(text.endings) * len(table.blank) > _MOST_BOUNDS:
        return found
    table = table.replace(scores=jnp.float32(table.scores), blank=jnp.float32(table.blank))
    bounds = text_bounds(table, text, loop.character_gain())
    best = _Strings(first.scores, first.priors, *first.candidates[:2])
    upper_bound = trace.upper_bound[0]
    for width in widths:
        wider = partial(_search, table, loop, bounds, width=width)
        best, dropped = lax.cond(
            upper_bound > best.scores[-1], wider, lambda best: (best, best.scores[-1]), best
        )
        # A string that has left the list scores no more than its last.
        upper_bound = jnp.maximum(jnp.fmin(upper_bound, dropped), best.scores[-1])

    def traced(symbols: Array, length: Array) -> tuple[Candidates, Trace]:
        begins = align(table, symbols, length).begins
        begun = (begins <= jnp.arange(len(symbols))[:, None]) & (jnp.arange(len(symbols)) < length)
        _, alignment, fit = score_and_align(table, symbols, length, begun.sum(1))
        return Candidates(symbols, length, alignment), Trace(upper_bound, fit=fit)

    return in_order(best.scores, best.priors, *jax.vmap(traced)(best.symbols, best.lengths))


def _search(
    table: CtcTable, loop: WordLoop, bounds: TextBounds, known: _Strings, width: int
) -> tuple[_Strings, Float[Array, ""]]:
    """The best strings, and an upper bound on those that it could not look at."""
    step, frames = CtcStep(table), len(table.blank)
    shortlist = min(_SHORTLIST * width, width * table.symbols - 1)
    width, gain = min(width, shortlist - 1), loop.character_gain()

    def advance(level: _Level) -> _Level:
        threshold = level.best.scores[-1] - 1e-3 - 1e-5 * jnp.abs(level.best.scores[-1])
        weights = jnp.where(level.alive, loop.best_weight(level.state) + gain, -jnp.inf)
        loose = bounds.by_symbol(level.prefixes[:, 1, :frames]) + weights[:, None]
        loose, places = top_k(jnp.append(loose, jnp.full(shortlist, -jnp.inf)), shortlist + 1)
        parents, symbols = jnp.divmod(places[:-1] % (width * table.symbols), table.symbols)

        state = loop.advance(jax.tree.map(lambda x: take(x, parents), level.state), symbols)
        doubled = (symbols == level.symbols[parents, level.length - 1]) & (level.length > 0)
        entering = take(level.prefixes.reshape(2 * width, -1), 2 * parents + ~doubled)[:, :frames]
        states, weights = loop.relaxed_states(state, symbols)
        tight = (bounds.by_state(entering, symbols, states) + weights).max(0)
        tight, kept = top_k(jnp.minimum(tight, loose[:-1]), width + 1)
        parents, symbols, doubled, state = jax.tree.map(
            lambda x: take(x, kept[:-1]), (parents, symbols, doubled, state)
        )

        prefixes = step.extend(level.prefixes.reshape(width, -1), parents, symbols, doubled)
        spelled = take(level.symbols, parents).at[:, level.length].set(symbols)
        alive, priors = tight[:-1] > threshold, loop.finish(state)
        scores = jnp.where(alive, step.finish(prefixes) + priors, -jnp.inf)
        new = _Strings(scores, priors, spelled, jnp.full(width, level.length + 1))
        dropped = jnp.maximum(level.dropped, jnp.maximum(loose[-1], tight[-1]))
        best = _merged(level.best, new)
        after = _Level(level.length + 1, prefixes, state, spelled, alive, best, dropped)
        return typed_as(after, level)

    start = _Level(
        jnp.int32(0),
        jnp.broadcast_to(step.start, (width, *step.start.shape)),
        jax.tree.map(lambda one: jnp.broadcast_to(one, width), loop.start()),
        jnp.zeros((width, frames), jnp.int32),
        jnp.arange(width) == 0,
        known,
        jnp.float32(-jnp.inf),
    )
    final = lax.while_loop(lambda x: x.alive.any() & (x.length < table.length), advance, start)
    overflowed = ~(bounds.scales < jnp.inf).all()
    return final.best, jnp.where(overflowed, jnp.inf, final.dropped)


def _merged(best: _Strings, new: _Strings) -> _Strings:
    """The best of both. A string that the list has already keeps its place."""
    count = len(best.scores)
    leaders = top_k(new.scores, min(count, len(new.scores)))[1]
    new = jax.tree.map(lambda array: array[leaders], new)
    same = (new.symbols[:, None] == best.symbols).all(2) & (new.lengths[:, None] == best.lengths)
    listed = (same & (best.scores > -jnp.inf)).any(1)
    new = new._replace(scores=jnp.where(listed, -jnp.inf, new.scores))
    both = jax.tree.map(lambda *pair: jnp.concatenate(pair), best, new)
    return jax.tree.map(lambda array: array[top_k(both.scores, count)[1]], both)
