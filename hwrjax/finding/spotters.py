"""Spell queries for an alphabet, and look for all of them in one line's table."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from hwrjax.buckets import bucket
from hwrjax.direction import logical_order
from hwrjax.errors import HwrjaxError, warn
from hwrjax.first_level.tables import CtcTable
from hwrjax.grammar.kinds import Pattern
from hwrjax.grammar.regex import DEAD, PLACEHOLDER, Automaton
from hwrjax.grammar.vocabulary import fold
from hwrjax.lexicon.packed import encode
from hwrjax.lexicon.spelling import spell_entries
from hwrjax.lexicon.words import Lexicon, make_lexicon
from hwrjax.search.spotting import BLANK, NO_LETTER, spot_pattern, spot_words

Queries = str | Iterable[str] | Lexicon | Pattern
_FEW, _MANY = 8, 256
"""The two sizes of a block of queries."""


class Matches(NamedTuple):
    """For each query: its probability, what it matched, and the half-open range of frames."""

    probabilities: Float[np.ndarray, " queries"]
    texts: Sequence[str]
    begins: Int[np.ndarray, " queries"]
    ends: Int[np.ndarray, " queries"]


class WordSpotter:
    """Words and phrases, in any letter case."""

    def __init__(self, lexicon: Lexicon, alphabet: str) -> None:
        folded = encode("".join(fold(char, alphabet) for char in alphabet), alphabet)
        spellings = dict(spell_entries([entry.lower() for entry in lexicon.entries], alphabet))
        if lacking := [text for at, text in enumerate(lexicon.entries) if at not in spellings]:
            message = f"{lexicon.name}: {lacking[0]!r} holds characters that the model lacks"
            if not spellings:
                raise HwrjaxError(f"{message}. Check its spelling, or train on this script.")
            warn(f"{message}. {len(lacking):,} such queries are left out.")
        order = sorted(spellings, key=lambda entry: len(spellings[entry]))
        self.queries = [lexicon.entries[entry] for entry in order]
        self._symbols = jax.device_put((folded, np.array([not c.isalnum() for c in alphabet])))
        self._blocks, size = [], _FEW if len(order) <= _FEW else _MANY
        for start in range(0, len(order), size):
            words = [folded[encode(spellings[e], alphabet)] for e in order[start : start + size]]
            block = np.full((bucket(len(words[-1]), smallest=12), size), NO_LETTER, np.int32)
            for column, word in enumerate(words):
                block[-len(word) :, column] = word
            self._blocks.append(jax.device_put(block))

    def __call__(self, table: CtcTable) -> Matches:
        table = jax.device_put(table)
        spots = [spot_words(table, *self._symbols, block) for block in self._blocks]
        chances, begins, ends = np.concatenate(jax.device_get(spots), 1)[:, : len(self.queries)]
        return Matches(chances, self.queries, begins.round().astype(int), ends.astype(int))


class PatternSpotter:
    """The matches of a regular expression, as one query."""

    def __init__(self, pattern: Pattern, alphabet: str) -> None:
        if pattern.lexicon is not None:
            raise HwrjaxError(
                f"{pattern.expression.name}: find takes no {PLACEHOLDER}. Give the lexicon alone."
            )
        self.queries, self._alphabet = [pattern.regex], alphabet
        self._plain = pattern.expression.compile(alphabet)
        targets, finals = pattern.expression.compile(alphabet, anywhere=True)
        spare = bucket(len(finals)) - len(finals)
        targets = np.pad(targets, ((0, spare), (0, 0)), constant_values=DEAD)
        self._anywhere = jax.device_put(Automaton(targets, np.pad(finals, (0, spare))))

    def __call__(self, table: CtcTable) -> Matches:
        probability, path = jax.device_get(spot_pattern(table, self._anywhere))
        path = path[: table.length]
        frames = np.flatnonzero((path != BLANK) & (np.diff(path, prepend=BLANK) != 0))
        begin, end = self._longest_match(path[frames].tolist())
        text = logical_order("".join(self._alphabet[one] for one in path[frames[begin:end]]))
        gaps = np.r_[-1, frames, len(path)]
        chance = probability if text else 0
        return Matches(np.array([chance]), [text], gaps[[begin]] + 1, gaps[[end + 1]])

    def _longest_match(self, symbols: list[int]) -> tuple[int, int]:
        gaps = [True, *(not self._alphabet[symbol].isalnum() for symbol in symbols), True]
        found = [(0, 0)]
        for begin in np.flatnonzero(gaps[:-1]).tolist():
            state = 0
            for end, symbol in enumerate(symbols[begin:], begin + 1):
                if (state := self._plain.targets[state, symbol]) == DEAD:
                    break
                if self._plain.finals[state] and gaps[end + 1]:
                    found.append((begin, end))
        return max(found, key=lambda span: span[1] - span[0])


def spotter_of(queries: Queries, alphabet: str) -> WordSpotter | PatternSpotter:
    """The spotter for any kind of query."""
    if isinstance(queries, Pattern):
        return PatternSpotter(queries, alphabet)
    if not isinstance(queries, Lexicon):
        texts = (
            list(queries)
            if isinstance(queries, Iterable) and not isinstance(queries, str)
            else [queries]
        )
        if not texts or not all(isinstance(text, str) and text.strip() for text in texts):
            raise HwrjaxError(f"the queries are {queries!r:.60}. Give one or more words.")
        queries = make_lexicon(((text, None) for text in texts), "the queries")
    return WordSpotter(queries, alphabet)
