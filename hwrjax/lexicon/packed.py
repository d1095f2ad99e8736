"""Many spellings in one array, where ten million strings would not fit in memory."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple, Self, TypeVar

import numpy as np
from jaxtyping import Bool, Int

from hwrjax.core.buckets import bucket

Item = TypeVar("Item")
_CHUNK = 100_000


class Spellings(NamedTuple):
    """Spelling `i` is `symbols[starts[i]]` and those after it, or before it if `step` is -1."""

    symbols: Int[np.ndarray, " characters"]
    starts: Int[np.ndarray, " spellings"]
    lengths: Int[np.ndarray, " spellings"]
    step: int = 1

    @classmethod
    def of(cls, texts: Iterable[str], alphabet: str) -> Self:
        """Texts whose characters are all in the alphabet."""
        small = np.min_scalar_type(len(alphabet) - 1)
        symbols, lengths = [np.zeros(0, small)], [np.zeros(0, np.int32)]
        for chunk in chunks(texts):
            symbols.append(encode("".join(chunk), alphabet).astype(small))
            lengths.append(np.fromiter(map(len, chunk), np.int32, len(chunk)))
        sizes = np.concatenate(lengths)
        return cls(np.concatenate(symbols), sizes.cumsum() - sizes, sizes)

    def pick(self, rows: Int[np.ndarray, " rows"] | slice) -> Self:
        """Some of them, in the same array."""
        return self._replace(starts=self.starts[rows], lengths=self.lengths[rows])

    def reversed(self) -> Self:
        """Each from its last symbol to its first."""
        return self._replace(starts=self.starts + self.step * (self.lengths - 1), step=-self.step)

    def columns(self) -> Iterator[tuple[Int[np.ndarray, " rows"], Int[np.ndarray, " rows"]]]:
        """For each position, the spellings that reach it and their symbols there."""
        rows = np.arange(len(self.lengths), dtype=np.int32)
        for position in range(self.lengths.max(initial=0)):
            rows = rows[self.lengths[rows] > position]
            yield rows, self.symbols[self.starts[rows] + self.step * position]

    def sample(self, size: int) -> list[list[int]]:
        """Up to so many, evenly spaced."""
        _, starts, lengths, step = self.pick(slice(None, None, 1 + len(self.lengths) // size))
        places = (start + step * np.arange(n) for start, n in zip(starts, lengths, strict=True))
        return [self.symbols[own].tolist() for own in places]

    def sort(self, alphabet: str) -> tuple[Int[np.ndarray, " rows"], Bool[np.ndarray, " rows"]]:
        """The stable order by code points, and which in it differ from the one before.

        It is a radix sort from the first position on, which drops a spelling once it stands alone.
        """
        ranks = 1 + np.argsort(np.argsort(_code_points(alphabet))).astype(np.int32)
        order = np.arange(len(self.lengths), dtype=np.int32)
        distinct, places = order == 0, order.copy()
        for position in range(self.lengths.max(initial=0)):
            rows = order[places]
            symbols = self.symbols.take(self.starts[rows] + self.step * position, mode="clip")
            keys = np.where(self.lengths[rows] > position, ranks[symbols], 0)
            keys = keys + distinct[places].cumsum() * (len(alphabet) + 1)
            by_key = keys.argsort(kind="stable")
            order[places] = rows[by_key]
            distinct[places] = new = np.diff(keys[by_key], prepend=-1) != 0
            places = places[~(new & np.append(new[1:], True))]
            if not len(places):
                break
        return order, distinct


def chunks(items: Iterable[Item]) -> Iterator[list[Item]]:
    """Lists that are long enough for bulk operations, and short enough to be thrown away."""
    waiting = iter(items)
    while chunk := list(islice(waiting, _CHUNK)):
        yield chunk


def encode(text: str, alphabet: str) -> Int[np.ndarray, " characters"]:
    """The symbols of a text whose characters are all in the alphabet."""
    known = _code_points(alphabet)
    lookup = np.zeros(known.max() + 1, np.int32)
    lookup[known] = np.arange(len(alphabet))
    return lookup[_code_points(text)]


def encode_all(
    texts: Sequence[str], alphabet: str
) -> tuple[Int[np.ndarray, "texts characters"], Int[np.ndarray, " texts"]]:
    """Symbols padded with 0 to a size bucket, and lengths."""
    lengths = np.array([len(text) for text in texts], np.int32)
    symbols = np.zeros((len(texts), bucket(int(lengths.max()))), np.int32)
    symbols[np.arange(symbols.shape[1]) < lengths[:, None]] = encode("".join(texts), alphabet)
    return symbols, lengths


def _code_points(text: str) -> Int[np.ndarray, " characters"]:
    return np.frombuffer(text.encode("utf-32-le"), np.int32)
