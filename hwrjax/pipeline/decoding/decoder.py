"""Decode CTC tables under any grammar."""

import math
from collections.abc import Sequence
from itertools import count
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from hwrjax.core.arrays import AnyArray
from hwrjax.core.batches import padded_frames
from hwrjax.errors import warn
from hwrjax.first_level.tables import CtcTable
from hwrjax.grammar.kinds import Grammar
from hwrjax.lexicon.spelling import Speller, spelling_limit
from hwrjax.lexicon.words import Lexicon
from hwrjax.pipeline.hypotheses.characters import framed_characters
from hwrjax.pipeline.hypotheses.entries import Entry, hypotheses_of
from hwrjax.pipeline.hypotheses.grammars import is_proved, spell_grammar
from hwrjax.rescoring.ctc_confidence import BestPath, best_path, is_hopeless, shares, unlisted_score
from hwrjax.results import Reading
from hwrjax.runtime.runner import Runner
from hwrjax.search.found import Found
from hwrjax.search.second_level import Graph, second_level

BATCH, _SCORES_A_CALL = 32, 2**19
_COMPARED = 3
"""The confidence compares at least so many entries."""
_UNLIKELY = 4.0
"""A rival so far below a text that is not listed hardly changes the confidence."""
_WIDENING, _FEW_WORDS = 8, 4


class _Word(NamedTuple):
    table: CtcTable
    wanted: Bool[AnyArray, ""]
    lowest_rival: Float[AnyArray, ""]


def _search(_: None, graph: Graph, word: _Word, *, top: int, rivals: int) -> Found:
    return second_level(word.table, graph, *word[1:], count=top, rivals=rivals, trace_rivals=False)


class Decoder:
    """Gives the readings of tables, on any thread. `words` is how many the job has."""

    def __init__(self, grammar: Grammar, speller: Speller, top: int, words: int) -> None:
        self._lexicon = grammar if isinstance(grammar, Lexicon) else None
        self._speller, self._top = speller, top
        self._spelled = spell_grammar(grammar, speller)
        # Empty places in a batch cost time, and every further size a compilation.
        most = BATCH if self._lexicon and words > _FEW_WORDS else 1

        def batch_size(word: _Word) -> int:
            return min(max(_SCORES_A_CALL // word.table.scores.size, 1), most)

        self._runner = Runner(_search, None, [self._spelled.graph], batch_size, threads=False)
        self._usual_prior, self._all_spellings = 0.0, True
        if lexicon := self._lexicon:
            self._usual_prior = -math.log(len(lexicon)) if lexicon.has_counts else 0.0
            limit = spelling_limit(len(lexicon))
            self._all_spellings = not speller.tokens or self._spelled.most_spellings < limit
            if not self._all_spellings:
                warn(
                    f"{lexicon.name}: some entries can be divided into tokens in very many ways. "
                    f"Only the {limit} with the fewest tokens are searched, and that into single "
                    "letters."
                )

    def __call__(self, named: Sequence[tuple[str, CtcTable]]) -> list[Reading]:
        """The readings of some named tables."""
        names, tables = [name for name, _ in named], [table for _, table in named]
        if self._lexicon is None:
            words = [_Word(padded_frames(one), np.True_, np.float32(-np.inf)) for one in tables]
            return list(map(self._string, names, self._runner(words, top=self._top, rivals=0)))
        paths, slack = list(map(best_path, tables)), np.float32(self._usual_prior - _UNLIKELY)
        words = [
            _Word(table, np.True_, np.float32(unlisted_score(path)) + slack)
            for table, path in zip(tables, paths, strict=True)
        ]
        # More spellings are asked for only where several of the best belong to one entry.
        sizes = (self._top * _WIDENING**attempt for attempt in count())
        return self._runner.until_settled(
            words,
            ({"top": size, "rivals": max(0, _COMPARED - size)} for size in sizes),
            lambda at, found, options: self._entry(names[at], found, paths[at], options["top"]),
        )

    def check_fit(self, tables: list[CtcTable], readings: list[Reading], name: str) -> None:
        """Warn if most of these readings of a list are hopeless."""
        best = [one.hypotheses[0].score if one.hypotheses else -np.inf for one in readings]
        hopeless = map(is_hopeless, np.subtract(best, self._usual_prior), map(best_path, tables))
        if 2 * sum(hopeless) > len(tables):
            warn(
                f"{name}: the best entries fit far worse than the network's own reading. The "
                "alphabet or the blank may be wrong, or the list may lack these words."
            )

    def _entry(self, name: str, found: Found, path: BestPath, proved: int) -> Reading | None:
        """None if the `proved` spellings do not settle the best entries."""
        entries, last = self._spelled.entries(*found), float(found.best.scores[proved - 1])
        scores = [float(found.best.scores[entry.place]) + entry.bonus for entry in entries]
        confidences = shares([score - self._usual_prior for score in scores], path)
        sure = [
            (entry, confidence)
            for entry, score, confidence in zip(
                entries[: self._top], scores, confidences, strict=False
            )
            if entry.place < proved and score >= last
        ]
        if len(sure) < self._top and last > -np.inf:
            return None
        return self._reading(name, found, [x for x, _ in sure], [x for _, x in sure])

    def _string(self, name: str, found: Found) -> Reading:
        entries, (_, scores, priors, _) = self._spelled.entries(*found), found.best
        chances = [math.exp(min(0.0, float(scores[x.place] - priors[x.place]))) for x in entries]
        return self._reading(name, found, entries, chances)

    def _reading(
        self, name: str, found: Found, entries: list[Entry], confidences: Sequence[float]
    ) -> Reading:
        best, trace = found
        characters = framed_characters(entries, best.candidates, self._spelled.speller)
        plain = hypotheses_of(entries, best.scores, best.scores, confidences, characters)
        hypotheses = self._spelled.completed(plain, entries, trace)
        proved = self._all_spellings and is_proved(best.scores, trace, self._top)
        return Reading(input=name, hypotheses=hypotheses, rejected=not hypotheses, proved=proved)
