"""pyctcdecode with KenLM, set up for text with capitals and punctuation."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from flashlight.lib.text.decoder.kenlm import KenLM
from flashlight.lib.text.dictionary import Dictionary
from pyctcdecode import Alphabet, BeamSearchDecoderCTC
from pyctcdecode.language_model import AbstractLanguageModel

from hwrjax.grammar.ngrams import UNKNOWN

_PARTS = re.compile(r"[^\W_]+")


class _SmallWords(AbstractLanguageModel):
    """Scores as pyctcdecode's own class does, once a word's capitals and marks are taken off.

    Its own would call "Paris," unknown. KenLM is the copy inside flashlight.
    """

    order = 3
    weights: Sequence[float]

    def __init__(self, arpa: Path, words: Sequence[str]) -> None:
        self._numbers = {word: number for number, word in enumerate(words)}
        self._prefixes = {word[:end] for word in words for end in range(1, len(word) + 1)}
        self._model = KenLM(str(arpa), Dictionary([*words, UNKNOWN]))

    def get_start_state(self) -> Any:
        return self._model.start(False)

    def score_partial_token(self, partial_token: str) -> float:
        parts = _PARTS.findall(partial_token.lower())
        strange = [part for part in parts if part not in self._prefixes]
        return sum(self.weights[2] * max(1, len(part) / 6) for part in strange)

    def score(self, prev_state: Any, word: str, is_last_word: bool = False) -> tuple[float, Any]:
        (scale, bonus, unknown), state, total = self.weights, prev_state, 0.0
        for part in _PARTS.findall(word.lower()):
            state, log10 = self._model.score(state, self._numbers.get(part, len(self._numbers)))
            total += scale * math.log(10) * (log10 + unknown * (part not in self._numbers)) + bonus
        return total, state


class Pyctcdecode:
    """With its default pruning."""

    start, steps = (0.45, 1.5, -5.0), (0.1, 1.0, 2.0)
    """Its alpha, beta and unk_score_offset."""

    def __init__(self, arpa: Path, words: Sequence[str], alphabet: str) -> None:
        self._model = _SmallWords(arpa, words)
        self._search = BeamSearchDecoderCTC(Alphabet(["", *alphabet], is_bpe=False), self._model)

    def __call__(self, lines: list[np.ndarray], weights: Sequence[float], beam: int) -> list[str]:
        """The best text of each matrix of log probabilities, whose blank is first."""
        self._model.weights, wider = weights, math.log(max(beam / 100, 1))
        return [
            self._search.decode(line, beam, beam_prune_logp=-10 - wider, token_min_logp=-5 - wider)
            for line in lines
        ]
