"""The liberties that a list or a pattern leaves a writer: letter case, accents and gaps."""

import re
from functools import cache, partial

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from hwrjax.first_level.tables import CtcTable, Table
from hwrjax.ops.shapes import AnyArray
from hwrjax.text import GAPS, base_letters

SUBSTITUTIONS = (
    "capital for small",
    "small for capital",
    "accent dropped",
    "accent added or changed",
)
PENALTIES = np.array([-3, -1.5, -3, -4], np.float32)
"""Their log costs, chosen on validation words."""
_TIE_BREAK = 0.99
"""Just under 1, so that an entry which has the capital goes first."""
_INITIAL_COST = 3.0
_product = partial(jnp.matmul, precision="highest")
"""An accelerator would round the probabilities to ten bits or fewer."""


@cache
def substitutions_between(
    alphabet: str,
) -> tuple[Bool[np.ndarray, "written spelled"], Bool[np.ndarray, "written spelled kinds"]]:
    """Which characters may stand for which, and the kinds that it takes."""
    lower = np.array([char.lower()[0] for char in alphabet])
    base = np.array([base_letters(char).lower() or char for char in alphabet])
    upper = np.array([char.isupper() for char in alphabet])
    accent_differs, plain = lower[:, None] != lower, (lower == base)[:, None]
    # In Turkish, I is the capital of the dotless i.
    chars = np.array(list(alphabet))
    accent_differs &= ~(np.isin(chars, ["I", "ı"])[:, None] & np.isin(chars, ["I", "ı"]))
    kinds = [
        upper[:, None] & ~upper,
        ~upper[:, None] & upper,
        accent_differs & plain,
        accent_differs & ~plain,
    ]
    return base[:, None] == base, np.stack(kinds, axis=-1)


def substitute(
    written: Float[Array, "frames symbols"], alphabet: str, penalties: Float[Array, " kinds"]
) -> Float[Array, "frames symbols"]:
    """From the probabilities of what was written to scores for what the lexicon spells.

    Block capitals are one choice for the whole word, so the more capitals a word has, the less
    each of them costs.
    """
    related, kinds = substitutions_between(alphabet)
    mass = written.sum(0)
    capitals = _product(mass, np.array([char.isupper() for char in alphabet], np.float32))
    small = _product(mass, np.array([char.islower() for char in alphabet], np.float32))
    extra = jnp.maximum(capitals - 1, 0)
    block = jnp.log(0.8) + 3 * jnp.log((extra + 1e-3) / (extra + small + 0.5))
    penalties = jnp.asarray(penalties).at[0].max(block)
    costs = sum(jnp.where(kinds[..., at], cost, 0) for at, cost in enumerate(penalties))
    return _product(written, jnp.where(related, jnp.exp(costs), 0))


def free_initials(
    written: Float[Array, "frames symbols"], alphabet: str
) -> Float[Array, "frames symbols"]:
    """Scores under which a word's first letter may be a capital where the list has a small one."""
    begun = jnp.cumsum(jnp.maximum(jnp.diff(written, axis=0, prepend=0), 0).sum(1))
    breaks = written @ np.array([char in " -" for char in alphabet], np.float32) > 0.5
    initial = begun - lax.cummax(jnp.where(breaks, begun, 0)) < 1.5
    lowered = np.eye(len(alphabet), dtype=np.float32)[small_letters(alphabet)]
    return jnp.where(initial[:, None], _TIE_BREAK * _product(written, lowered), 0)


def bind_initials(
    table: Table, written: Table, alphabet: str, bound: Bool[AnyArray, " symbols"]
) -> Table:
    """A table in which the `bound` small letters pay for being written as first capitals.

    Otherwise a pattern that allows `Hh` could read one long H as both, and gain by it.
    """
    if not isinstance(table, CtcTable):
        return table
    own = jnp.exp(written.scores)
    is_capital = bound & (free_initials(own, alphabet) > 2 * own)
    charged = jnp.maximum(written.scores, table.scores - _INITIAL_COST)
    return table.replace(scores=jnp.where(is_capital, charged, table.scores))


def sharp_s(
    written: Float[Array, "frames symbols"], alphabet: str
) -> Float[Array, "frames symbols"]:
    """Scores under which ß may be the SS of block capitals, lasting from one S to the other."""
    if not {"ß", "S"} <= set(alphabet):
        return jnp.zeros_like(written)
    capital, ink = written[:, alphabet.index("S")], written.sum(1)
    marked = capital > 0.1
    before, after = nearest(marked | (ink > 0.5))
    between = marked[before] & marked[after] & (before < after)
    before, after = nearest(~marked)
    paired = marked & (between[before] | between[after])
    own = jnp.where(between, 1 - ink, paired * capital)
    return jnp.zeros_like(written).at[:, alphabet.index("ß")].set(_TIE_BREAK * own)


def sharp_s_as_written(
    symbols: Int[Array, "*spellings characters"],
    written: Float[Array, "*spellings characters symbols"],
    alphabet: str,
) -> Int[Array, "*spellings characters"]:
    """The symbols, with an S for each ß at whose first frame the ink shows one."""
    if not {"ß", "S"} <= set(alphabet):
        return symbols
    sharp, capital = map(alphabet.index, "ßS")
    return jnp.where((symbols == sharp) & (written[..., capital] > 0.5), capital, symbols)


def nearest(chosen: Bool[Array, " frames"]) -> tuple[Int[Array, " frames"], Int[Array, " frames"]]:
    """For each frame, the last chosen one up to it and the first from it on, or else the ends."""
    frames = jnp.arange(len(chosen))
    before = lax.cummax(jnp.where(chosen, frames, 0))
    return before, lax.cummin(jnp.where(chosen, frames, frames[-1]), reverse=True)


@cache
def small_letters(alphabet: str) -> Int[np.ndarray, " symbols"]:
    """Each symbol's small letter, or the symbol itself if the alphabet has none."""
    places = {char: place for place, char in enumerate(alphabet)}
    return np.array([places.get(char.lower()[0], places[char]) for char in alphabet], np.int32)


# Let a number be written in groups: 06 39 98 52 47 for 0639985247, or 14. 3. 21 for 14.3.21.


_DOUBT = 2.0
"""A symbol that scores within this of a frame's best may be what was written there."""


def sides_of_gaps(alphabet: str) -> Bool[np.ndarray, "kinds 2 symbols"]:
    """For each of `GAPS`, the symbols that may stand before it and after it."""
    return np.array([[[bool(re.match(s, char)) for char in alphabet] for s in gap] for gap in GAPS])


def close_gaps(table: Table, alphabet: str, wanted: Bool[AnyArray, " kinds"]) -> Table:
    """A table in which the `wanted` kinds of gap also count as blanks."""
    if not isinstance(table, CtcTable) or " " not in alphabet:
        return table
    scores, frames = jnp.asarray(table.scores), jnp.arange(len(table.blank))
    space, best = scores[:, alphabet.index(" ")], scores.max(1)
    inked = (best > jnp.maximum(table.blank, space)) & (frames < table.length)
    likely = (scores > best[:, None] - _DOUBT) & inked[:, None]
    sides: Bool[Array, "kinds 2 frames"] = (
        sides_of_gaps(alphabet).astype(np.float32) @ likely.T.astype(jnp.float32) > 0
    )
    before, after = nearest(inked)
    closed = (wanted[:, None] & sides[:, 0, before] & sides[:, 1, after]).any(0) & ~inked
    return table.replace(blank=jnp.where(closed, jnp.logaddexp(table.blank, space), table.blank))
