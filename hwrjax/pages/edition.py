"""An editor's text as a sentence to search, with the liberties that editors take."""

import re
from collections import Counter
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from hwrjax.search.transcription import Places, Sentence
from hwrjax.text import base_letters, canonical, tidy

HYPHENS = "-=¬⸗"
_BRACKETED = re.compile(r"\[\[?[^\[\]]{0,40}\]\]?|<[^<>]{0,40}>|⟨[^⟨⟩]{0,40}⟩|\{[^{}]{0,40}\}")
"""A longer one is a passage, which a line may leap over like any other."""
_MARKS = re.compile(
    r"""
      [][<>⟨⟩{}*_|¶]
    | (?<!\S) (?: /+ | \#+ ) (?!\S)     # The end of a line, or a heading in Markdown.
    | (?<=[^\W\d]) - \n (?=[^\W\d])     # The edition's own broken word.
    """,
    re.VERBOSE,
)
_OMITTED_LETTER, _OMITTED_SIGN, _OMITTED_NOTE = 4.5, 2.5, 0.1
_AFTER_HYPHEN, _AT_A_SIGN, _WITHIN_A_WORD = 1.0, 4.0, 8.0
_OTHER_FORM, _UNKNOWN = 0.2, 0.05
"""The odds of a letter for another case or accent, and of any ink for an unknown character."""
_GRAM, _LONGEST_WHOLE = 5, 8000


class Edition:
    """A text in which each word is followed by one space.

    Attributes:
        breaks: The places at which the editor began a new line.
    """

    def __init__(self, text: str) -> None:
        lines = [line + "\n" for line in map(tidy, text.splitlines()) if line]
        self._in_lines, self.breaks = "".join(lines), np.cumsum([0, *map(len, lines)])
        self.text = self._in_lines.replace("\n", " ")

    @cached_property
    def characters(self) -> list[str]:
        """The distinct ones, the space first. The blank comes before them in a line's scores."""
        return [" ", *sorted(set(self.text) - {" "})]

    @cached_property
    def marks(self) -> Bool[np.ndarray, " characters"]:
        """Brackets and other signs, which are the writer's only where the ink shows them."""
        return self._matches(_MARKS)

    @cached_property
    def optional(self) -> Bool[np.ndarray, " characters"]:
        """What may be the editor's own: brackets, what they hold, and the space after a note."""
        optional = self.marks | self._matches(_BRACKETED)
        for word in re.finditer(r"\S+", self.text):
            optional[word.end()] |= optional[word.start() : word.end()].all()
        return optional

    @cached_property
    def letters(self) -> Bool[np.ndarray, " characters"]:
        """Letters and digits."""
        return np.fromiter(map(str.isalnum, self.text), bool, len(self.text))

    @cached_property
    def counted(self) -> Bool[np.ndarray, " characters"]:
        """All but the spaces and what is optional."""
        return ~self.optional & ~self._matches(re.compile(r"\s"))

    def sentence(self) -> Sentence:
        """The text for the search."""
        column = {char: place for place, char in enumerate(self.characters, 1)}
        omissions = np.where(self.letters, _OMITTED_LETTER, _OMITTED_SIGN)
        omissions[self.optional] = _OMITTED_NOTE
        symbols = np.array([column[char] for char in self.text])
        return Sentence(symbols, omissions, self.cuts(hyphenated=False))

    def cuts(self, *, hyphenated: bool) -> Places:
        """The cost of a line break at each place. A line takes the space that follows it."""
        spaces = np.array([char == " " for char in self.text])
        within = _AFTER_HYPHEN if hyphenated else _WITHIN_A_WORD
        costs = np.where(self.letters[:-1] & self.letters[1:], within, _AT_A_SIGN)
        costs[np.isin(_canonical_each(self.text[:-1]), list(HYPHENS))] = _AFTER_HYPHEN
        costs[spaces[:-1]], costs[spaces[1:]] = 0, np.inf
        return np.r_[0, costs, 0]

    def likeness(self, alphabet: str) -> Float[np.ndarray, "symbols characters"]:
        """The odds that each symbol of a model was written for each of `characters`."""
        written, edited = (np.array(_canonical_each(x)) for x in (alphabet, self.characters))
        bases = [np.array([_folded(char) or char for char in x]) for x in (written, edited)]
        odds = np.maximum(written[:, None] == edited, _OTHER_FORM * (bases[0][:, None] == bases[1]))
        return np.where(odds.any(0), odds, _UNKNOWN)

    def frequencies(self, alphabet: str) -> Float[np.ndarray, " symbols"]:
        """How often a random text of this kind has each symbol."""
        counts = Counter(canonical(self.text))
        smoothed = np.array([counts[char] + 1 for char in alphabet])
        return smoothed / smoothed.sum()

    def near(self, reading: str) -> tuple["Edition", int]:
        """Of a long text, the part that is most like a page's reading, and its place."""
        width = max(_LONGEST_WHOLE, 4 * len(reading))
        if len(self.text) <= width:
            return self, 0
        votes = np.r_[0, self._votes(reading).cumsum()]
        page = max(len(reading), 1)
        middle = int((votes[page:] - votes[:-page]).argmax()) + page // 2
        start = self.text.rfind(" ", 0, max(0, middle - width // 2)) + 1
        return Edition(
            self._in_lines[start : self.text.find(" ", start + width) + 1 or None]
        ), start

    def overlap(self, reading: str) -> float:
        """How much it has in common with a rough reading, to rank texts by."""
        return float(self._votes(reading).sum() / (len(self.text) + len(reading)) ** 0.5)

    def _votes(self, reading: str) -> Float[np.ndarray, " characters"]:
        """Each run of letters that the reading has shares one vote among its places."""
        grams, kinds, counts = self._grams
        return (np.isin(grams, _grams_of(reading)) / counts)[kinds]

    @cached_property
    def _grams(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return np.unique(_grams_of(self.text), return_inverse=True, return_counts=True)

    def _matches(self, pattern: re.Pattern[str]) -> Bool[np.ndarray, " characters"]:
        found = np.zeros(len(self.text), bool)
        for match in pattern.finditer(self._in_lines):
            found[match.start() : match.end()] = True
        return found


def _canonical_each(characters: str | list[str]) -> list[str]:
    """`canonical`, with every character still in its place."""
    return [canonical(char) or char for char in characters]


def _folded(char: str) -> str:
    """Without its case and its accent."""
    return base_letters(char).lower()


def _grams_of(text: str) -> Int[np.ndarray, " characters"]:
    """A hash of the few characters from each place on."""
    plain = text.translate({ord(char): (_folded(char) or char)[0] for char in set(text)})
    points = np.frombuffer((plain + "\0" * _GRAM).encode("utf-32-le", "surrogatepass"), np.uint32)
    grams = np.zeros(len(text), np.int64)
    for at in reversed(range(_GRAM)):
        grams *= 1009
        grams += points[at : at + len(text)]
    return grams
