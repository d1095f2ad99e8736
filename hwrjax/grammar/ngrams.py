"""A back-off n-gram model over words, as an automaton whose states are its n-grams."""

import math
from array import array
from collections.abc import Iterable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Float, Int

from hwrjax.core.arrays import AnyArray
from hwrjax.core.buckets import bucket
from hwrjax.core.limits import MAX_NGRAMS, MAX_ORDER
from hwrjax.errors import HwrjaxError, warn
from hwrjax.grammar.hashing import MISSING, PairTable, pair_table
from hwrjax.grammar.tokens import are_characters

START, END, UNKNOWN = "<s>", "</s>", "<unk>"
NO_CONTEXT = 0

Row = tuple[tuple[str, ...], float, float]
"""As in an ARPA file: words, and the log10 of their probability and of their back-off weight."""


class NGrams(struct.PyTreeNode):
    """N-gram 0 is the empty one, and a word goes by the number of its unigram. Logs are natural.

    Attributes:
        longer: From a context and a word to their n-gram, for all but the unigrams.
        shorter: The longest n-gram that each one ends in.
        states: The longest ending of each n-gram, itself included, that can matter as a context.
        start: The context at the start of a line.
    """

    longer: PairTable
    log_probs: Float[AnyArray, " ngrams"]
    backoffs: Float[AnyArray, " ngrams"]
    shorter: Int[AnyArray, " ngrams"]
    states: Int[AnyArray, " ngrams"]
    start: Int[AnyArray, ""]
    order: int = struct.field(pytree_node=False)

    def score(self, context: Array, word: Array) -> tuple[Array, Array]:
        """Each word's log probability, and the context after it. Word 0 is not in the model."""
        cost, ngram = jnp.zeros(word.shape, jnp.float32), jnp.full_like(word, MISSING)
        for _ in range(self.order - 1):
            ngram = jnp.where(ngram == MISSING, self.longer(context, word), ngram)
            cost += jnp.where(ngram == MISSING, self.backoffs[context], 0)
            context = self.shorter[context]
        ngram = jnp.where(ngram == MISSING, word, ngram)
        return cost + self.log_probs[ngram], self.states[ngram]


@dataclass(frozen=True, eq=False, repr=False)
class LanguageModel:
    """An n-gram model, from `load_language_model`. Its fields are not public.

    Attributes:
        words: The number of each word's unigram.
        upper_bounds: By that number, at least the word's log probability in any context.
        of_characters: Whether its "words" are characters.
    """

    name: str
    words: dict[str, int]
    ngrams: NGrams
    upper_bounds: Float[np.ndarray, " words+1"]
    of_characters: bool = False

    def __repr__(self) -> str:
        return f"<LanguageModel {self.name}: {len(self.words):,} words, order {self.ngrams.order}>"


def check_size(ngrams: int, order: int, name: str) -> None:
    """Refuse a model that is too large."""
    if ngrams > MAX_NGRAMS or order > MAX_ORDER:
        raise HwrjaxError(
            f"{name}: has {ngrams:,} n-grams of up to {order} words, beyond the limit of "
            f"{MAX_NGRAMS:,} n-grams of up to {MAX_ORDER} words. Prune it."
        )


def make_language_model(rows: Iterable[Row], name: str) -> LanguageModel:
    """Link up n-grams that come in order of length. Of one that is repeated, the first counts."""
    words: dict[str, int] = {}
    numbers: dict[int, int] = {}
    links, logs, order = array("i", [0, 0, 0]), array("f", [-math.inf, 0]), 1
    repeated = None
    for count, (ngram, log_prob, backoff) in enumerate(rows, 1):
        order, number = max(order, len(ngram)), len(numbers) + 1
        check_size(count, order, name)
        if order == 1:
            words.setdefault(ngram[0], number)
        elif UNKNOWN not in words and UNKNOWN in ngram:
            # An unknown word is spelled out, so these are never asked for.
            continue
        try:
            context, word = NO_CONTEXT, words[ngram[-1]]
            for before in ngram[:-1]:
                context = numbers[context << 32 | words[before]]
        except KeyError:
            raise HwrjaxError(
                f"{name}: has {' '.join(ngram)!r} but not its last word or the words before that. "
                "Build the model again."
            ) from None
        if numbers.setdefault(context << 32 | word, number) != number:
            repeated = repeated if set(ngram) <= {START, END, UNKNOWN} else " ".join(ngram)
            continue
        ending = links[3 * context + 2]
        while ending and ending << 32 | word not in numbers:
            ending = links[3 * ending + 2]
        links.extend((context, word, numbers[ending << 32 | word] if context else NO_CONTEXT))
        logs.extend((log_prob, backoff))
    if repeated:
        warn(f"{name}: has n-grams such as {repeated!r} twice. The first of each counts.")
    contexts, lasts, shorter = np.array(links, np.int32).reshape(-1, 3).T
    log_probs, backoffs = np.array(logs, np.float32).reshape(-1, 2).T * np.float32(math.log(10))

    matters = (backoffs != 0) | (np.bincount(contexts, minlength=len(contexts)) > 0)
    states = np.arange(len(contexts), dtype=np.int32)
    for _ in range(order):
        states = np.where(matters[states], states, shorter[states])
    upper_bounds = np.full(len(words) + 1, -np.inf, np.float32)
    np.maximum.at(upper_bounds, lasts, log_probs + (order - 1) * backoffs.max())
    longer = np.flatnonzero(contexts)
    spare = bucket(len(contexts), smallest=1024) - len(contexts)
    arrays = {"log_probs": log_probs, "backoffs": backoffs, "shorter": shorter, "states": states}
    ngrams = NGrams(
        longer=pair_table(contexts[longer], lasts[longer], longer),
        start=states[words.get(START, NO_CONTEXT)],
        order=order,
        **{field: np.pad(one, (0, spare)) for field, one in arrays.items()},
    )
    return LanguageModel(name, words, ngrams, upper_bounds, are_characters(words, name))
