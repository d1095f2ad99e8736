"""A beam over the prefixes of a grammar, one character at a time, for any table."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from hwrjax.core.xla_hints import top_k
from hwrjax.first_level.tables import CtcTable, Table
from hwrjax.grammar.acceptor import Acceptor
from hwrjax.search.found import Found, Trace, in_order
from hwrjax.search.loops import typed_as
from hwrjax.search.step import LONGEST_BOUNDED
from hwrjax.search.steps import backtrack, bounded_step

_BEAM = 16
_LONGEST = 256


class _Best(NamedTuple):
    scores: Float[Array, " count"]
    priors: Float[Array, " count"]
    strings: Int[Array, "count characters"]
    lengths: Int[Array, " count"]


class _BeamState(NamedTuple):
    length: Int[Array, ""]
    prefixes: Float[Array, "beam *scores"]
    last: Int[Array, " beam"]
    grammar_state: Any
    alive: Bool[Array, " beam"]
    strings: Int[Array, "beam characters"]
    upper_bound: Float[Array, ""]  # The best bound in the beam.
    dropped: Float[Array, ""]  # The best bound that has left it.
    best: _Best


def level_beam(table: Table, grammar: Acceptor, *, count: int, beam: int = _BEAM) -> Found:
    """The `count` best distinct strings that the beam finds, with exact scores.

    Prefixes of one length compete by their bound, so the beam looks ahead to the whole image.
    """
    gains, beam = grammar.gains(), max(beam, count)
    is_ctc = isinstance(table, CtcTable)
    longest = min(_LONGEST, len(table.scores) if is_ctc else 2 * table.scores.shape[-1])
    step = bounded_step(table, longest)
    parents, symbols = jnp.divmod(jnp.arange(beam * len(gains)), len(gains))
    any_length = jnp.tile(jnp.array([1, LONGEST_BOUNDED]), (len(symbols), 1))

    def advance(before: _BeamState) -> _BeamState:
        length, prefixes, last, state, alive, strings, _, dropped, best = before
        prefixes = step.extend(
            prefixes.reshape(beam, -1), parents, symbols, symbols == last[parents]
        )
        state = grammar.advance(jax.tree.map(lambda x: x[:, None], state), symbols[: len(gains)])
        state = jax.tree.map(jnp.ravel, state)

        def spelled(lanes: Int[Array, " lanes"]) -> Int[Array, "lanes characters"]:
            return strings[parents[lanes]].at[:, length].set(symbols[lanes].astype(jnp.int32))

        whole = jnp.where(alive[parents], grammar.finish(state), -jnp.inf)
        scores, lanes = top_k(step.finish(prefixes) + whole, count)
        new = (scores, whole[lanes], spelled(lanes), jnp.full(count, length + 1))
        both = [jnp.concatenate(pair) for pair in zip(best, new, strict=True)]
        best = _Best(*(array[lax.top_k(both[0], count)[1]] for array in both))

        bounds = jnp.where(alive[parents], step.bound(prefixes, any_length), -jnp.inf)
        ranks, lanes = top_k(bounds + grammar.estimate(state), beam)
        upper_bounds = bounds + grammar.upper_bound(state)
        dropped = jnp.maximum(dropped, upper_bounds.at[lanes].set(-jnp.inf).max())
        state = jax.tree.map(lambda x: x[lanes], state)
        kept = (prefixes[lanes], symbols[lanes], state, ranks > -jnp.inf, spelled(lanes))
        return typed_as(
            _BeamState(length + 1, *kept, upper_bounds[lanes].max(), dropped, best), before
        )

    def promising(state: _BeamState) -> Array:
        return (state.length < longest) & (state.upper_bound + spare > state.best.scores[-1])

    spare = jnp.maximum(gains.max(), 0) * longest
    empty, never = jnp.zeros((beam, longest), jnp.int32), jnp.full(count, -jnp.inf)
    start = _BeamState(
        jnp.array(0),
        jnp.broadcast_to(step.start, (beam, *step.start.shape)),
        jnp.full(beam, -1),
        jax.tree.map(lambda one: jnp.broadcast_to(one, beam), grammar.start()),
        jnp.arange(beam) == 0,
        empty,
        -never[0],
        never[0],
        _Best(never, jnp.zeros(count), empty[:count], jnp.zeros(count, jnp.int32)),
    )
    *_, waiting, dropped, (scores, priors, strings, lengths) = lax.while_loop(
        promising, advance, start
    )
    upper_bound = jnp.maximum(jnp.maximum(waiting, dropped) + spare, scores[-1])
    upper_bound = upper_bound if step.floor is None else jnp.maximum(upper_bound, step.floor)
    trace = Trace(jnp.full(count, upper_bound))
    return in_order(scores, priors, backtrack(table, strings, lengths), trace)
