"""A list of words with no counts: of two entries that fit the ink, prefer the usual spelling."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hwrjax.grammar.letter_model import LetterAcceptor, LetterModel, LetterState, letters_of
from hwrjax.search.alignment import Candidates

_WEIGHT = 1.5
"""Within the second score. More helps common words further, but costs rare ones and names."""


def spelling_scores(
    letters: LetterModel, alphabet: str, candidates: Candidates
) -> Float[Array, " candidates"]:
    """How much likelier each candidate is as a word of some language than as random letters."""
    acceptor = LetterAcceptor(jax.tree.map(jnp.asarray, letters), jnp.asarray(letters_of(alphabet)))

    def score(symbols: Array, length: Array) -> Array:
        def step(at: Array, state: LetterState) -> LetterState:
            return acceptor.advance(state, symbols[at])

        return acceptor.finish(jax.lax.fori_loop(0, length, step, acceptor.start()))

    return _WEIGHT * jax.vmap(score)(candidates.symbols, candidates.lengths)
