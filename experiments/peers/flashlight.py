"""flashlight-text's lexicon beam search, set up to return exactly one entry."""

from collections.abc import Sequence

import numpy as np
from flashlight.lib.text import decoder

from hwrjax.lexicon.spelling import encode


class Flashlight:
    """Every spelling ends in an extra token, which only one added last frame can emit."""

    def __init__(self, entries: Sequence[str], alphabet: str) -> None:
        self._end = len(alphabet) + 1
        self._trie = decoder.Trie(self._end + 1, self._end)
        for row, entry in enumerate(entries):
            self._trie.insert([*(encode(entry, alphabet) + 1).tolist(), self._end], row, 0.0)
        self._trie.smear(decoder.SmearingMode.MAX)
        self._language = decoder.ZeroLM()
        self._decoders: dict[int, decoder.LexiconDecoder] = {}

    def prepare(self, log_probs: np.ndarray) -> np.ndarray:
        """Add that frame and token to a matrix whose blank is first."""
        padded = np.pad(log_probs.astype(np.float32), (0, 1), constant_values=-1e4)
        padded[-1, -1] = 0
        return np.ascontiguousarray(padded)

    def __call__(self, emissions: np.ndarray, beam: int) -> int:
        """The best entry's row, or -1 if the beam lost them all."""
        if beam not in self._decoders:
            options = decoder.LexiconDecoderOptions(
                beam_size=beam,
                beam_size_token=self._end + 1,
                beam_threshold=50.0,
                lm_weight=0.0,
                word_score=0.0,
                unk_score=-np.inf,
                sil_score=0.0,
                log_add=True,
                criterion_type=decoder.CriterionType.CTC,
            )
            self._decoders[beam] = decoder.LexiconDecoder(
                options, self._trie, self._language, self._end, 0, -1, [], False
            )
        found = self._decoders[beam].decode(emissions.ctypes.data, *emissions.shape)
        words = [word for word in found[0].words if word >= 0] if found else []
        return words[0] if words else -1
