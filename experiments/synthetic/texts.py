"""Random text to write: prose, words of Europe's languages, numbers and signs."""

import string
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
from wordfreq import top_n_list

from experiments.alphabets import LATIN
from hwrjax.text import canonical

_LANGUAGES = "ca cs da es fi hu is it lt lv nb nl pl pt ro sh sk sl sv tr".split()  # noqa: SIM905
"""English and German are left out, as the lists that the model is tested on hold their words."""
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
        foreign = {word for code in _LANGUAGES for word in top_n_list(code, 6000)}
        self._with_letter: dict[str, list[str]] = {}
        for word in sorted(filter(known.issuperset, foreign)):
            for letter in sorted(set(word) - set(string.printable)):
                self._with_letter.setdefault(letter, []).append(word)
        self._letters = sorted(self._with_letter)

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
        if kind < 0.58:
            start = random.integers(len(self._prose))
            parts = self._prose[start : start + random.choice([1, 2, 4, 6])]
        else:
            lists = self._english if kind < 0.72 else self._german if kind < 0.8 else None
            parts = [
                pick(lists or self._with_letter[pick(self._letters)])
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

    def code(self, random: np.random.Generator) -> str:
        """What a form's cell may hold: a number, a date, an amount, or letters among digits."""
        return _filled(_pick(random, _CODES), random)


def _pick(random: np.random.Generator, items: Sequence[str]) -> str:
    return items[int(random.integers(len(items)))]


def _filled(shape: str, random: np.random.Generator) -> str:
    choices = {"#": string.digits, "A": string.ascii_uppercase, "a": string.ascii_lowercase}
    return "".join(_pick(random, choices.get(char, char)) for char in shape)
