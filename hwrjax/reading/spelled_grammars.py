"""Spell a grammar for an alphabet, and turn what its search finds back into the user's terms."""

import hashlib
import math
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from itertools import islice, pairwise
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from hwrjax.errors import HwrjaxError
from hwrjax.grammar.definitions import Grammar, Pattern, RunningText, is_backward
from hwrjax.grammar.letter_model import language_of_vocabulary
from hwrjax.grammar.pattern_graph import gaps_in_pattern, needless_initials, pattern_graph
from hwrjax.grammar.regex import Restorer
from hwrjax.grammar.token_tree import token_tree
from hwrjax.grammar.vocabulary import WORD, fold, gather_vocabulary
from hwrjax.grammar.word_loop import word_loop
from hwrjax.kind import Kind, kind_of
from hwrjax.lexicon.entries import Lexicon
from hwrjax.lexicon.shards import (
    Shard,
    ShardedLexicon,
    distinct_spellings,
    gaps_in_list,
    shard_lexicon,
    warn_of_unspelled,
)
from hwrjax.lexicon.spelling import Speller, chunks, speller_of, ways_to_write
from hwrjax.lexicon.tree import ROOT, build_trees
from hwrjax.limits import MAX_SHARDS
from hwrjax.models.model import Model
from hwrjax.ops.shapes import AnyArray
from hwrjax.reading.hypotheses import Entry, best_entries, spelling_of, within_words
from hwrjax.recognize import PreparedGrammar
from hwrjax.rescoring.calibrator import Calibrator, ConfidenceNetwork, Subject
from hwrjax.rescoring.confidence import sentence_features, word_features
from hwrjax.results import Hypothesis, Word, words_of
from hwrjax.search.candidates import FirstPass, Trace
from hwrjax.search.second_level import Backward
from hwrjax.search.sentence_search import LINES_TOGETHER
from hwrjax.storage.cache import Cached, built_once, cache_path
from hwrjax.storage.tensors import build, nest, take_apart
from hwrjax.text import logical_order, visual_order

_SAMPLE, _MOST_TOGETHER = 2000, 8


class SpelledGrammar:
    """Any string. The subclasses are the other grammars.

    Attributes:
        graph: The grammar as `second_level` takes it.
        lines_together: How many lines its search should take at once on a CPU.
        most_spellings: The most spellings that one text has.
        together: How many spellings to search for each text, as they count together.
    """

    graph: Any = None
    lines_together = 1
    _has_variants = False
    most_spellings = together = 1

    def __init__(self, speller: str | Speller) -> None:
        self.speller, self.alphabet = speller, speller_of(speller).alphabet

    @property
    def shards(self) -> list[PreparedGrammar]:
        """The grammar as `recognize` takes it."""
        return [self.graph]

    def entries(self, best: FirstPass, trace: Trace | None) -> list[Entry]:
        """The text of each candidate that was found. Of two spellings of it, the first counts."""
        assert trace is not None
        places: dict[str, int] = {}
        for place in np.flatnonzero(best.rows >= 0).tolist():
            spelling = spelling_of(best.candidates, place, self.alphabet)
            places.setdefault(self._text(spelling, trace, place), place)
        return [Entry(text, place, 0.0, self._has_variants) for text, place in places.items()]

    def completed(
        self,
        hypotheses: Iterable[Hypothesis],
        entries: list[Entry],
        trace: Trace | None,
        calibrator: Calibrator,
        legibility: float = 1.0,
    ) -> tuple[Hypothesis, ...]:
        """The hypotheses of these entries, with what this grammar adds."""
        return tuple(hypotheses)

    def _text(self, spelling: str, trace: Trace, place: int) -> str:
        return logical_order(spelling)


class SpelledList(SpelledGrammar):
    """A plain list, whose entries may share a spelling or have several."""

    def __init__(self, lexicon: Lexicon, speller: str | Speller, shards: int) -> None:
        super().__init__(speller)
        self._lexicon, self._sharded = lexicon, sharded(lexicon, speller, shards)
        self.graph, self.most_spellings = self._sharded.shards[0].tree, self._sharded.most_spellings
        self.together = min(self.most_spellings, _MOST_TOGETHER) if lexicon.variants else 1

    @property
    def shards(self) -> list[PreparedGrammar]:
        return list(self._sharded.shards)

    def entries(self, best: FirstPass, trace: Trace | None) -> list[Entry]:
        return best_entries(best, self._lexicon, self._sharded, speller_of(self.speller))


class SpelledPattern(SpelledGrammar):
    """A pattern, whose entries and characters come back as the user has them."""

    def __init__(self, pattern: Pattern, alphabet: str) -> None:
        super().__init__(alphabet)
        automaton, self._tree = pattern.expression.compile(alphabet), None
        self._restored, self._fits = Restorer(pattern.expression, alphabet), pattern.expression.fits
        gaps = gaps_in_pattern(automaton, alphabet)
        if pattern.lexicon is not None:
            lexicon, distinct = pattern.lexicon, distinct_spellings(pattern.lexicon, alphabet)
            warn_of_unspelled(lexicon, np.setdiff1d(np.arange(len(lexicon)), distinct.owners))
            self._entries = [lexicon.entries[entry] for entry in distinct.likeliest]
            priors = lexicon.log_priors[distinct.likeliest]
            (self._tree,) = build_trees(distinct.spellings, alphabet, priors, backward=False)
            gaps |= gaps_in_list(lexicon)
            self._has_variants = bool(lexicon.variants)
        graph = pattern_graph(automaton, self._tree, gaps[0] & ~gaps[1])
        bound = needless_initials(automaton, alphabet)
        self.graph = jax.device_put(graph.replace(bound_initials=bound))

    def _text(self, spelling: str, trace: Trace, place: int) -> str:
        if self._tree is None or trace.nodes is None:
            return logical_order("".join(filter(None, self._restored(spelling))), self._fits)
        nodes = [*trace.nodes[place, : len(spelling)].tolist(), ROOT]
        pieces: list[str | None] = []
        entries = []
        for char, (node, after) in zip(spelling, pairwise(nodes), strict=True):
            if node == ROOT:
                pieces.append(char)
            elif int(self._tree.parents[after]) != node:
                pieces.append(None)
                entries.append(self._entries[self._tree.nodes.rows[node]])
        shown = (piece or visual_order(entries.pop(0)) for piece in self._restored(pieces))
        return logical_order("".join(shown), self._fits)


class SpelledText(SpelledGrammar):
    """Running text, whose hypotheses have words."""

    def __init__(self, text: RunningText, alphabet: str) -> None:
        super().__init__(alphabet)
        words = (
            text.lexicon.entries
            if text.lexicon
            else list(getattr(text.language_model, "words", ()))
        )
        self._step = -1 if is_backward(words) else 1
        self.vocabulary = gather_vocabulary(
            text.lexicon, text.language_model, alphabet, self._step < 0
        )
        self._folding = {ord(char): fold(char, alphabet) for char in alphabet}
        self._known, self._subject = self.vocabulary.spellings, subject_of(text)
        if text.causal:
            is_users = text.lexicon is not None and not text.lexicon.is_language
            parts = self.vocabulary, text.language_model, alphabet, is_users
            graph: Any = token_tree(text.causal, *parts)
            self.lines_together = LINES_TOGETHER
            if is_users or text.lexicon is None:
                self._known |= {x[1:].lower() for x in text.causal.pieces if x.startswith(" ")}
        else:
            ngrams = text.language_model.ngrams if text.language_model else None
            graph = word_loop(self.vocabulary, ngrams, text.weights, alphabet, text.prove)
        self.graph = jax.device_put(graph if self._step > 0 else Backward(graph))

    def completed(
        self,
        hypotheses: Iterable[Hypothesis],
        entries: list[Entry],
        trace: Trace | None,
        calibrator: Calibrator,
        legibility: float = 1.0,
    ) -> tuple[Hypothesis, ...]:
        """Give each its words, and the chance that all of them are right. Drop stray spaces."""
        assert trace is not None
        done: dict[str, Hypothesis] = {}
        upper_bound = left = legibility
        for one, entry in zip(hypotheses, entries, strict=False):
            words = self._words(one, trace, entry.place, calibrator[self._subject])
            text = " ".join(word.text for word in words)
            if text and text not in done:
                upper_bound = min(
                    upper_bound, left, legibility * math.prod(w.confidence for w in words)
                )
                words = tuple(replace(w, confidence=w.confidence * legibility) for w in words)
                left -= upper_bound
                kept = [m.start() for m in re.finditer(r"\S|(?<=\S)\s(?=\s*\S)", one.text)]
                characters = tuple(one.characters[place] for place in kept if one.characters)
                done[text] = within_words(
                    replace(
                        one, text=text, confidence=upper_bound, characters=characters, words=words
                    )
                )
        return tuple(done.values())

    def features(self, spelling: str, trace: Trace, place: int) -> list[list[float]]:
        """What the confidence of each of a candidate's words rests on, from left to right."""
        return self._features(spelling[:: self._step], trace, place)[:: self._step]

    def _features(self, spelling: str, trace: Trace, place: int) -> list[list[float]]:
        matches = list(re.finditer(r"\S+", spelling))
        if trace.evidence is not None:
            evidence = np.asarray(trace.evidence[place, : len(spelling)])
            return [
                sentence_features(x[0], self.is_known(x[0]), evidence, *x.span()) for x in matches
            ]
        assert trace.agreement is not None and trace.fit is not None
        # By the next word's second letter, the beam has weighed this one and not yet lost count.
        moments = [min(match.start() + 1, match.end() - 1) for match in matches[1:]]
        return [
            word_features(
                match[0],
                # A model of characters lists no word, which says nothing against this one.
                self.is_known(match[0]) or not self.vocabulary.spellings,
                float(trace.agreement[place, moment]),
                trace.fit[place, max(match.start() - 1, 0) : match.end() + 1],
            )
            for match, moment in zip(matches, [*moments, len(spelling)], strict=False)
        ]

    def is_known(self, text: str) -> bool:
        """Whether each of its words is a number or in the vocabulary."""
        word = "".join(WORD.findall(text.translate(self._folding)))
        if not word or word.isdigit() or word in self._known:
            return True
        parts = re.split(r"[-/]" if re.search(r"[-/]", word) else r"[\W_]", word)
        return len(parts) > 1 and all(map(self.is_known, parts))

    def _words(
        self, one: Hypothesis, trace: Trace, place: int, network: ConfidenceNetwork
    ) -> tuple[Word, ...]:
        words = [
            replace(word, known=self.is_known(visual_order(word.text)[:: self._step]))
            for word in words_of(one)
        ]
        if (trace.agreement is None and trace.evidence is None) or not words:
            return tuple(words)
        shown = visual_order(one.text)
        confidences = network(np.array(self.features(shown, trace, place))).tolist()
        confidences = confidences if shown == one.text else confidences[::-1]
        return tuple(replace(w, confidence=c) for w, c in zip(words, confidences, strict=True))


def spell_grammar(grammar: Grammar, speller: str | Speller, shards: int = 1) -> SpelledGrammar:
    """A grammar's arrays on the default device, built once for each alphabet."""
    _check_script(grammar, speller_of(speller).letters)
    if isinstance(grammar, Lexicon):
        return SpelledList(grammar, speller, shards)
    alphabet = speller_of(speller).alphabet
    if grammar is None:
        return SpelledGrammar(alphabet)
    if not isinstance(grammar, Pattern | RunningText):
        raise HwrjaxError(
            f"{grammar!r:.40}: is not a Lexicon. Pass it through load_lexicon first, or give a "
            "Pattern or a RunningText."
        )
    if alphabet not in grammar.compiled:
        grammar.compiled[alphabet] = (
            SpelledPattern(grammar, alphabet)
            if isinstance(grammar, Pattern)
            else SpelledText(grammar, alphabet)
        )
    return grammar.compiled[alphabet]


def shards_for(model: Model, grammar: Grammar, spelled: SpelledGrammar) -> list[PreparedGrammar]:
    """A list also learns in which of the model's languages it is, if in any."""
    if not isinstance(grammar, Lexicon) or model.letters is None:
        return spelled.shards
    shards: list[Any] = spelled.shards
    costs = np.asarray(model.letters.costs)
    if (key := ("language", costs[:8].tobytes())) not in grammar.compiled:
        entries = grammar.entries if shards[0].uncounted_words else ()
        grammar.compiled[key] = jax.device_put(language_of_vocabulary(model.letters, entries))
    return [shard.replace(languages=grammar.compiled[key]) for shard in shards]


def subject_of(grammar: Grammar) -> Subject:
    """Which network of a calibrator decides what is accepted under a grammar."""
    if isinstance(grammar, RunningText):
        return Subject.WORD_IN_SENTENCE if grammar.causal else Subject.WORD_IN_TEXT
    closed = {Kind.LIST: Subject.ENTRY, Kind.PATTERN: Subject.MATCH}
    return closed.get(kind_of(grammar), Subject.STRING)


def is_proved(scores: Float[AnyArray, " count"], trace: Trace | None, top: int) -> bool:
    """Whether no string that the search left out can be among the `top` best of the first pass."""
    return trace is None or bool(np.sort(scores)[::-1][:top][-1] >= trace.upper_bound[0])


def _check_script(grammar: Grammar, letters: str) -> None:
    """A language has a few words in any script, and all its text would be read as those."""
    lexicon = getattr(grammar, "lexicon", grammar)
    is_prose, samples = isinstance(grammar, RunningText), {}
    if isinstance(lexicon, Lexicon) and (lexicon.is_language or is_prose):
        samples[lexicon.name] = lexicon.entries[:: 1 + len(lexicon) // _SAMPLE]
    if ngrams := getattr(grammar, "language_model", None):
        samples[ngrams.name] = tuple(
            islice(ngrams.words, 0, None, 1 + len(ngrams.words) // _SAMPLE)
        )
    for name, words in samples.items():
        counts = Counter(filter(str.isalpha, "".join(x for x in words if x[0] != "<")))
        lacking = [char for char, _ in counts.most_common() if not ways_to_write(char, letters)]
        if 2 * sum(map(counts.__getitem__, lacking)) > counts.total():
            raise HwrjaxError(
                f"{name}: has letters that the model lacks, such as {' '.join(lacking[:5])}. Give "
                "a model that knows this script, or teach it to one with `hwrjax train`."
            )


# A lexicon's trees on the device.


_FEWEST_ENTRIES_TO_CACHE = 5000


def sharded(lexicon: Lexicon, alphabet: str | Speller, count: int) -> ShardedLexicon:
    """They are built once, and a CPU searches them where they lie in the cache."""
    if not isinstance(lexicon, Lexicon):
        raise HwrjaxError(f"{lexicon!r:.40}: is not a Lexicon. Pass it through load_lexicon first.")
    if not 1 <= count <= MAX_SHARDS:
        raise HwrjaxError(f"shards is {count}. Give a number from 1 to {MAX_SHARDS}.")
    if (alphabet, count) not in lexicon.compiled:
        built = cached_shards(lexicon, alphabet, count)
        lexicon.compiled[alphabet, count] = built._replace(shards=jax.device_put(built.shards))
        warn_of_unspelled(lexicon, built.unspelled)
    return lexicon.compiled[alphabet, count]


def cached_shards(lexicon: Lexicon, alphabet: str | Speller, count: int) -> ShardedLexicon:
    """`shard_lexicon`, from the disk if it has been done before."""
    if len(lexicon) < _FEWEST_ENTRIES_TO_CACHE:
        return shard_lexicon(lexicon, alphabet, count)

    def make() -> Cached:
        sharded = shard_lexicon(lexicon, alphabet, count)
        numbered = {str(index): shard for index, shard in enumerate(sharded.shards)}
        return take_apart(sharded._asdict() | {"shards": numbered})

    texts = (
        hashlib.sha256("\n".join(some).encode(errors="surrogatepass")).digest()
        for some in chunks(lexicon.entries)
    )
    path = cache_path(
        "lexicons",
        *texts,
        lexicon.log_priors.tobytes(),
        ascii((count, alphabet, lexicon.variants)).encode(),
    )
    fields = nest(*built_once(path, make))
    fields["shards"] = [build(Shard, fields["shards"][str(index)]) for index in range(count)]
    return ShardedLexicon(**fields)
