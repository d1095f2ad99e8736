"""A back-off n-gram model, as an automaton whose states are its n-grams, and its estimation."""

import math
import re
from array import array
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Float, Int

from hwrjax.errors import HwrjaxError, warn
from hwrjax.grammar.acceptor import MISSING, PairTable, pair_table
from hwrjax.limits import MAX_NGRAMS, MAX_ORDER
from hwrjax.ops.pytrees import Node
from hwrjax.ops.shapes import AnyArray, bucket
from hwrjax.text import SPACE_TOKENS, canonical

START, END, UNKNOWN = "<s>", "</s>", "<unk>"
NO_CONTEXT = 0

Row = tuple[tuple[str, ...], float, float]
"""As in an ARPA file: words, and the log10 of their probability and of their back-off weight."""


class NGrams(Node):
    """N-gram 0 is the empty one, and a word goes by the number of its unigram. Logs are natural.

    Attributes:
        longer: From a context and a word to their n-gram, for all but the unigrams.
        shorter: The longest n-gram that each one ends in.
        states: The longest ending of each n-gram, itself included, that can matter as a context.
        start: The context at the start of a line.
    """

    longer: PairTable
    log_probs: Float[AnyArray, " ngrams"]
    backoffs: Float[AnyArray, " ngrams"]
    shorter: Int[AnyArray, " ngrams"]
    states: Int[AnyArray, " ngrams"]
    start: Int[AnyArray, ""]
    order: int = struct.field(pytree_node=False)

    def score(self, context: Array, word: Array) -> tuple[Array, Array]:
        """Each word's log probability, and the context after it. Word 0 is not in the model."""
        cost, ngram = jnp.zeros(word.shape, jnp.float32), jnp.full_like(word, MISSING)
        for _ in range(self.order - 1):
            ngram = jnp.where(ngram == MISSING, self.longer(context, word), ngram)
            cost += jnp.where(ngram == MISSING, self.backoffs[context], 0)
            context = self.shorter[context]
        ngram = jnp.where(ngram == MISSING, word, ngram)
        return cost + self.log_probs[ngram], self.states[ngram]


@dataclass(frozen=True, eq=False, repr=False)
class LanguageModel:
    """An n-gram model, from `load_language_model`. Its fields are not public.

    Attributes:
        words: The number of each word's unigram.
        upper_bounds: By that number, at least the word's log probability in any context.
        of_characters: Whether its "words" are characters.
    """

    name: str
    words: dict[str, int]
    ngrams: NGrams
    upper_bounds: Float[np.ndarray, " words+1"]
    of_characters: bool = False

    def __repr__(self) -> str:
        return f"<LanguageModel {self.name}: {len(self.words):,} words, order {self.ngrams.order}>"


def check_size(ngrams: int, order: int, name: str) -> None:
    """Refuse a model that is too large."""
    if ngrams > MAX_NGRAMS or order > MAX_ORDER:
        raise HwrjaxError(
            f"{name}: has {ngrams:,} n-grams of up to {order} words, beyond the limit of "
            f"{MAX_NGRAMS:,} n-grams of up to {MAX_ORDER} words. Prune it."
        )


def make_language_model(rows: Iterable[Row], name: str) -> LanguageModel:
    """Link up n-grams that come in order of length. Of one that is repeated, the first counts."""
    words: dict[str, int] = {}
    numbers: dict[int, int] = {}
    links, logs, order = array("i", [0, 0, 0]), array("f", [-math.inf, 0]), 1
    repeated = None
    for count, (ngram, log_prob, backoff) in enumerate(rows, 1):
        order, number = max(order, len(ngram)), len(numbers) + 1
        check_size(count, order, name)
        if order == 1:
            words.setdefault(ngram[0], number)
        elif UNKNOWN not in words and UNKNOWN in ngram:
            # An unknown word is spelled out, so these are never asked for.
            continue
        try:
            context, word = NO_CONTEXT, words[ngram[-1]]
            for before in ngram[:-1]:
                context = numbers[context << 32 | words[before]]
        except KeyError:
            raise HwrjaxError(
                f"{name}: has {' '.join(ngram)!r} but not its last word or the words before that. "
                "Build the model again."
            ) from None
        if numbers.setdefault(context << 32 | word, number) != number:
            repeated = repeated if set(ngram) <= {START, END, UNKNOWN} else " ".join(ngram)
            continue
        ending = links[3 * context + 2]
        while ending and ending << 32 | word not in numbers:
            ending = links[3 * ending + 2]
        links.extend((context, word, numbers[ending << 32 | word] if context else NO_CONTEXT))
        logs.extend((log_prob, backoff))
    if repeated:
        warn(f"{name}: has n-grams such as {repeated!r} twice. The first of each counts.")
    contexts, lasts, shorter = np.array(links, np.int32).reshape(-1, 3).T
    log_probs, backoffs = np.array(logs, np.float32).reshape(-1, 2).T * np.float32(math.log(10))

    matters = (backoffs != 0) | (np.bincount(contexts, minlength=len(contexts)) > 0)
    states = np.arange(len(contexts), dtype=np.int32)
    for _ in range(order):
        states = np.where(matters[states], states, shorter[states])
    upper_bounds = np.full(len(words) + 1, -np.inf, np.float32)
    np.maximum.at(upper_bounds, lasts, log_probs + (order - 1) * backoffs.max())
    longer = np.flatnonzero(contexts)
    spare = bucket(len(contexts), smallest=1024) - len(contexts)
    arrays = {"log_probs": log_probs, "backoffs": backoffs, "shorter": shorter, "states": states}
    ngrams = NGrams(
        longer=pair_table(contexts[longer], lasts[longer], longer),
        start=states[words.get(START, NO_CONTEXT)],
        order=order,
        **{field: np.pad(one, (0, spare)) for field, one in arrays.items()},
    )
    return LanguageModel(name, words, ngrams, upper_bounds, are_characters(words, name))


# What the tokens of a language model stand for.


_SPECIAL = re.compile(
    r"<.+>|\[.+\]|\{.+\}|\(\(.*\)\)|\(?%[A-Z]+\)?|![A-Z_]+|-[A-Za-z]+-|(\+\+|__|@@).+\1|#\d+"
)
"""Silence, noise and the like, as the toolkits for speech write them."""
_PIECE = re.compile(r"(▁|Ġ|##).+|.+@@")
_SPACES = (*SPACE_TOKENS, "▁", "|", "_")
_FEWEST_CHARACTERS = 10


def is_special(token: str) -> bool:
    """Whether it stands for nothing that is written."""
    return bool(_SPECIAL.fullmatch(token))


def space_among(tokens: Collection[str]) -> str | None:
    """What a model of characters calls the space."""
    small = {token.lower(): token for token in tokens}
    return next((small[name] for name in _SPACES if name in small), None)


def are_characters(tokens: Collection[str], name: str) -> bool:
    """Whether they are characters rather than words. Any other kind is refused."""
    written = [token for token in tokens if not is_special(token)]
    single, space = sum(len(token) == 1 for token in written), space_among(tokens)
    if single >= 0.9 * len(written) and (space or single >= _FEWEST_CHARACTERS):
        if space is None:
            warn(f"{name}: was taken for a model of characters, though it has no <space>.")
        return True
    pieces = [token for token in written if _PIECE.fullmatch(token)]
    # In a model of words, <sp> is a short pause.
    if 10 * len(pieces) > len(written) or "space" in (space or "").lower():
        example = pieces[0] if pieces else space
        raise HwrjaxError(
            f"{name}: has pieces of words or a token for the space, such as {example!r}. Give a "
            "model of whole words, or of single characters."
        )
    return False


# Estimate an n-gram model from text, with interpolated Kneser-Ney smoothing.


_NEVER = -99.0


def tokens(line: str) -> list[str]:
    """The runs of letters and digits, in small letters. Running text models the rest itself."""
    return re.findall(r"[^\W_]+", canonical(line).lower())


def estimate(sentences: Iterable[list[str]], order: int = 3) -> Iterator[Row]:
    """The rows of an ARPA file, with one discount for each order (Chen and Goodman, 1998)."""
    counts: list[Counter[tuple[str, ...]]] = [Counter() for _ in range(order + 1)]
    for sentence in filter(None, sentences):
        words = (START, *sentence, END)
        for end in range(2, len(words) + 1):
            counts[min(end, order)][words[max(0, end - order) : end]] += 1
    # Below the top, an n-gram counts once for each word that it has followed.
    for size in range(order, 1, -1):
        counts[size - 1].update(ngram[1:] for ngram in counts[size])
    counts[1][(UNKNOWN,)] += 0

    probabilities: list[dict[tuple[str, ...], float]] = [{(): 1 / len(counts[1])}]
    backoffs: dict[tuple[str, ...], float] = {}
    for level in counts[1:]:
        seen = Counter(level.values())
        discount = min(max(seen[1] / max(seen[1] + 2 * seen[2], 1), 0.1), 0.95)
        totals: dict[tuple[str, ...], int] = Counter()
        freed: dict[tuple[str, ...], float] = defaultdict(float)
        for ngram, count in level.items():
            totals[ngram[:-1]] += count
            freed[ngram[:-1]] += min(count, discount)
        backoffs |= {context: freed[context] / total for context, total in totals.items() if total}
        probabilities.append(
            {
                ngram: max(count - discount, 0) / max(totals[ngram[:-1]], 1)
                + backoffs.get(ngram[:-1], 1) * probabilities[-1][ngram[1:]]
                for ngram, count in level.items()
            }
        )
    yield (START,), _NEVER, math.log10(backoffs.get((START,), 1))
    for known in probabilities[1:]:
        for ngram, probability in known.items():
            yield ngram, math.log10(probability), math.log10(backoffs.get(ngram, 1))
