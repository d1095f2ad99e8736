"""Labels that a model gives itself: what it is sure of, in the light of the whole collection."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby, islice
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import entr

from hwrjax.first_level.substitutions import small_letters
from hwrjax.grammar.definitions import Grammar, Pattern, RunningText
from hwrjax.grammar.vocabulary import WORD
from hwrjax.image.ink import Ink
from hwrjax.kind import Kind
from hwrjax.lexicon.entries import make_lexicon
from hwrjax.models.line_model import Frames
from hwrjax.models.model import Model
from hwrjax.reading.hypotheses import best_path_text, spelling_of
from hwrjax.reading.reader import Reader
from hwrjax.reading.views import BATCH, Prepared, observe_all
from hwrjax.rescoring.ranking import Ranking
from hwrjax.results import Track, Word, words_of
from hwrjax.text import logical_order
from hwrjax.training.examples import Example

_SURE, _SURE_WORD = 0.6, 0.4
_RIVALS, _FEWEST_CHARACTERS = 3, 4
_BLANK_ODDS = 0.2
"""In a strange hand the network passes over letters, and would learn to pass over more."""
_DOUBTED_SHARE = 0.25
"""Of the words of running text. However easy the hand, most errors lie among these."""
_OWN_SHARE, _FEWEST_REPEATS, _SHORTEST_NEW_WORD = 0.2, 2, 5
"""The collection's share of a word's probability, and what a word needs to count as its own."""


class Guess(NamedTuple):
    """An image's reading.

    Attributes:
        words: Those of running text, with boxes on the canvas. An entry or a match is one word.
        rivals: An entry's or a match's N best, itself included.
        confirmed: In running text, the letters of the long known words that need no grammar's help.
    """

    words: tuple[Word, ...] = ()
    rivals: tuple[Word, ...] = ()
    confirmed: int = 0


def guesses_of(
    model: Model, grammar: Grammar, examples: Sequence[Example], track: Track
) -> list[Guess]:
    """Read examples as `read` would their images."""
    reader, rows = (
        _Guesser(model, grammar, top=_RIVALS),
        iter(track(range(len(examples)), "reading")),
    )
    guesses: list[Guess] = []
    while inks := [_on_its_canvas(examples[row].ink) for row in islice(rows, BATCH)]:
        guesses += reader.guesses(inks)
    return guesses


def favouring_repeats(guesses: Sequence[Guess]) -> list[Guess]:
    """Share each image's confidence out anew, towards what other images were read as."""
    counts: Counter[str] = Counter()
    for one in (one for guess in guesses for one in guess.rivals):
        counts[one.text] += one.confidence  # type: ignore[assignment]

    def favoured(guess: Guess) -> Guess:
        own = np.array([one.confidence for one in guess.rivals])
        odds = own * (1 + np.array([counts[one.text] for one in guess.rivals]) - own)
        if not odds.any():
            return guess
        best, confidence = guess.rivals[odds.argmax()], own.sum() * odds.max() / odds.sum()
        return guess._replace(words=(Word(text=best.text, confidence=float(confidence)),))

    return list(map(favoured, guesses))


def with_own_words(grammar: Grammar, guesses: Sequence[Guess]) -> Grammar:
    """Running text that expects the words and names which a collection repeats.

    An unknown word gets little confidence, but a misreading is seldom spelled twice alike.
    """
    if not isinstance(grammar, RunningText):
        return grammar
    counts = Counter(
        core.lower() if word.known else core
        for guess in guesses
        for word in guess.words
        for core in WORD.findall(word.text)
        if core.isalpha()
        and (word.confidence >= _SURE_WORD if word.known else len(core) >= _SHORTEST_NEW_WORD)
    )
    own = {word: count for word, count in counts.items() if count >= _FEWEST_REPEATS}
    if not own:
        return grammar
    total = sum(own.values())
    rows = [(word, _OWN_SHARE * count / total) for word, count in own.items()]
    if general := grammar.lexicon:
        shares = np.exp(general.log_priors.astype(float))
        shares *= (1 - _OWN_SHARE) / shares.sum()
        rows = [*zip(general.entries, shares.tolist(), strict=True), *rows]
    lexicon = make_lexicon(rows, general.name if general else "the collection's words")
    # Beside a causal model, a collection's own misreadings must not count as a user's words do.
    return grammar.with_lexicon(replace(lexicon, is_language=bool(grammar.causal)))


def least_confidence(guesses: Sequence[Guess]) -> float:
    """What a word within a line needs to be learned from."""
    within = [word.confidence for guess in guesses if len(guess.words) > 1 for word in guess.words]
    return max(_SURE_WORD, float(np.quantile(within or [0], _DOUBTED_SHARE)))


def sure_parts(
    example: Example, guess: Guess, least: float = _SURE_WORD
) -> Iterator[tuple[Example, float]]:
    """Each run of sure words, cut out of its line, with its confidence."""
    words, canvas = guess.words, example.ink.pixels
    least = _SURE if len(words) == 1 else least
    for sure, group in groupby(range(len(words)), lambda at: words[at].confidence >= least):
        run = list(group)
        text = " ".join(words[at].text for at in run)
        confidence = float(np.mean([words[at].confidence for at in run]))
        if sure and len(run) == len(words):
            yield example._replace(text=text), confidence
        elif sure and len(text) >= _FEWEST_CHARACTERS and (columns := _columns(words, run)):
            ink = example.ink._replace(pixels=canvas[:, columns])
            yield Example(example.name, ink, text), confidence


class _Guesser(Reader):
    def guesses(self, inks: list[Ink]) -> Iterator[Guess]:
        seen = list(observe_all(jax.device_put(self.model.recogniser), inks))
        running = self.kind == Kind.RUNNING_TEXT
        # The search under a causal model is bold enough by itself.
        is_shy = running and not getattr(self.lexicon, "causal", None)
        inputs = [_bolder(one.inputs) if is_shy else one.inputs for one in seen]
        for ink, one, ranking in zip(inks, seen, self.rank(inputs), strict=True):
            hypotheses = self._reading(Prepared("", observation=one), ranking).hypotheses
            if not hypotheses:
                yield Guess()
            elif running:
                yield _judged(words_of(hypotheses[0]), one.inputs, ink, self.model.alphabet)
            elif not self.kind.is_closed:
                yield Guess(words_of(hypotheses[0]))
            else:
                entries = self._spelled.entries(*ranking.found)
                rivals = tuple(
                    Word(text=self._written(ranking, e.place, one.inputs), confidence=h.confidence)
                    for e, h in zip(entries, hypotheses, strict=False)
                )
                yield Guess(rivals[:1], rivals)

    def _written(self, ranking: Ranking, place: int, frames: Frames) -> str:
        """An entry in the letter case of the ink, or a list in small letters would teach that."""
        alphabet, candidates = self.model.alphabet, ranking.candidates
        if isinstance(self.lexicon, Pattern) and self.lexicon.lexicon is None:
            return logical_order(spelling_of(candidates, place, alphabet))
        length, letters = candidates.lengths[place], small_letters(alphabet)
        symbols = candidates.symbols[place, :length]
        seen = frames.posteriors[candidates.alignments.begins[place, :length], 1:]
        cased = np.where(letters == letters[symbols, None], seen, -1).argmax(1)
        return logical_order("".join(alphabet[symbol] for symbol in cased))


def _bolder(frames: Frames) -> Frames:
    posteriors = np.array(frames.posteriors)
    posteriors[:, 0] *= _BLANK_ODDS
    return frames._replace(posteriors=posteriors / posteriors.sum(1, keepdims=True))


def _judged(words: Sequence[Word], frames: Frames, ink: Ink, alphabet: str) -> Guess:
    """In a hard hand, the entropy of a word's frames and of its line's tells more than the search.

    The exponents were chosen on such a hand's training lines.
    """
    posteriors = np.asarray(frames.posteriors)
    entropies, width = entr(posteriors).sum(1), ink.pixels.shape[1]
    of_line = entropies.sum() / sum(len(word.text) + 1 for word in words)
    judged = []
    for word in words:
        start, stop = np.array(word.box[::2] if word.box else (0, width)) * len(entropies) // width
        own = entropies[max(start - 1, 0) : stop + 2].sum() / (len(word.text) + 1)
        sureness = frames.legibility * word.confidence**0.125 * np.exp(-(own + of_line) / 4)
        judged.append(replace(word, confidence=float(sureness)))
    free = WORD.findall(best_path_text(posteriors, alphabet).lower())
    known = {core for word in words if word.known for core in WORD.findall(word.text.lower())}
    confirmed = (core for core in free if core in known and len(core) >= _FEWEST_CHARACTERS)
    return Guess(tuple(judged), confirmed=sum(map(len, confirmed)))


def _on_its_canvas(ink: Ink) -> Ink:
    height, width = ink.pixels.shape
    return Ink(ink.pixels, np.eye(3), (width, height))


def _columns(words: Sequence[Word], run: list[int]) -> slice | None:
    """From the middle of the gap before some words to that of the gap after them."""
    spans = np.array([word.box[::2] if word.box else (-1, -1) for word in words])
    if spans.min() < 0:
        return None
    left, right = spans[run, 0].min(), spans[run, 1].max()
    others = np.delete(spans, run, axis=0)
    before, after = others[others[:, 0] < left, 1], others[others[:, 1] > right, 0]
    start = (before.max() + left) // 2 if len(before) else 0
    stop = (right + after.min()) // 2 if len(after) else right + right - left
    return slice(start, stop) if stop - start >= 16 else None
