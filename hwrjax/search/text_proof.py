"""Prove the best readings of a line of running text, or find better ones.

It is level building over whole strings. Level `n` holds the prefixes of `n` characters whose bound
is above the Nth best score. If no level has to drop one of those, the list is proved.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, UInt8

from hwrjax.first_level.tables import CtcTable
from hwrjax.grammar.word_loop import (
    AFTER_MARK,
    AFTER_SPACE,
    CLASSES,
    RelaxedText,
    TextState,
    WordLoop,
)
from hwrjax.ops import loops
from hwrjax.ops.compiler import take, top_k, transposed
from hwrjax.search.candidates import Candidates, Found, Trace, in_order
from hwrjax.search.ctc_lanes import from_bytes, to_bytes
from hwrjax.search.ctc_steps import CtcStep, align, score_and_align
from hwrjax.search.step import scan_frames, typed_as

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


class _ProofLevel(NamedTuple):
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
        best, dropped = loops.cond(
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


class TextBounds(NamedTuple):
    """Each frame's probabilities are fractions of its scale, whose log is kept.

    Attributes:
        emitted: Of each symbol.
        onward: Of the frames after it, if it emits the symbol that leads to each state.
    """

    emitted: Float[Array, "symbols frames"]
    onward: UInt8[Array, "states frames"]
    scales: Float[Array, " frames"]

    def by_symbol(self, prefixes: Float[Array, "lanes frames"]) -> Float[Array, "lanes symbols"]:
        """Loose bounds for each prefix with each symbol after it, whichever state that leads to."""
        shares, peaks = self._scaled(prefixes)
        return peaks[:, None] + jnp.log(
            jnp.dot(shares, self.emitted.T, precision="highest") + _TINY
        )

    def by_state(
        self,
        prefixes: Float[Array, "lanes frames"],
        symbols: Int[Array, " lanes"],
        states: Int[Array, "ways lanes"],
    ) -> Float[Array, "ways lanes"]:
        """Bounds on the strings that begin with each prefix and a symbol that leads to a state."""
        shares, peaks = self._scaled(prefixes)
        onward = from_bytes(take(self.onward, states).astype(jnp.uint32))
        return peaks + jnp.log((shares * take(self.emitted, symbols) * onward).sum(2) + _TINY)

    def _scaled(self, prefixes: Float[Array, "lanes frames"]) -> tuple[Array, Array]:
        scores = prefixes + self.scales
        peaks = scores.max(1)
        return jnp.exp(scores - jnp.nan_to_num(peaks)[:, None]), peaks


def _search(
    table: CtcTable, loop: WordLoop, bounds: TextBounds, known: _Strings, width: int
) -> tuple[_Strings, Float[Array, ""]]:
    """The best strings, and an upper bound on those that it could not look at."""
    step, frames = CtcStep(table), len(table.blank)
    shortlist = min(_SHORTLIST * width, width * table.symbols - 1)
    width, gain = min(width, shortlist - 1), loop.character_gain()

    def advance(level: _ProofLevel) -> _ProofLevel:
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
        after = _ProofLevel(level.length + 1, prefixes, state, spelled, alive, best, dropped)
        return typed_as(after, level)

    start = _ProofLevel(
        jnp.int32(0),
        jnp.broadcast_to(step.start, (width, *step.start.shape)),
        jax.tree.map(lambda one: jnp.broadcast_to(one, width), loop.start()),
        jnp.zeros((width, frames), jnp.int32),
        jnp.arange(width) == 0,
        known,
        jnp.float32(-jnp.inf),
    )
    final = loops.while_loop(lambda x: x.alive.any() & (x.length < table.length), advance, start)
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


# What the rest of a line can still score as running text, with the cost of its words. One backward
# pass over the relaxed automaton gives this for every state and frame. It sums over when each
# character starts, and lets the choice of character depend on that.


_TINY = 1e-30
"""It is more than all that float32 flushes to 0 in one sum, so no bound is too low."""


class _Onward(NamedTuple):
    after_symbol: Float[Array, " states"]
    after_blank: Float[Array, " states"]
    scale: Float[Array, ""]


def text_bounds(table: CtcTable, text: RelaxedText, gain: Float[Array, ""] | float) -> TextBounds:
    """`gain` is the most that a symbol may add to the log weight, apart from its word's."""
    peaks = jnp.maximum(table.scores.max(1), table.blank)
    emitted, blank = jnp.exp(table.scores - peaks[:, None]), jnp.exp(table.blank - peaks)
    by_class = jnp.zeros((len(blank), CLASSES + table.symbols), emitted.dtype)
    by_class = by_class.at[:, text.members].max(emitted[:, None])

    def scaled(after_symbol: Array, after_blank: Array, scale: Array) -> _Onward:
        most = jnp.maximum(after_symbol, after_blank).max() + _TINY
        values = ((one + _TINY) / most for one in (after_symbol, after_blank))
        return _Onward(*values, scale + jnp.log(most))  # type: ignore[call-arg]

    def back(after: _Onward, frame: tuple[Array, Array, Array]) -> tuple[_Onward, tuple]:
        by_class, blank, peak = frame
        in_symbol = take(by_class, text.classes) * after.after_symbol
        in_blank, arcs = blank * after.after_blank, text.weights * take(in_symbol, text.targets)
        starting = text.endings * jnp.maximum(in_symbol[AFTER_MARK], in_symbol[AFTER_SPACE])
        starting = starting.at[text.sources].max(arcs, mode="promise_in_bounds")
        starting = starting.at[AFTER_SPACE].set(starting[AFTER_MARK]) * jnp.exp(gain)
        # A second space needs a blank before it. Any other class has several symbols.
        first_letter = jnp.where(text.sources == AFTER_MARK, arcs, 0).max()
        no_space = jnp.maximum(first_letter, in_symbol[AFTER_MARK]) * jnp.exp(gain)
        after_symbol = in_symbol + in_blank + starting.at[AFTER_SPACE].set(no_space)
        before = scaled(after_symbol, in_blank + starting, after.scale + peak)
        return before, (to_bytes(after.after_symbol), after.scale + peak)

    end = scaled(text.endings, text.endings, jnp.float32(0))
    idle = jnp.zeros(len(text.endings), jnp.uint8), jnp.float32(-jnp.inf)
    frames = jax.tree.map(jnp.float32, (by_class, blank, peaks))
    _, (onward, scales) = scan_frames(back, end, frames, idle, table.length, reverse=True)
    real = jnp.arange(len(blank)) < table.length
    return TextBounds(jnp.where(real, emitted.T, 0), transposed(onward), scales)
