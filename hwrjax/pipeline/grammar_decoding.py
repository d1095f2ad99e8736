"""Decode CTC output under a pattern, as running text, or as any string."""

from typing import TypeVar

import jax
import numpy as np

from hwrjax.first_level.tables import CtcTable
from hwrjax.grammar.kinds import Pattern, RunningText
from hwrjax.pipeline.grammars import is_proved, spell_grammar
from hwrjax.pipeline.hypotheses import framed_characters
from hwrjax.recipes.lines import Frames
from hwrjax.results import Hypothesis, Reading
from hwrjax.runtime.programs import run_cached
from hwrjax.search.grammars import search_grammar

Padded = TypeVar("Padded", CtcTable, Frames)


class GrammarDecoder:
    """Gives the reading of one table at a time, on any thread."""

    def __init__(self, grammar: Pattern | RunningText | None, alphabet: str, top: int) -> None:
        self._spelled, self._top = spell_grammar(grammar, alphabet), top

    def __call__(self, name: str, table: CtcTable) -> Reading:
        spelled = self._spelled
        found = run_cached(search_grammar, coarsely_padded(table), spelled.graph, count=self._top)
        (rows, scores, priors, candidates), trace = jax.device_get(found)
        entries = spelled.entries(rows, candidates, trace)
        plain = (
            Hypothesis(
                text=entry.text,
                score=float(scores[entry.place]),
                first_pass_score=float(scores[entry.place]),
                confidence=float(np.exp(min(0.0, scores[entry.place] - priors[entry.place]))),
                characters=tuple(framed_characters(entry, candidates, spelled.alphabet)),
            )
            for entry in entries
        )
        hypotheses = spelled.completed(plain, entries, trace)
        proved = is_proved(scores, trace, self._top)
        return Reading(input=name, hypotheses=hypotheses, rejected=not hypotheses, proved=proved)


def coarsely_padded(frames: Padded) -> Padded:
    """Pad to 64, 256, 1,024, ... frames. These searches are slow to compile, and skip padding."""
    length, size = int(frames.length), 64
    while size < length:
        size *= 4

    def pad(array: np.ndarray) -> np.ndarray:
        spare = [(0, size - length)] + [(0, 0)] * (np.ndim(array) - 1)
        return np.pad(np.asarray(array)[:length], spare) if np.ndim(array) else array

    return jax.tree.map(pad, frames)
