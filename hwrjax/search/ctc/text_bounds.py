"""What the rest of a line can still score as running text, with the cost of its words.

One backward pass over the relaxed automaton gives this for every state and frame. It sums over
when each character starts, and lets the choice of character depend on that.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, UInt8

from hwrjax.core.xla_hints import take, transposed
from hwrjax.first_level.tables import CtcTable
from hwrjax.grammar.relaxed_text import AFTER_MARK, AFTER_SPACE, CLASSES, RelaxedText
from hwrjax.search.ctc.bounds import from_bytes, to_bytes
from hwrjax.search.loops import scan_frames

_TINY = 1e-30
"""It is more than all that float32 flushes to 0 in one sum, so no bound is too low."""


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
