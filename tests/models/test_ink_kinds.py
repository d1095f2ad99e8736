"""What is no answer leaves the table, and nothing else does."""

from itertools import groupby

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hwrjax.models.layers import LEARNED_KINDS, InkKind, likeliest_kinds, only_answers
from tests.factories import spoken

ALPHABET, FRAMES = "ab ", 72
WORDS = st.lists(st.tuples(st.text("ab", min_size=1, max_size=4), st.booleans()), max_size=4)


@given(WORDS)
def test_the_best_path_spells_the_words_that_are_not_struck_out(words):
    text = " ".join(word for word, _ in words)
    struck = "".join(str(int(out)) * len(word) + "0" for word, out in words)
    kinds = np.repeat(np.array(list(struck.ljust(FRAMES // 3, "0")), int), 3)
    frames = jax.jit(only_answers, static_argnums=2)(
        np.exp(spoken(text, ALPHABET, FRAMES)), kinds, ALPHABET
    )
    path = [ALPHABET[label - 1] for label, _ in groupby(frames.argmax(1).tolist()) if label]
    assert "".join(path) == " ".join(word for word, out in words if not out)
    np.testing.assert_allclose(frames.sum(1), 1, rtol=1e-5)


@pytest.mark.parametrize(
    ("struck", "kind"),
    [(4, InkKind.WRITING), (7, InkKind.PERHAPS_STRUCK_OUT), (10, InkKind.STRUCK_OUT)],
)
def test_a_lines_only_word_is_read_unless_its_strike_is_clear(struck, kind):
    posteriors = np.exp(spoken("abab", ALPHABET))
    logits = 9.0 * np.eye(LEARNED_KINDS)[1 * (np.arange(12) < struck)]
    kinds = likeliest_kinds(logits, posteriors, np.zeros(12, int), ALPHABET)
    assert kinds.tolist() == [kind] * 12
    kept = only_answers(jax.numpy.asarray(posteriors), kinds, ALPHABET).argmax(1).any()
    assert kept == (kind != InkKind.STRUCK_OUT)


def test_each_word_of_each_line_has_one_kind():
    """Half the frames are enough to suspect a strike, but not to call a word a rule."""
    posteriors = np.exp(spoken("abab abab" + "a" + "abab", ALPHABET))
    segment_ids = np.repeat([0, -1, 1], [27, 3, 12])
    votes = np.repeat([0, 1, 0, 2, 0, 3], [1, 6, 11, 4, 5, 15])
    logits = 9.0 * np.eye(LEARNED_KINDS)[votes]
    kinds = likeliest_kinds(logits, posteriors, segment_ids, ALPHABET).tolist()
    assert (
        kinds
        == [InkKind.PERHAPS_STRUCK_OUT] * 12 + [InkKind.WRITING] * 18 + [InkKind.MIRRORED] * 12
    )


@pytest.mark.parametrize(
    ("frames", "kind"), [(10, InkKind.PERHAPS_MIRRORED), (12, InkKind.MIRRORED)]
)
def test_a_word_is_read_unless_it_is_clearly_mirrored(frames, kind):
    posteriors = np.exp(spoken("abab", ALPHABET))
    logits = 9.0 * np.eye(LEARNED_KINDS)[InkKind.MIRRORED * (np.arange(12) < frames)]
    kinds = likeliest_kinds(logits, posteriors, np.zeros(12, int), ALPHABET)
    kept = only_answers(jax.numpy.asarray(posteriors), kinds, ALPHABET).argmax(1).any()
    assert (kinds.tolist(), kept) == ([kind] * 12, kind != InkKind.MIRRORED)
