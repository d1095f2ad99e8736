"""Reading with no lexicon: the best strings under a character bigram (thesis, chapter 3)."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from hwrjax.first_level.tables import CtcTable, Table
from hwrjax.lexicon.tree import NO_ROW, encode
from hwrjax.search.first_pass import FirstPass, backtrack, bounded_step
from hwrjax.search.step import LONGEST_OUTLOOK, top_k

_BEAM = 16
_LONGEST = 256


def count_bigram(texts: Sequence[str], alphabet: str) -> Float[np.ndarray, "symbols+1 symbols+1"]:
    """Smoothed log P(next | last). The last row is the word's start, the last column its end."""
    edge = len(alphabet)
    counts = np.zeros((edge + 1, edge + 1))
    for text in texts:
        symbols = encode(text, alphabet)
        np.add.at(counts, (np.r_[edge, symbols], np.r_[symbols, edge]), 1)
    unigram = (counts.sum(0) + 1) / (counts.sum() + edge + 1)
    counts += 10 * unigram
    return np.log(counts / counts.sum(1, keepdims=True)).astype(np.float32)


def free_pass(
    table: Table, bigram: Float[Array, "symbols+1 symbols+1"], *, count: int, beam: int = _BEAM
) -> FirstPass:
    """The `count` best distinct strings that a beam over prefixes finds, with exact scores.

    Prefixes of one length compete by their bound, so the beam looks ahead to the whole image.
    """
    edge, beam = len(bigram) - 1, max(beam, count)
    is_ctc = isinstance(table, CtcTable)
    longest = min(_LONGEST, len(table.scores) if is_ctc else 2 * table.scores.shape[-1])
    step = bounded_step(table, longest)
    parents, symbols = jnp.divmod(jnp.arange(beam * edge), edge)
    any_length = jnp.tile(jnp.array([1, LONGEST_OUTLOOK]), (beam * edge, 1))

    def advance(carry: tuple) -> tuple:
        length, prefixes, last, priors, strings, _, best = carry
        prefixes = step.extend(
            prefixes.reshape(beam, -1), parents, symbols, symbols == last[parents]
        )
        priors = priors[parents] + bigram[last[parents], symbols]

        def spelled(lanes: Int[Array, " lanes"]) -> Int[Array, "lanes characters"]:
            return strings[parents[lanes]].at[:, length].set(symbols[lanes])

        whole = priors + bigram[symbols, edge]
        scores, lanes = top_k(step.finish(prefixes) + whole, count)
        new = (scores, whole[lanes], spelled(lanes), jnp.full(count, length + 1))
        both = [jnp.concatenate(pair) for pair in zip(best, new, strict=True)]
        best = tuple(array[lax.top_k(both[0], count)[1]] for array in both)

        bounds, lanes = top_k(step.bound(prefixes, any_length) + priors, beam)
        priors = jnp.where(bounds > -jnp.inf, priors[lanes], -jnp.inf)
        return length + 1, prefixes[lanes], symbols[lanes], priors, spelled(lanes), bounds[0], best

    def promising(carry: tuple) -> Array:
        length, *_, bound, best = carry
        return (length < longest) & (bound > best[0][-1])

    empty = jnp.zeros((beam, longest), jnp.int32)
    start = (
        jnp.array(0),
        jnp.broadcast_to(step.start, (beam, *step.start.shape)),
        jnp.full(beam, edge),
        jnp.where(jnp.arange(beam) == 0, 0, -jnp.inf),
        empty,
        jnp.array(jnp.inf),
        (jnp.full(count, -jnp.inf), jnp.zeros(count), empty[:count], jnp.zeros(count, jnp.int32)),
    )
    scores, priors, strings, lengths = lax.while_loop(promising, advance, start)[-1]
    found = scores > -jnp.inf
    places = jnp.where(found, jnp.arange(count), NO_ROW)
    return FirstPass(
        places, scores, jnp.where(found, priors, 0), backtrack(table, strings, lengths)
    )
