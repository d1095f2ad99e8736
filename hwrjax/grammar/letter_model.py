"""The grammar of any string, with a mild liking for words that are spelled as in some language.

It is the thesis's character bigram (chapter 3) with a longer memory. A string is weighed under each
language and under none, so that codes and other languages lose little.
"""

import math
import string
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt8, UInt16, UInt32

from hwrjax.ops.pytrees import Node
from hwrjax.ops.semiring import LOG
from hwrjax.ops.shapes import AnyArray
from hwrjax.text import base_letters

LETTERS = " " + string.ascii_lowercase + "éß"
"""Each stands for its capital and its accents too. The space is for all that ends a word."""
WORD_START = 0
STEP = 1 / 16
"""The nats in one unit of a cost."""
_PRIOR_COUNT = 3
"""In each context, a known language counts for so many letters of a new one."""
_SAMPLED_ENTRIES, _COMMONEST_PAIRS = 400, 12


class LetterModel(Node):
    """An automaton whose states are the last few letters of a word.

    Attributes:
        contexts: The state after each letter.
        costs: The negative log probability of each letter in each language.
        usual: The cost in nats of any letter under no language.
        scale: Of the log probabilities, against those of the first level.
    """

    contexts: UInt16[AnyArray, "contexts letters"]
    costs: UInt8[AnyArray, "contexts letters languages"]
    usual: Float[AnyArray, ""]
    scale: Float[AnyArray, ""]


class LetterState(NamedTuple):
    """A prefix's context, and how much likelier it is in each language than in none, in logs."""

    context: Int[Array, " *prefixes"]
    odds: tuple[Float[Array, " *prefixes"], ...]


class LetterAcceptor(Node):
    """The `Acceptor` of a `LetterModel`, for symbols that stand for these `letters`."""

    model: LetterModel
    letters: Int[AnyArray, " symbols"]

    def start(self) -> LetterState:
        return LetterState(jnp.int32(WORD_START), (jnp.float32(0),) * self.model.costs.shape[2])

    def advance(self, state: LetterState, symbols: Int[Array, " *prefixes"]) -> LetterState:
        return self._after(state, self.letters[symbols])

    def finish(self, state: LetterState) -> Float[Array, " *prefixes"]:
        return self.estimate(self._after(state, 0))

    def estimate(self, state: LetterState) -> Float[Array, " *prefixes"]:
        ways = [*state.odds, jnp.zeros_like(state.odds[0])]
        return self.model.scale * (LOG.sum(ways) - math.log(len(ways)))

    def upper_bound(self, state: LetterState) -> Float[Array, " *prefixes"]:
        return self.estimate(state) + self.model.scale * self.model.usual

    def gains(self) -> Float[Array, " symbols"]:
        return jnp.full(len(self.letters), self.model.scale * self.model.usual)

    def future(self, state: LetterState) -> UInt32[Array, " *prefixes"]:
        return state.context.astype(jnp.uint32)

    def _after(self, state: LetterState, letters: Array | int) -> LetterState:
        steps = self.model.usual - STEP * self.model.costs[state.context, letters].astype(
            jnp.float32
        )
        # Digits, marks and further spaces between two words weigh nothing.
        counts = (state.context != WORD_START) | (letters != 0)
        odds = [x + jnp.where(counts, steps[..., at], 0) for at, x in enumerate(state.odds)]
        return LetterState(
            self.model.contexts[state.context, letters].astype(jnp.int32), tuple(odds)
        )


def letter_gains(
    model: LetterModel, letters: Int[np.ndarray, " characters"]
) -> Float[np.ndarray, "letters languages"]:
    """On the host: how much likelier each letter of a word is, and its end, than in no language."""
    return float(model.usual) - STEP * np.asarray(model.costs)[_arcs(model, letters)]


def with_language_of(model: LetterModel, text: str) -> LetterModel:
    """One more language, which spells as this text does, and else as the nearest one."""
    costs, arcs = np.asarray(model.costs), _arcs(model, _letters_in(text))
    counts = np.zeros(costs.shape[:2])
    np.add.at(counts, arcs, 1)
    nearest = np.exp(-STEP * costs[..., costs[arcs].sum(0).argmin()])
    chances = (counts + _PRIOR_COUNT * nearest) / (counts.sum(1, keepdims=True) + _PRIOR_COUNT)
    return model.replace(costs=np.dstack([costs, costs_of(chances)]))


def language_of_vocabulary(
    model: LetterModel, entries: Sequence[str]
) -> Bool[np.ndarray, " languages"]:
    """The language whose general vocabulary a list is, if it is one.

    There the usual spellings are the common words. In a list of drugs or of places they are not.
    It tells a vocabulary by its shortest words, which are those of any text in the language.
    """
    contexts, costs = np.asarray(model.contexts), np.asarray(model.costs).astype(int)
    sample = " ".join(entries[:: 1 + len(entries) // _SAMPLED_ENTRIES])
    gains = letter_gains(model, _letters_in(sample)).sum(0)
    language = gains.argmax()
    first = contexts[WORD_START, 1:]
    pairs = costs[WORD_START, 1:, None] + costs[first, 1:] + costs[contexts[first, 1:], 0]
    commonest = np.argsort(pairs[..., language], axis=None)[:_COMMONEST_PAIRS]
    wanted = {
        LETTERS[1:][a] + LETTERS[1:][b]
        for a, b in zip(*np.divmod(commonest, len(first)), strict=True)
    }
    listed = wanted.intersection(entry.lower() for entry in entries if len(entry) == 2)
    return (np.arange(costs.shape[2]) == language) & (2 * len(listed) > len(wanted)) & (gains > 0)


def costs_of(chances: Float[np.ndarray, "*arcs"]) -> UInt8[np.ndarray, "*arcs"]:
    """Probabilities as a `LetterModel` holds them."""
    return np.minimum(-np.log(chances) / STEP, 255).round().astype(np.uint8)


def _arcs(model: LetterModel, letters: Int[np.ndarray, " characters"]) -> tuple[np.ndarray, ...]:
    """The context and the letter of each step that has a cost, to the end of the last word."""
    contexts, context, arcs = np.asarray(model.contexts), WORD_START, []
    for letter in (*letters, 0):
        if context != WORD_START or letter:
            arcs.append((context, letter))
        context = contexts[context, letter]
    return tuple(np.array(arcs, int).reshape(-1, 2).T)


def _letters_in(text: str) -> Int[np.ndarray, " characters"]:
    characters = "".join(sorted(set(text)))
    places = dict(zip(characters, letters_of(characters), strict=True))
    return np.array([places[char] for char in text], int)


@cache
def letters_of(alphabet: str) -> Int[np.ndarray, " symbols"]:
    """The place in `LETTERS` for each character."""
    plain = [c if c in LETTERS else base_letters(c)[:1] for c in (c.lower()[0] for c in alphabet)]
    return np.array([max(LETTERS.find(char), 0) for char in plain], np.int32)
