"""Decode CTC output against a word list."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from hwrjax.batches import unstack
from hwrjax.errors import warn
from hwrjax.first_level.tables import CtcTable
from hwrjax.hypotheses.characters import framed_characters
from hwrjax.hypotheses.entries import best_entries
from hwrjax.lexicon.spelling import Speller, spelling_limit
from hwrjax.lexicon.words import Lexicon
from hwrjax.rescoring.ctc_confidence import (
    BestPath,
    best_paths,
    is_hopeless,
    shares,
    unlisted_score,
)
from hwrjax.results import Hypothesis, Reading
from hwrjax.runtime.lexicons import sharded
from hwrjax.runtime.programs import run_cached
from hwrjax.search.first_pass import FirstPass, first_passes

BATCH, _SCORES_A_CALL = 32, 2**19
_COMPARED = 3
"""The confidence compares at least so many entries."""
_UNLIKELY = 4.0
"""A rival so far below a text that is not listed hardly changes the confidence."""
_WIDENING, _FEW_WORDS = 8, 4


class ListDecoder:
    """Gives the best entries for tables, on any thread. `words` is how many the job has."""

    def __init__(self, lexicon: Lexicon, speller: Speller, top: int, words: int) -> None:
        self._lexicon, self._speller, self._top = lexicon, speller, top
        # Empty places in a batch cost time, and every further size a compilation.
        self._batch = BATCH if words > _FEW_WORDS else 1
        self._spelled = sharded(lexicon, speller, 1)
        # In a plain list every log prior is 0.
        self._usual_prior = -math.log(len(lexicon)) if lexicon.log_priors.any() else 0.0
        limit = spelling_limit(len(lexicon))
        self._proved = not speller.tokens or self._spelled.most_spellings < limit
        if not self._proved:
            warn(
                f"{lexicon.name}: some entries can be divided into tokens in very many ways. Only "
                f"the {limit} with the fewest tokens are searched, and that into single letters."
            )

    def __call__(self, tables: Sequence[tuple[str, CtcTable]]) -> list[Reading]:
        """The readings of some named tables."""
        readings: dict[int, Reading] = {}
        count = self._top
        # More spellings are asked for only where several of the best belong to one entry.
        while waiting := [index for index in range(len(tables)) if index not in readings]:
            for index, found, path in self._search({at: tables[at][1] for at in waiting}, count):
                if reading := self._reading(tables[index][0], found, path, count):
                    readings[index] = reading
            count *= _WIDENING
        return [readings[index] for index in range(len(tables))]

    def check_fit(self, tables: list[CtcTable], readings: list[Reading], name: str) -> None:
        """Warn if most of these readings are hopeless."""
        best = [one.hypotheses[0].score if one.hypotheses else -np.inf for one in readings]
        paths = [path for table in tables for path in best_paths(_stacked([table], 1))]
        hopeless = map(is_hopeless, np.subtract(best, self._usual_prior), paths)
        if 2 * sum(hopeless) > len(tables):
            warn(
                f"{name}: the best entries fit far worse than the network's own reading. The "
                "alphabet or the blank may be wrong, or the list may lack these words."
            )

    def _search(
        self, tables: dict[int, CtcTable], count: int
    ) -> Iterator[tuple[int, FirstPass, BestPath]]:
        """Tables of one shape go together, and share the search's lanes."""
        tree, rivals = self._spelled.shards[0].tree, max(0, _COMPARED - count)
        for shape in {table.scores.shape for table in tables.values()}:
            alike = [index for index, table in tables.items() if table.scores.shape == shape]
            size = min(max(_SCORES_A_CALL // math.prod(shape), 1), self._batch)
            for batch in (alike[start : start + size] for start in range(0, len(alike), size)):
                stacked, used = _stacked([tables[at] for at in batch], size), np.int32(len(batch))
                paths = best_paths(stacked)
                lowest = np.array([*map(unlisted_score, paths)], "f4") + np.float32(
                    self._usual_prior - _UNLIKELY
                )
                found = run_cached(
                    first_passes, stacked, used, tree, lowest, count=count, rivals=rivals
                )
                yield from zip(batch, unstack(found, used), paths, strict=False)

    def _reading(self, name: str, found: FirstPass, path: BestPath, count: int) -> Reading | None:
        """None if the `count` proved spellings do not settle the best entries."""
        most, last = len(found.rows), float(found.scores[count - 1])
        entries = best_entries(found.rows, found.scores, self._lexicon, self._spelled, most)
        scores = [float(found.scores[entry.place]) + entry.bonus for entry in entries]
        confidences = shares([score - self._usual_prior for score in scores], path)
        listed = zip(entries[: self._top], scores, confidences, strict=False)
        proved = [one for one in listed if one[0].place < count and one[1] >= last]
        characters = framed_characters([one[0] for one in proved], found.candidates, self._speller)
        hypotheses = tuple(
            Hypothesis(
                text=entry.text,
                score=score,
                first_pass_score=score,
                confidence=confidence,
                characters=own,
            )
            for (entry, score, confidence), own in zip(proved, characters, strict=True)
        )
        if len(hypotheses) < self._top and last > -np.inf:
            return None
        return Reading(
            input=name, hypotheses=hypotheses, rejected=not hypotheses, proved=self._proved
        )


def _stacked(tables: list[CtcTable], size: int) -> CtcTable:
    filled = tables + tables[:1] * (size - len(tables))
    return CtcTable(
        *map(np.array, zip(*((x.scores, x.blank, x.length) for x in filled), strict=True))
    )
