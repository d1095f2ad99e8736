"""flashlight's lexicon decoder with KenLM, set up for text with capitals and punctuation."""

from collections.abc import Sequence
from itertools import groupby
from pathlib import Path

import numpy as np
from flashlight.lib.text import decoder
from flashlight.lib.text.decoder.kenlm import KenLM
from flashlight.lib.text.dictionary import Dictionary

from hwrjax.grammar.ngrams import UNKNOWN
from hwrjax.grammar.vocabulary import fold

_BLANK, _GAP = 0, 1


class FlashlightText:
    """It knows only words and one separator, so it searches a table in which a letter's cases are
    one token, and all marks are the separator. Each frame then gets its likeliest character back.
    """

    start, steps = (1.0, 1.0, -7.0), (0.2, 1.0, 2.0)
    """The language model's weight, the bonus for a word, and the score of an unknown one."""

    def __init__(self, arpa: Path, words: Sequence[str], alphabet: str) -> None:
        letters = sorted({fold(char, alphabet) for char in alphabet if char.isalnum()})
        token_of = {letter: token for token, letter in enumerate(letters, 2)}
        tokens = [_BLANK, *(token_of.get(fold(char, alphabet), _GAP) for char in alphabet)]
        self._members = np.eye(len(letters) + 2, dtype=np.float32)[tokens]
        self._characters, self._unknown = ["", *alphabet], len(words)
        self._model = KenLM(str(arpa), Dictionary([*words, UNKNOWN]))
        self._trie, empty = decoder.Trie(len(letters) + 2, _GAP), self._model.start(True)
        for number, word in enumerate([*words, *letters]):
            # A word that is not in the list is a run of unknown pieces, so any letter must be one.
            number = min(number, self._unknown)
            if all(letter in token_of for letter in word):
                spelling = [*(token_of[letter] for letter in word), _GAP]
                self._trie.insert(spelling, number, self._model.score(empty, number)[1])
        self._trie.smear(decoder.SmearingMode.MAX)

    def __call__(self, lines: list[np.ndarray], weights: Sequence[float], beam: int) -> list[str]:
        """The best text of each matrix of log probabilities, whose blank is first."""
        options = decoder.LexiconDecoderOptions(
            beam_size=beam,
            beam_size_token=10,
            beam_threshold=25.0,
            lm_weight=weights[0],
            word_score=weights[1],
            unk_score=weights[2],
            sil_score=0.0,
            log_add=True,
            criterion_type=decoder.CriterionType.CTC,
        )
        search = decoder.LexiconDecoder(
            options, self._trie, self._model, _GAP, _BLANK, self._unknown, [], False
        )
        return [self._read(search, np.exp(line)) for line in lines]

    def _read(self, search: decoder.LexiconDecoder, chances: np.ndarray) -> str:
        # A last frame holds the separator that ends the last word.
        merged = np.vstack([chances @ self._members, np.zeros_like(self._members[0])])
        merged[-1, [_BLANK, _GAP]] = 1
        emissions = np.ascontiguousarray(np.log(merged + 1e-30), np.float32)
        found = search.decode(emissions.ctypes.data, *emissions.shape)
        allowed = self._members.T[found[0].tokens[1 : 1 + len(chances)]]
        path = (chances * allowed).argmax(1).tolist()
        return "".join(self._characters[label] for label, _ in groupby(path))
