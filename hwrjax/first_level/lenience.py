"""Let a letter be written in the wrong case, or with the wrong accent, at a price."""

from functools import cache

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hwrjax.text import base_letters

SLIPS = ("capital for small", "small for capital", "accent dropped", "accent added or changed")


@cache
def slips_between(
    alphabet: str,
) -> tuple[Bool[np.ndarray, "written spelled"], Bool[np.ndarray, "written spelled slips"]]:
    """Which characters may stand for which, and the slips that it takes."""
    lower = np.array([char.lower() for char in alphabet])
    base = np.array([base_letters(char).lower() or char for char in alphabet])
    upper = np.array([char.isupper() for char in alphabet])
    accent_differs, plain = lower[:, None] != lower, (lower == base)[:, None]
    slips = [
        upper[:, None] & ~upper,
        ~upper[:, None] & upper,
        accent_differs & plain,
        accent_differs & ~plain,
    ]
    return base[:, None] == base, np.stack(slips, axis=-1)


def forgive(
    written: Float[Array, "frames symbols"], alphabet: str, penalties: Float[Array, " slips"]
) -> Float[Array, "frames symbols"]:
    """From the probabilities of what was written to scores for what the lexicon spells.

    Block capitals are one choice for the whole word, so the more capitals a word has, the less
    each of them costs.
    """
    related, slips = slips_between(alphabet)
    mass = written.sum(0)
    capitals = mass @ np.array([char.isupper() for char in alphabet], np.float32)
    small = mass @ np.array([char.islower() for char in alphabet], np.float32)
    extra = jnp.maximum(capitals - 1, 0)
    block = jnp.log(0.8) + 3 * jnp.log((extra + 1e-3) / (extra + small + 0.5))
    penalties = jnp.asarray(penalties).at[0].max(block)
    return written @ jnp.where(related, jnp.exp(slips.astype(np.float32) @ penalties), 0)
