"""Reading with no lexicon: the best strings under a character bigram (thesis, chapter 3)."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Array, Float

from hwrjax.first_level.tables import CtcTable, Table
from hwrjax.grammar.bigram import Bigram
from hwrjax.lexicon.packed import encode
from hwrjax.search.found import Found
from hwrjax.search.level_beam import level_beam
from hwrjax.search.prefix_beam import prefix_beam


def count_bigram(texts: Sequence[str], alphabet: str) -> Float[np.ndarray, "symbols+1 symbols+1"]:
    """Smoothed log P(next | last). The last row is the word's start, the last column its end."""
    edge = len(alphabet)
    counts = np.zeros((edge + 1, edge + 1))
    for text in texts:
        symbols = encode(text, alphabet)
        np.add.at(counts, (np.r_[edge, symbols], np.r_[symbols, edge]), 1)
    unigram = (counts.sum(0) + 1) / (counts.sum() + edge + 1)
    counts += 10 * unigram
    return np.log(counts / counts.sum(1, keepdims=True)).astype(np.float32)


def free_pass(
    table: Table,
    bigram: Float[Array, "symbols+1 symbols+1"] | None,
    *,
    count: int,
    by_levels: bool = False,
) -> Found:
    """The `count` best distinct strings that a beam finds, with exact scores.

    `by_levels` reads a CTC table as a span table is read, which suits only short words.
    """
    is_ctc = isinstance(table, CtcTable)
    grammar = Bigram(table.scores.shape[1 if is_ctc else 0], bigram)
    if isinstance(table, CtcTable) and not by_levels:
        return prefix_beam(table, grammar, count=count)
    return level_beam(table, grammar, count=count)
