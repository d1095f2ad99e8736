import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hwrjax.rescoring.ranking import Ranking
from hwrjax.search.candidates import Candidates, Trace, stray_spaces

ALPHABET = "a b"


@pytest.mark.parametrize("place", [jax.device_get, jax.device_put], ids=["host", "device"])
@given(text=st.text(ALPHABET, max_size=8))
def test_running_text_is_spelled_without_stray_spaces(place, text):
    symbols = np.array([[ALPHABET.index(char) for char in text.ljust(8, "b")]])
    candidates = Candidates(symbols, np.array([len(text)]), None)
    trace = Trace(np.zeros(1), stray=stray_spaces(candidates, ALPHABET.index(" ")))
    ranking = place(Ranking(*[np.zeros(1, int)] * 6, candidates, None, trace))
    spelled = ranking.symbols[0].tolist()[: int(ranking.lengths[0])]
    assert "".join(ALPHABET[symbol] for symbol in spelled) == " ".join(text.split())
