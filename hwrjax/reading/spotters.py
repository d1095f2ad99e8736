"""Spell queries for an alphabet, and look for all of them in one line's table."""

import re
from collections.abc import Callable, Iterable, Sequence
from itertools import islice, product
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from hwrjax.errors import HwrjaxError, warn
from hwrjax.first_level.tables import CtcTable
from hwrjax.grammar.definitions import Pattern
from hwrjax.grammar.regex import DEAD, PLACEHOLDER, Automaton, Restorer
from hwrjax.grammar.vocabulary import fold
from hwrjax.lexicon.entries import Lexicon, make_lexicon
from hwrjax.lexicon.spelling import encode, spell_entries
from hwrjax.ops.shapes import bucket
from hwrjax.search.spotting import BLANK, NO_LETTER, spot_pattern, spot_words
from hwrjax.text import base_letters, logical_order

Queries = str | Iterable[str] | Lexicon | Pattern
_FEW, _MANY = 8, 256
"""The two sizes of a block of queries."""
_OTHER_ACCENTS = 0.5
"""What a reading counts for if it differs from the query in its accents or ligatures."""
_LIGATURES = {"ss": "ß", "oe": "œ", "ae": "æ"}
_MOST_FORMS = 8


class Matches(NamedTuple):
    """For each query: its probability, what it matched, and the half-open range of frames."""

    probabilities: Float[np.ndarray, " queries"]
    texts: Sequence[str]
    begins: Int[np.ndarray, " queries"]
    ends: Int[np.ndarray, " queries"]


class WordSpotter:
    """Words and phrases, in any letter case. With other accents they count for less."""

    def __init__(self, lexicon: Lexicon, alphabet: str) -> None:
        spellings: dict[int, list[str]] = {}
        for entry, text in spell_entries([entry.lower() for entry in lexicon.entries], alphabet):
            # In block capitals ß is SS, and a query matches in any letter case.
            doubled = text.replace("ß", "ss") if "s" in alphabet else text
            spellings.setdefault(entry, []).extend(dict.fromkeys([text, doubled]))
        if lacking := [text for at, text in enumerate(lexicon.entries) if at not in spellings]:
            message = f"{lexicon.name}: {lacking[0]!r} holds characters that the model lacks"
            if not spellings:
                raise HwrjaxError(f"{message}. Check its spelling, or train on this script.")
            warn(f"{message}. {len(lacking):,} such queries are left out.")
        order = sorted(spellings, key=lambda entry: len(spellings[entry][0]))
        self.queries = [lexicon.entries[entry] for entry in order]

        def bare(char: str) -> str:
            letter = base_letters(small := fold(char, alphabet))
            return fold(letter, alphabet) if len(letter) == 1 and letter in alphabet else small

        forms = [spellings[entry] for entry in order]
        self._exact = _Forms(forms, alphabet, lambda char: fold(char, alphabet))
        loose = [own + _with_ligatures(own[0], alphabet) for own in forms]
        self._loose = _Forms(loose, alphabet, bare)

    def __call__(self, table: CtcTable) -> Matches:
        table = jax.device_put(table)
        exact, loose = self._exact(table), self._loose(table)
        others = _OTHER_ACCENTS * np.maximum(loose[0] - exact[0], 0)
        _, begins, ends = np.where(exact[0] >= others, exact, loose)
        return Matches(
            exact[0] + others, self.queries, begins.round().astype(int), ends.astype(int)
        )


class _Forms:
    """The spellings of each query, in which the characters that fold alike count as one."""

    def __init__(
        self, forms: list[list[str]], alphabet: str, folding: Callable[[str], str]
    ) -> None:
        folded = encode("".join(map(folding, alphabet)), alphabet)
        table = {ord(char): alphabet[symbol] for char, symbol in zip(alphabet, folded, strict=True)}
        distinct = [sorted({form.translate(table) for form in own}) for own in forms]
        texts, sizes = [form for own in distinct for form in own], list(map(len, distinct))
        self._owners, self._starts = (
            np.repeat(range(len(sizes)), sizes),
            np.cumsum([0, *sizes[:-1]]),
        )
        self._symbols = jax.device_put((folded, np.array([not c.isalnum() for c in alphabet])))
        self._blocks, size = [], _FEW if len(texts) <= 2 * _FEW else _MANY
        for start in range(0, len(texts), size):
            words = [encode(text, alphabet) for text in texts[start : start + size]]
            block = np.full((bucket(max(map(len, words)), smallest=12), size), NO_LETTER, np.int32)
            for column, word in enumerate(words):
                block[-len(word) :, column] = word
            self._blocks.append(jax.device_put(block))

    def __call__(self, table: CtcTable) -> Float[np.ndarray, "3 queries"]:
        """Each query's probability over all its spellings, and the frames of the likeliest."""
        spots = [spot_words(table, *self._symbols, block) for block in self._blocks]
        found = np.concatenate(jax.device_get(spots), 1)[:, : len(self._owners)]
        best = found[:, np.lexsort((-found[0], self._owners))[self._starts]]
        best[0] = np.minimum(np.add.reduceat(found[0], self._starts), 1)
        return best


def _with_ligatures(spelling: str, alphabet: str) -> list[str]:
    """With and without each ß, œ and æ that it has or might have."""
    apart = spelling.translate({ord(one): two for two, one in _LIGATURES.items()})
    parts = re.split(f"({'|'.join(_LIGATURES)})", apart)
    ways = [[part, _LIGATURES[part]] if part in _LIGATURES else [part] for part in parts]
    forms = map("".join, islice(product(*ways), _MOST_FORMS))
    return [form for form in forms if all(char in alphabet for char in form)]


class PatternSpotter:
    """The matches of a regular expression, as one query."""

    def __init__(self, pattern: Pattern, alphabet: str) -> None:
        if pattern.lexicon is not None:
            raise HwrjaxError(
                f"{pattern.expression.name}: find takes no {PLACEHOLDER}. Give the lexicon alone."
            )
        self.queries, self._alphabet = [pattern.regex], alphabet
        self._plain = pattern.expression.compile(alphabet)
        self._restored = Restorer(pattern.expression, alphabet)
        targets, finals = pattern.expression.compile(alphabet, anywhere=True)
        spare = bucket(len(finals)) - len(finals)
        targets = np.pad(targets, ((0, spare), (0, 0)), constant_values=DEAD)
        self._anywhere = jax.device_put(Automaton(targets, np.pad(finals, (0, spare))))

    def __call__(self, table: CtcTable) -> Matches:
        probability, path = jax.device_get(spot_pattern(table, self._anywhere))
        path = path[: table.length]
        frames = np.flatnonzero((path != BLANK) & (np.diff(path, prepend=BLANK) != 0))
        begin, end = self._longest_match(path[frames].tolist())
        spelling = [self._alphabet[one] for one in path[frames[begin:end]]]
        text = logical_order("".join(filter(None, self._restored(spelling))))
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
