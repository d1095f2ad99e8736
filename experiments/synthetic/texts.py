"""Random text to write: prose, words of Europe's languages, numbers and signs."""

import string
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
from wordfreq import top_n_list

from experiments.alphabets import LATIN
from hwrjax.text import canonical

LANGUAGES = tuple(
    "ca cs da es fi fil hu id is it lt lv ms nb nl pl pt ro sh sk sl sv tr".split()  # noqa: SIM905
)
"""Those of wordfreq that the alphabet can spell, less the three of which we have real ink."""
_PROSE = ("literature", "people", "science", "wisdom", "work", "education", "food", "law", "art")
_SHAPES = (
    *("#", "##", "###", "####", "#####", "#####", "######", "########", "## ## ## ##"),
    *("##/##/####", "##.##.####", "#/#/##", "####-##-##", "##:##", "###-####", "(###) ###"),
    *("#,###.##", "###,##", "$##.##", "£###", "## €", "##%", "#.#", "##A", "AA# #AA", "A-####"),
)
_CODES = (
    *("#", "#", "##", "##", "###", "####", "#####", "0#########", "0# ## ## ## ##", "### ### ###"),
    *("##/##/##", "##/##/####", "#.#.####", "##-##-####", "#/#", "##.##", "###.##", "# ###,##"),
    *("a#", "a#", "A#", "Aa#", "Aa#", "aa#", "#a", "a##", "A#A #A#", "AA-###", "Aa##+", "A-A"),
    *("Aa#", "Aaa#", "aaa#", "AA##", "a#a#", "£##", "£#.##", "$###", "##€"),
)


class Texts:
    """Draws text from the `fortune` files and the dictionaries of a Debian system's /usr/share."""

    def __init__(self, share: Path) -> None:
        def words(path: Path) -> list[str]:
            found = map(canonical, path.read_text("utf-8", "replace").split())
            return [word for word in found if known.issuperset(word) and word.strip("%-")]

        known = set(LATIN)
        self._prose = [word for name in _PROSE for word in words(share / "games/fortunes" / name)]
        self._english, self._german = (
            [word for word in words(share / "dict" / name) if "'s" not in word and len(word) < 15]
            for name in ("american-english", "ngerman")
        )
        self._foreign = [
            [word for word in top_n_list(code, 20000) if word.isalpha() and known.issuperset(word)]
            for code in LANGUAGES
        ]
        self._with_letter: dict[str, list[str]] = {}
        for word in (word for words in self._foreign for word in words):
            for letter in sorted(set(word) - set(string.printable)):
                self._with_letter.setdefault(letter, []).append(word)
        self._letters = sorted(self._with_letter)
        counts = np.array([len(self._with_letter[letter]) for letter in self._letters])
        # A letter that one language uses often must not drown in those that many share.
        self._chances = np.minimum(counts, 1500) / np.minimum(counts, 1500).sum()

    def __call__(self, random: np.random.Generator) -> str:
        """A word or a few."""
        pick = partial(_pick, random)
        kind = random.random()
        if kind < 0.2:
            return _filled(pick(_SHAPES), random)
        if kind < 0.26:
            return pick(string.ascii_letters + string.ascii_lowercase)
        if kind < 0.3:
            return "".join(pick(LATIN[1:]) for _ in range(random.integers(3, 9)))
        if kind < 0.5:
            start = random.integers(len(self._prose))
            parts = self._prose[start : start + random.choice([1, 2, 4, 6])]
        else:
            lists = self._english if kind < 0.66 else self._german if kind < 0.7 else None
            parts = [
                pick(lists) if lists else self._foreign_word(random)
                for _ in range(random.choice([1, 1, 2]))
            ]
            parts = [part.capitalize() if random.random() < 0.35 else part for part in parts]
        text = " ".join(parts)[:50].strip()
        text = text.upper() if random.random() < 0.13 else text
        return text if set(text) <= set(LATIN) else self(random)

    def english(self, random: np.random.Generator) -> str:
        """A word of the dictionary, or a few of prose."""
        if random.random() < 0.4:
            return _pick(random, self._english)
        start = random.integers(len(self._prose))
        return " ".join(self._prose[start : start + random.choice([1, 2, 4, 6])])[:50].strip()

    def foreign(self, random: np.random.Generator) -> str:
        """A word or a few of the other languages, or random letters."""
        words = [self._foreign_word(random) for _ in range(random.choice([1, 1, 1, 2, 4]))]
        if random.random() < 0.15:
            letters = random.choice(list(string.ascii_lowercase), random.integers(3, 10))
            words[0] = "".join(letters)
        text = " ".join(x.capitalize() if random.random() < 0.15 else x for x in words)
        return text if set(text) <= set(LATIN) else self.foreign(random)

    def number(self, random: np.random.Generator) -> str:
        """Digits alone."""
        return _filled("#" * int(random.integers(1, 7)), random)

    def code(self, random: np.random.Generator) -> str:
        """What a form's cell may hold: a number, a date, an amount, or letters among digits."""
        return _filled(_pick(random, _CODES), random)

    def _foreign_word(self, random: np.random.Generator) -> str:
        """Of any language alike, or with any of their accented letters."""
        if random.random() < 0.35:
            words = self._foreign[random.integers(len(self._foreign))]
        else:
            words = self._with_letter[random.choice(self._letters, p=self._chances)]
        return _pick(random, words)


def _pick(random: np.random.Generator, items: Sequence[str]) -> str:
    return items[int(random.integers(len(items)))]


def _filled(shape: str, random: np.random.Generator) -> str:
    choices = {"#": string.digits, "A": string.ascii_uppercase, "a": string.ascii_lowercase}
    return "".join(_pick(random, choices.get(char, char)) for char in shape)
