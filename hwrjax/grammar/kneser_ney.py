"""Estimate an n-gram model from text, with interpolated Kneser-Ney smoothing."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator

from hwrjax.core.text import canonical
from hwrjax.grammar.ngrams import END, START, UNKNOWN, Row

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
