"""From a match in the model's characters back to the characters that the pattern has."""

import heapq
from collections.abc import Sequence

from hwrjax.grammar.regex import Expression
from hwrjax.grammar.subsets import DEAD


class Restorer:
    """Undoes a pattern's stand-ins: 1914-1918 becomes 1914–1918 if it has only that dash."""

    def __init__(self, expression: Expression, alphabet: str) -> None:
        self._ways = expression.stand_ins(alphabet)
        if self._ways:
            extended = "".join(dict.fromkeys(alphabet + "".join(char for char, _ in self._ways)))
            self._columns = {char: column for column, char in enumerate(extended)}
            self._automaton = expression.automaton(extended)

    def __call__(self, pieces: Sequence[str | None]) -> list[str | None]:
        """The match with the fewest stand-ins. A piece is a character, or None for an entry."""
        if not self._ways:
            return list(pieces)
        # Dijkstra's search, in which the tie between two texts goes to the first in Unicode.
        waiting: list[tuple[int, tuple[str, ...], int, int]] = [(0, (), 0, 0)]
        seen = set()
        while waiting:
            cost, text, at, state = heapq.heappop(waiting)
            if (at, state) in seen:
                continue
            seen.add((at, state))
            if at == len(pieces) and self._automaton.finals[state]:
                return [char or None for char in text]
            steps = [(piece or "", 1, 0) for piece in pieces[at : at + 1]]
            steps += [
                (char, len(way), 1)
                for char, way in self._ways
                if list(way) == list(pieces[at : at + len(way)])
            ]
            for char, size, price in steps:
                target = int(self._automaton.targets[state, self._columns.get(char, -1)])
                if target != DEAD:
                    heapq.heappush(waiting, (cost + price, (*text, char), at + size, target))
        return list(pieces)
