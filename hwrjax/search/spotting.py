"""The probability that a line holds a query as a whole word, summed over all its readings."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from hwrjax.first_level.tables import CtcTable
from hwrjax.grammar.regex import DEAD, Automaton
from hwrjax.ops import loops

NO_LETTER = BLANK = -1
_LOWEST, _TINY = -1e4, 1e-30


class _QueryPaths(NamedTuple):
    in_letter: Float[Array, "2 letters queries"]
    in_blank: Float[Array, "2 letters queries"]
    in_gap: Float[Array, "2 queries"]
    found: Float[Array, " queries"]
    best: Float[Array, "3 queries"]


class Spots(NamedTuple):
    """For each query, its probability, and the frames between the gaps on its two sides."""

    probabilities: Float[Array, " queries"]
    begins: Float[Array, " queries"]
    ends: Float[Array, " queries"]


@jax.jit
def spot_words(
    table: CtcTable,
    folded: Int[Array, " symbols"],
    separators: Bool[Array, " symbols"],
    queries: Int[Array, "letters queries"],
) -> Spots:
    """One forward pass for many queries, each padded in front with `NO_LETTER`.

    Symbols that are `folded` alike count as one. A reading counts at its first occurrence alone,
    since only the readings in which none has been found may start another.
    """
    chances, blanks = _probabilities(table)
    # The line's end is a gap too.
    gaps = (chances @ separators).at[table.length].set(1)
    kept = jnp.zeros_like(chances).at[:, folded].add(chances * _down(chances, 0))
    chances = jnp.zeros_like(chances).at[:, folded].add(chances)
    # Two frames that fold alike are two letters if their symbols differ, as in "musée".
    either = chances * _down(chances, 0)
    changes = jnp.where(either > _TINY, 1 - kept / jnp.maximum(either, _TINY), 0).clip(0, 1)
    real, before = queries != NO_LETTER, _down(queries, NO_LETTER)
    first, differs = real & (before == NO_LETTER), queries != before

    # Beside each probability goes its product with the frame at which the word began.
    def advance(frame: Array, state: _QueryPaths) -> _QueryPaths:
        in_letter, in_blank, in_gap, found, best = state
        whole = in_letter[:, -1] + in_blank[:, -1]
        ended = whole * gaps[frame]
        change = changes[frame][queries]
        onward = jnp.where(differs, 1, change) * _down(in_letter, 0)
        entering = _down(in_blank, 0) + onward + first * in_gap[:, None]
        in_blank = (in_blank + in_letter) * blanks[frame]
        in_letter = (in_letter * (1 - change) + entering) * jnp.where(
            real, chances[frame][queries], 0
        )
        unfound = jnp.maximum(1 - found - whole[0], 0) * gaps[frame]
        in_gap = in_gap * blanks[frame] + jnp.stack([unfound, unfound * (frame + 1)])
        best = jnp.where(ended[0] > best[0], jnp.vstack([ended, 0 * found + frame]), best)
        return _QueryPaths(in_letter, in_blank, in_gap, found + ended[0], best)

    nothing = jnp.zeros((2, *queries.shape), chances.dtype)
    none = nothing[0, 0]
    start = _QueryPaths(nothing, nothing, jnp.stack([none + 1, none]), none, jnp.stack([none] * 3))
    *_, found, (chance, begun, ends) = loops.fori_loop(0, table.length + 1, advance, start)
    return Spots(jnp.minimum(found, 1), begun / jnp.where(chance > 0, chance, 1), ends)


@jax.jit
def spot_pattern(
    table: CtcTable, automaton: Automaton
) -> tuple[Float[Array, ""], Int[Array, " frames"]]:
    """The probability of all readings that an automaton accepts, and the best path among them."""
    chances, blanks = (array[:-1] for array in _probabilities(table))
    targets, symbols = automaton.targets[:, :-1], jnp.arange(chances.shape[1])

    def arcs(in_symbol: Array, nothing: float) -> Float[Array, "states symbols"]:
        return jnp.where(targets == DEAD, nothing, in_symbol[targets, symbols])

    def back(after: tuple, frame: tuple) -> tuple[tuple, tuple]:
        """The sum over all endings, and the best one, after a symbol and after a blank."""
        (in_symbol, in_blank), (best_symbol, best_blank), (chance, blank) = *after, frame
        in_symbol = chance * in_symbol
        starting = arcs(in_symbol, 0)
        onward = blank * in_blank + starting.sum(1)
        # A symbol cannot start again straight after itself.
        sums = in_symbol + jnp.maximum(onward[:, None] - starting, 0), onward

        best_symbol = best_symbol + jnp.maximum(jnp.log(chance), _LOWEST)
        pause = best_blank + jnp.maximum(jnp.log(blank), _LOWEST)
        ways = jnp.column_stack([arcs(best_symbol, -jnp.inf), pause])
        favourite = ways.argmax(1)
        others = jnp.where(jnp.arange(ways.shape[1]) == favourite[:, None], -jnp.inf, ways)
        leaving = jnp.where(
            symbols == favourite[:, None], others.max(1)[:, None], ways.max(1)[:, None]
        )
        bests = jnp.maximum(best_symbol, leaving), ways.max(1)
        return (sums, bests), (best_symbol >= leaving, favourite, others.argmax(1))

    def follow(before: tuple[Array, Array], frame: tuple) -> tuple[tuple, Array]:
        (state, last), (holds, favourite, runner_up) = before, frame
        held = (last != BLANK) & holds[state, last]
        label = jnp.where(favourite[state] == last, runner_up[state], favourite[state])
        label = jnp.where(held, last, jnp.where(label == len(symbols), BLANK, label))
        state = jnp.where(held | (label == BLANK), state, targets[state, label])
        return (state, label.astype(jnp.int32)), label

    done = automaton.finals.astype(chances.dtype)
    sums = (jnp.broadcast_to(done[:, None], targets.shape), done)
    end = (sums, jax.tree.map(jnp.log, sums))
    ((_, total), _), choices = loops.scan(back, end, (chances, blanks), reverse=True)
    return jnp.minimum(total[0], 1), loops.scan(follow, (jnp.int32(0), jnp.int32(BLANK)), choices)[
        1
    ]


def _probabilities(table: CtcTable) -> tuple[Float[Array, "cuts symbols"], Float[Array, " cuts"]]:
    """Frames that sum to one. Those past the end are certain blanks."""
    both = jax.nn.softmax(jnp.column_stack([table.scores, table.blank]))
    real = (jnp.arange(len(both) + 1) < table.length)[:, None]
    both = jnp.where(
        real, jnp.pad(both, ((0, 1), (0, 0))), jnp.arange(both.shape[1]) == both.shape[1] - 1
    )
    return both[:, :-1], both[:, -1]


def _down(array: Array, fill: int) -> Array:
    """Each letter's value at the next letter, or each frame's at the next frame."""
    padding = [(0, 0)] * (array.ndim - 2) + [(1, 0), (0, 0)]
    return jnp.pad(array, padding, constant_values=fill)[..., :-1, :]
