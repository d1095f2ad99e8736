"""The second level as a plain depth-first walk in numba, on one core."""

from collections.abc import Sequence
from typing import Any

import jax
import numba
import numpy as np
from rapidfuzz.distance import Prefix

from hwrjax.lexicon.spelling import encode


class NumbaWalk:
    """Takes the same span table as the JAX search, and gives the best entry's row."""

    def __init__(self, hmms: Any, entries: Sequence[str]) -> None:
        self._hmms, self._tabulate = jax.device_put(hmms), jax.jit(type(hmms).table)
        parts, depths, rows, before = [], list[int](), list[int](), ""
        for row in sorted(range(len(entries)), key=entries.__getitem__):
            shared, before = Prefix.similarity(before, entries[row]), entries[row]
            parts.append(before[shared:])
            depths += range(shared + 1, len(before) + 1)
            rows += [-1] * (len(before) - shared - 1) + [row]
        self._nodes = (
            encode("".join(parts), hmms.alphabet),
            np.array(depths, np.int32),
            np.array(rows, np.int32),
        )

    def __call__(self, word: tuple[Any, Any]) -> int:
        table = jax.device_get(self._tabulate(self._hmms, *word))
        return _walk(
            np.array(table.scores), np.array(table.transitions), int(table.length), *self._nodes
        )


@numba.njit(fastmath={"nnan", "nsz", "reassoc"})
def _walk(spans: Any, transitions: Any, length: int, symbols: Any, depths: Any, rows: Any) -> int:
    prefixes = np.full((depths.max() + 1, 2, length + 1), -np.inf, np.float32)
    prefixes[0, 0, 0] = 0
    entering = np.full(length + 4, -np.inf, np.float32)
    best, best_row = -np.inf, -1
    for node in range(len(symbols)):
        symbol, depth = symbols[node], depths[node]
        for case in range(2):
            after_capital, after_small = transitions[symbol, 0, case], transitions[symbol, 1, case]
            for cut in range(length + 1):
                entering[cut + 3] = max(
                    prefixes[depth - 1, 0, cut] + after_capital,
                    prefixes[depth - 1, 1, cut] + after_small,
                )
            for cut in range(length + 1):
                prefixes[depth, case, cut] = max(
                    entering[cut + 3] + spans[symbol, case, 0, cut],
                    entering[cut + 2] + spans[symbol, case, 1, cut],
                    entering[cut + 1] + spans[symbol, case, 2, cut],
                    entering[cut] + spans[symbol, case, 3, cut],
                )
            if rows[node] >= 0 and prefixes[depth, case, length] > best:
                best, best_row = prefixes[depth, case, length], rows[node]
    return best_row
