"""Decode CTC output against a word list."""

import jax
import numpy as np

from hwrjax.errors import warn
from hwrjax.first_level.tables import CtcTable
from hwrjax.lexicon.spelling import Speller, spelling_limit
from hwrjax.lexicon.words import Lexicon
from hwrjax.pipeline.hypotheses import Entry, best_entries, framed_characters
from hwrjax.pipeline.preparing import sharded
from hwrjax.rescoring.ctc_confidence import best_path, shares
from hwrjax.results import Hypothesis, Reading
from hwrjax.runtime.programs import run_cached
from hwrjax.search.first_pass import FirstPass, first_pass

_COMPARED = 3
"""The confidence compares at least so many entries."""
_WIDENING = 8


class ListDecoder:
    """Gives the reading of one table at a time, on any thread."""

    def __init__(self, lexicon: Lexicon, speller: Speller, top: int) -> None:
        self._lexicon, self._speller, self._top = lexicon, speller, top
        self._spelled = sharded(lexicon, speller, 1)
        # In a plain list every log prior is 0.
        self._usual_prior = -np.log(len(lexicon)) if lexicon.log_priors.any() else 0.0
        limit = spelling_limit(len(lexicon))
        self._proved = not speller.tokens or self._spelled.most_spellings < limit
        if not self._proved:
            warn(
                f"{lexicon.name}: some entries can be divided into tokens in very many ways. Only "
                f"the {limit} with the fewest tokens are searched, and that into single letters."
            )

    def __call__(self, name: str, table: CtcTable) -> Reading:
        found, entries, scores = self._search(table)
        confidences = shares(np.array(scores) - self._usual_prior, best_path(table)).tolist()
        hypotheses = tuple(
            Hypothesis(
                text=entry.text,
                score=score,
                first_pass_score=score,
                confidence=confidence,
                characters=tuple(framed_characters(entry, found.candidates, self._speller)),
            )
            for entry, score, confidence in zip(
                entries[: self._top], scores, confidences, strict=False
            )
        )
        return Reading(
            input=name, hypotheses=hypotheses, rejected=not hypotheses, proved=self._proved
        )

    def _search(self, table: CtcTable) -> tuple[FirstPass, list[Entry], list[float]]:
        """Ask for more spellings only if several of the best belong to one entry."""
        count, spelled = self._top, self._spelled
        while True:
            rivals = max(0, _COMPARED - count)
            found = jax.device_get(
                run_cached(first_pass, table, spelled.shards[0].tree, count=count, rivals=rivals)
            )
            entries = best_entries(found.rows, found.scores, self._lexicon, spelled, count + rivals)
            scores = [float(found.scores[entry.place]) + entry.bonus for entry in entries]
            last = found.scores[count - 1]
            pairs = zip(entries[: self._top], scores, strict=False)
            settled = sum(entry.place < count and score >= last for entry, score in pairs)
            if settled == self._top or last == -np.inf:
                return found, entries, scores
            count *= _WIDENING
