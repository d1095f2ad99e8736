"""Spell texts, lists and automata in symbols, on the host."""

from collections import Counter
from collections.abc import Iterable, Sequence

import jax
import numpy as np
from jaxtyping import ArrayLike, Int

from hwrjax.core.limits import MAX_ENTRY_LENGTH
from hwrjax.errors import HwrjaxError
from hwrjax.grammar.kinds import Pattern
from hwrjax.grammar.pattern_graph import PatternGraph, pattern_graph
from hwrjax.grammar.subsets import DEAD, Automaton
from hwrjax.lexicon.building import build_trees
from hwrjax.lexicon.packed import encode_all
from hwrjax.lexicon.tree import Tree


def encode(
    texts: Iterable[str], alphabet: str
) -> tuple[Int[np.ndarray, "texts characters"], Int[np.ndarray, " texts"]]:
    """The texts' symbols, padded with 0, and their lengths."""
    return encode_all(_spellable(texts, alphabet), alphabet)


def lexical_tree(words: Iterable[str], alphabet: str, log_priors: ArrayLike | None = None) -> Tree:
    """Distinct words as a pytree to search. A word's *row* is its place among them.

    They are spelled exactly as they stand. Every score of a word includes its log prior.
    """
    words = _spellable(words, alphabet)
    if not all(0 < len(word) <= MAX_ENTRY_LENGTH for word in words):
        raise HwrjaxError(f"a word is empty or too long. Give 1 to {MAX_ENTRY_LENGTH} characters.")
    if len(set(words)) < len(words):
        raise HwrjaxError(f"{_commonest(words)!r}: comes more than once. Give distinct words.")
    priors = np.zeros(len(words)) if log_priors is None else np.asarray(log_priors)
    if priors.shape != (len(words),) or not np.isfinite(priors).all():
        raise HwrjaxError(f"log_priors does not fit. Give {len(words):,} finite numbers.")
    return jax.device_put(build_trees(words, alphabet, priors.astype(np.float32))[0])


def automaton(targets: ArrayLike, finals: ArrayLike) -> PatternGraph:
    """A deterministic automaton as a pytree to search. It starts in state 0.

    Args:
        targets: As [states, symbols], the state after each symbol, or -1 if it may not follow.
        finals: For each state, whether a string may end there. The empty string is never found.
    """
    moves, ends = np.asarray(targets), np.asarray(finals, bool)
    shaped = moves.ndim == 2 and moves.size and ends.shape == moves.shape[:1]
    if not (shaped and moves.dtype.kind in "iu" and DEAD <= moves.min() <= moves.max() < len(ends)):
        raise HwrjaxError(
            f"targets has the shape {moves.shape}, and finals {ends.shape}. Give [states, symbols] "
            "of whole numbers from -1 to the last state, and [states]."
        )
    moves = np.pad(moves.astype(np.int32), ((0, 0), (0, 1)), constant_values=DEAD)
    return jax.device_put(pattern_graph(Automaton(moves, ends), None))


def pattern_automaton(regex: str, alphabet: str) -> PatternGraph:
    """The `automaton` of a regular expression's full matches."""
    check_alphabet(alphabet)
    return jax.device_put(pattern_graph(Pattern(regex).expression.compile(alphabet), None))


def check_alphabet(alphabet: str) -> None:
    """Refuse what does not name each symbol once."""
    if not isinstance(alphabet, str) or not alphabet or len(set(alphabet)) < len(alphabet):
        raise HwrjaxError(
            f"the alphabet is {alphabet!r:.40}. Give a string of distinct characters."
        )


def _spellable(texts: Iterable[str], alphabet: str) -> list[str]:
    check_alphabet(alphabet)
    if isinstance(texts, str) or not (listed := list(texts)):
        raise HwrjaxError(f"the texts are {texts!r:.40}. Give a list of one or more strings.")
    known = set(alphabet)
    for text in listed:
        if not known.issuperset(text):
            raise HwrjaxError(
                f"{text!r:.40}: has {min(set(text) - known)!r}, which the alphabet lacks. Add it "
                "there, or leave the text out."
            )
    return listed


def _commonest(words: Sequence[str]) -> str:
    return Counter(words).most_common(1)[0][0]
