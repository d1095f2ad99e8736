"""Give the words of a hypothesis their own confidences, where its grammar has none for them."""

import re
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from hwrjax.core.direction import visual_order
from hwrjax.core.words import words_of
from hwrjax.grammar.letter_model import LetterModel, letter_gains, letters_of
from hwrjax.pipeline.hypotheses.entries import spelling_of
from hwrjax.rescoring.word_ink import ink_confidences, ink_features, spelling_features
from hwrjax.results import Hypothesis
from hwrjax.search.alignment import Candidates


def word_evidence(
    posteriors: Float[np.ndarray, "frames classes"],
    candidates: Candidates,
    place: int,
    alphabet: str,
    letters: LetterModel | None = None,
) -> Float[np.ndarray, "words features"]:
    """What the confidence of each of a candidate's words rests on, from left to right."""
    spelling = spelling_of(candidates, place, alphabet)
    symbols, begins = (
        np.asarray(x)[place, : len(spelling)]
        for x in (candidates.symbols, candidates.alignments.begins)
    )
    words = [match.span() for match in re.finditer(r"\S+", spelling)]
    by_ink = ink_features(posteriors, symbols, begins, words)
    if letters is None:
        return by_ink
    gains = [letter_gains(letters, letters_of(alphabet)[symbols[a:b]]) for a, b in words]
    return np.hstack([by_ink, spelling_features(gains)])


def with_words(
    hypothesis: Hypothesis, evidence: Float[np.ndarray, "words features"], *, constrained: bool
) -> Hypothesis:
    """A list or a pattern vouches for the whole, so there the ink only shares out what is left."""
    words = words_of(hypothesis)
    if len(words) != len(evidence):
        return hypothesis
    confidences = ink_confidences(evidence)
    if constrained:
        doubts = 1e-9 - np.log(confidences)
        confidences = hypothesis.confidence ** (doubts / doubts.sum())
    confidences = np.maximum(confidences, hypothesis.confidence)
    if visual_order(hypothesis.text) != hypothesis.text:
        confidences = confidences[::-1]
    own = (replace(w, confidence=c) for w, c in zip(words, confidences.tolist(), strict=True))
    return replace(hypothesis, words=tuple(own))
