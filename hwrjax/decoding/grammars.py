"""Decode CTC output under a pattern, as running text, or as any string."""

import jax
import numpy as np

from hwrjax.batches import padded_frames
from hwrjax.first_level.tables import CtcTable
from hwrjax.grammar.kinds import Pattern, RunningText
from hwrjax.hypotheses.characters import framed_characters
from hwrjax.hypotheses.grammars import is_proved, spell_grammar
from hwrjax.results import Hypothesis, Reading
from hwrjax.runtime.programs import run_cached
from hwrjax.search.grammars import search_grammar


class GrammarDecoder:
    """Gives the reading of one table at a time, on any thread."""

    def __init__(self, grammar: Pattern | RunningText | None, alphabet: str, top: int) -> None:
        self._spelled, self._top = spell_grammar(grammar, alphabet), top

    def __call__(self, name: str, table: CtcTable) -> Reading:
        spelled = self._spelled
        found = run_cached(search_grammar, padded_frames(table), spelled.graph, count=self._top)
        (rows, scores, priors, candidates), trace = jax.device_get(found)
        entries = spelled.entries(rows, candidates, trace)
        characters = framed_characters(entries, candidates, spelled.alphabet)
        plain = (
            Hypothesis(
                text=entry.text,
                score=float(scores[entry.place]),
                first_pass_score=float(scores[entry.place]),
                confidence=float(np.exp(min(0.0, scores[entry.place] - priors[entry.place]))),
                characters=own,
            )
            for entry, own in zip(entries, characters, strict=True)
        )
        hypotheses = spelled.completed(plain, entries, trace)
        proved = is_proved(scores, trace, self._top)
        return Reading(input=name, hypotheses=hypotheses, rejected=not hypotheses, proved=proved)
