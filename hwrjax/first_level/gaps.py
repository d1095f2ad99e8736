"""Let a number be written in groups: 06 39 98 52 47 for 0639985247, or 14. 3. 21 for 14.3.21."""

import re

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from hwrjax.core.arrays import AnyArray
from hwrjax.core.text import GAPS
from hwrjax.first_level.substitutions import nearest
from hwrjax.first_level.tables import CtcTable, Table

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
