"""How far the prefixes of a beam agreed on each word. A word's confidence rests on that."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, UInt32

from hwrjax.grammar.hashing import mix
from hwrjax.search.alignment import Candidates
from hwrjax.search.loops import scan_frames


class WordHashes(NamedTuple):
    """Of the word under way, which is 0 after a space, and of the whole word before it."""

    word: UInt32[Array, " *prefixes"]
    before: UInt32[Array, " *prefixes"]

    def after(self, symbols: Int[Array, " *prefixes"], space: Int[Array, ""]) -> "WordHashes":
        """With one more symbol."""
        return WordHashes(
            jnp.where(symbols == space, 0, mix(self.word, symbols)),
            jnp.where(symbols == space, self.last(), self.before),
        )

    def last(self) -> UInt32[Array, " *prefixes"]:
        """The last word, if the string ends here."""
        return jnp.where(self.word == 0, self.before, self.word)


class WordVotes(NamedTuple):
    """Each prefix's last whole word and its score, after each frame and then as a whole string."""

    words: UInt32[Array, "frames+1 lanes"]
    scores: Float[Array, "frames+1 lanes"]

    def agreement(self, one: Candidates, space: Int[Array, ""]) -> Float[Array, " characters+1"]:
        """`Trace.agreement` for one string, which need not have been in the beam."""

        def spell(hashes: WordHashes, symbol: Array) -> tuple[WordHashes, Array]:
            hashes = hashes.after(symbol, space)
            return hashes, hashes.before

        none = jnp.uint32(0)
        whole, words = scan_frames(spell, WordHashes(none, none), one.symbols, none, one.lengths)
        words = jnp.append(words, none).at[one.lengths].set(whole.last())
        frames = jnp.append(jnp.maximum(one.alignments.ends - 1, 0), 0).at[one.lengths].set(-1)
        shares = jnp.nan_to_num(jax.nn.softmax(self.scores))
        return (shares[frames] * (self.words[frames] == words[:, None])).sum(1)
