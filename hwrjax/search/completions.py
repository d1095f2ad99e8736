"""Upper bounds on what the rest of a string can score, from each state of an automaton."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from hwrjax.core.semiring import LOG
from hwrjax.core.xla_hints import unfused
from hwrjax.first_level.tables import CtcTable, SpanTable
from hwrjax.search.loops import scan_frames

Targets = Int[Array, "ways states symbols"]
"""Where each symbol may lead from each state, or -1."""


def ctc_completions(
    table: CtcTable, targets: Targets, finals: Bool[Array, " states"], gains: Array | float = 0.0
) -> tuple[Float[Array, "cuts states"], Float[Array, "cuts states"]]:
    """Bounds on any one ending: with a character that starts at each cut, and however it goes on.

    They sum over when each character starts, and let the choice of character depend on that.
    `gains` is added to each symbol's log score once for each time that it is written.
    """
    symbols = jnp.arange(table.scores.shape[1])

    def back(after: tuple, frame: tuple) -> tuple[tuple, tuple]:
        in_symbol, in_blank, starting, favourite, runner_up = after
        emitted, blank = frame
        # A symbol cannot start again straight after itself.
        other = jnp.where(symbols == favourite[:, None], runner_up[:, None], starting[:, None])
        in_symbol = emitted + unfused(LOG.sum, [in_symbol, in_blank[:, None], other])
        in_blank = blank + LOG.plus(in_blank, starting)
        arcs = _along(targets, in_symbol) + gains
        starting, favourite = arcs.max(1), arcs.argmax(1)
        runner_up = jnp.where(symbols == favourite[:, None], -jnp.inf, arcs).max(1)
        onward = LOG.sum([in_symbol.max(1), in_blank, starting])
        return (in_symbol, in_blank, starting, favourite, runner_up), (starting, onward)

    never = jnp.full(len(finals), -jnp.inf, table.scores.dtype)
    done, nothing = jnp.where(finals, 0, never), jnp.full(targets.shape[1:], -jnp.inf, never.dtype)
    end = (nothing, done, never, jnp.zeros(len(finals), jnp.int32), never)
    frames = (table.scores, table.blank)
    _, (starting, onward) = scan_frames(
        back, end, frames, (never, done), table.length, reverse=True
    )
    return jnp.vstack([starting, never]), jnp.vstack([onward, done])


class _EndingState(NamedTuple):
    length: Int[Array, ""]
    best: Float[Array, "states cuts"]
    changed: Bool[Array, ""]


def span_completions(
    table: SpanTable, targets: Targets, finals: Bool[Array, " states"], longest: int
) -> Float[Array, "cuts states"]:
    """The best ending of 1 to `longest` characters from each cut, in its best letter cases."""
    _, _, durations, cuts = table.scores.shape
    scores = (table.scores + table.transitions.max(1)[..., None, None]).max(1)
    done = jnp.where(finals[:, None] & (jnp.arange(cuts) == table.length), 0, -jnp.inf)

    def prepend(state: _EndingState) -> _EndingState:
        length, before, _ = state
        ways = scores + jnp.maximum(before, done)[:, None, None]
        ways = jnp.pad(ways, [(0, 0)] * 3 + [(0, durations)], constant_values=-jnp.inf)
        arriving = jnp.stack([ways[:, :, d, d : d + cuts] for d in range(durations)]).max(0)
        best = _along(targets, arriving).max(1).astype(before.dtype)
        return _EndingState(length + 1, best, (best != before).any())

    start = _EndingState(
        jnp.array(0), jnp.full(done.shape, -jnp.inf, scores.dtype), jnp.array(True)
    )
    return lax.while_loop(lambda x: (x.length < longest) & x.changed, prepend, start).best.T


def _along(targets: Targets, arriving: Float[Array, "states symbols *cuts"]) -> Array:
    """From scores by the state that a symbol leads to, to scores by the state that it leaves."""
    ahead = arriving[targets, jnp.arange(targets.shape[2])]
    exists = (targets >= 0).reshape(targets.shape + (1,) * (arriving.ndim - 2))
    return jnp.where(exists, ahead, -jnp.inf).max(0)
