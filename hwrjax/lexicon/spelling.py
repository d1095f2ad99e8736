"""Spell entries in a model's alphabet, in the order in which its frames meet the characters."""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import NamedTuple, Self, TypeVar

import numpy as np
from jaxtyping import Bool, Int

from hwrjax.ops.shapes import bucket
from hwrjax.text import (
    base_letters,
    canonical,
    has_right_to_left,
    lookalikes_of,
    other_case,
    visual_characters,
    visual_order,
)

IN_CAPITALS = {"ß": "SS", "ẞ": "SS"}
"""The letters that become two in block capitals."""
_MISSING = "\0"
_TURKISH = re.compile("[İıĞğ]")
_TURKISH_I = {"I": "ı", "i": "İ"}
_SPELLINGS_IN_ALL, _FEWEST_EACH, _MOST_EACH = 400_000, 8, 256


@dataclass(frozen=True)
class Speller:
    """How a network writes text. A plain alphabet stands for one with the defaults.

    Attributes:
        alphabet: One symbol a class.
        tokens: The symbols that stand for several characters, each with those.
        opens: Whether it may write a space before the first word.
        closes: Whether it may write one after the last.
        visual: Whether it writes right-to-left text as it stands on paper, from the left.
    """

    alphabet: str
    tokens: tuple[tuple[str, str], ...] = ()
    opens: bool = False
    closes: bool = False
    visual: bool = True

    @cached_property
    def texts(self) -> dict[str, str]:
        """What each symbol stands for."""
        return {symbol: symbol for symbol in self.alphabet} | dict(self.tokens)

    @cached_property
    def letters(self) -> str:
        """The characters that it can write."""
        return "".join(dict.fromkeys("".join(self.texts.values())))


def speller_of(alphabet: str | Speller) -> Speller:
    """Either as a `Speller`."""
    return Speller(alphabet) if isinstance(alphabet, str) else alphabet


def spell_entries(entries: Sequence[str], alphabet: str | Speller) -> Iterator[tuple[int, str]]:
    """Each entry's index with each of its spellings. One that has none is left out."""
    speller = speller_of(alphabet)
    spelled = _in_letters(entries, speller)
    befores, afters = ["", " "][: 1 + speller.opens], ["", " "][: 1 + speller.closes]
    if speller.opens or speller.closes:
        spelled = ((i, a + text + b) for i, text in spelled for a in befores for b in afters)
    return _in_tokens(spelled, speller, spelling_limit(len(entries))) if speller.tokens else spelled


def spelling_limit(entries: int) -> int:
    """How many ways to divide an entry into tokens are kept. Their number grows exponentially."""
    return min(max(_SPELLINGS_IN_ALL // entries, _FEWEST_EACH), _MOST_EACH)


def stand_in(char: str, alphabet: str) -> str:
    """The nearest that the alphabet has: the other case, then accents apart, then no accent."""
    plain = " " if char.isspace() else canonical(char)
    for form in (plain, *lookalikes_of(plain), *_apart(char, alphabet), base_letters(char)):
        for cased in (form, "".join(map(other_case, form))):
            if all(letter in alphabet for letter in cased):
                return cased
    # A model that never saw a space, a joiner or Arabic's lengthening still reads around one.
    return "" if plain in " \u0640" or unicodedata.category(char) == "Cf" else _MISSING


def ways_to_write(char: str, alphabet: str) -> list[str]:
    """The character itself or its stand-in, if it has one, and what it becomes in capitals."""
    ways = [char if char in alphabet else stand_in(char, alphabet)]
    ways += [IN_CAPITALS[char]] if char in IN_CAPITALS and "S" in alphabet else []
    return [way for way in ways if way != _MISSING]


def match_characters(entry: str, spelling: str, alphabet: str | Speller) -> list[range]:
    """For each character of an entry, the positions in one of its spellings that stand for it."""
    if entry == spelling and not has_right_to_left(entry):
        return [range(place, place + 1) for place in range(len(entry))]
    speller = speller_of(alphabet)
    texts = [speller.texts[symbol] if speller.tokens else symbol for symbol in spelling]
    letters = speller.letters if speller.tokens else speller.alphabet
    owners = [place for place, text in enumerate(texts) for _ in base_letters_of(text)]
    places = [range(0)] * len(entry)
    begin = int(speller.opens and texts[0].startswith(" "))
    for index, char in visual_characters(entry) if speller.visual else enumerate(entry):
        end = begin + len(base_letters_of(char if char in letters else stand_in(char, letters)))
        if own := owners[begin:end]:
            places[index] = range(own[0], own[-1] + 1)
        begin = end
    return places


def base_letters_of(text: str) -> str:
    """`base_letters` of each character, keeping a lone accent in its place."""
    return "".join(base_letters(char) or char for char in text)


def _in_letters(entries: Sequence[str], speller: Speller) -> Iterator[tuple[int, str]]:
    letters, known = speller.letters, set(speller.letters)
    for forms in chunks(_forms(entries, letters)):
        joined = "\n".join([form for _, form in forms])
        changes = {ord(char): stand_in(char, letters) for char in set(joined) - known - {"\n"}}
        spellings = (joined.translate(changes) if changes else joined).split("\n")
        if speller.visual and has_right_to_left(joined):
            # The alphabet may lack a bracket's mirror image.
            spellings = [one if set(one) <= known else "" for one in map(visual_order, spellings)]
        for (index, _), spelling in zip(forms, spellings, strict=False):
            if spelling and _MISSING not in spelling:
                yield index, spelling


def _forms(entries: Sequence[str], letters: str) -> Iterator[tuple[int, str]]:
    """Each entry as it stands, and then the other ways in which people would write it."""
    forms = list(entries)
    others = {
        i: _out_of_capitals(entry, letters) for i, entry in enumerate(forms) if entry.isupper()
    }
    if ("ı" in letters or "İ" in letters) and any(map(_TURKISH.search, entries)):
        # Turkish pairs I with ı and İ with i. A list may hold foreign names too.
        lacking = {ord(a): b for a, b in _TURKISH_I.items() if a not in letters and b in letters}
        listed = set(entries)
        for index, entry in enumerate(entries):
            if not (lacking or index in others):
                continue
            own = entry.translate(lacking)
            titles = _out_of_capitals(own.replace("I", "ı"), letters) if index in others else []
            if _TURKISH.search(entry) or ("I" in entry and entry.replace("I", "İ") in listed):
                forms[index], others[index] = own, titles
            else:
                others[index] = [*others.get(index, []), own, *titles]
    yield from enumerate(forms)
    yield from ((index, form) for index, own in others.items() for form in own)


def _out_of_capitals(entry: str, alphabet: str) -> list[str]:
    """How people would write an entry that the list holds in capitals, where ß has become SS."""
    title = entry.title().replace("i\u0307", "i")
    forms = {title}
    if "ß" in alphabet:
        forms |= {title.replace("ss", "ß"), "ß".join(title.rsplit("ss", 1))}
    return sorted(forms - {entry})


def _apart(char: str, alphabet: str) -> list[str]:
    """A letter with some or all of its accents as characters of their own."""
    base, *marks = list(unicodedata.normalize("NFD", char))
    one_joined = [
        unicodedata.normalize("NFC", base + mark) + "".join(marks[:place] + marks[place + 1 :])
        for place, mark in enumerate(marks)
        if unicodedata.combining(mark)
    ]
    kept = [mark for mark in marks if mark in alphabet or not unicodedata.combining(mark)]
    return [*one_joined, base + "".join(kept)] if kept else []


def _in_tokens(
    spelled: Iterator[tuple[int, str]], speller: Speller, limit: int
) -> Iterator[tuple[int, str]]:
    """For each entry, the divisions into the fewest tokens, and those into single letters."""
    symbols = {text: symbol for symbol, text in speller.texts.items()}
    longest = max(map(len, symbols))
    by_entry: dict[int, list[str]] = {}
    for index, text in spelled:
        ways = {len(text): [""]}
        for begin in reversed(range(len(text))):
            ends = range(begin + 1, min(begin + longest, len(text)) + 1)
            firsts = [(symbols.get(text[begin:end]), ways[end]) for end in ends]
            longer = [first + rest for first, rests in firsts if first for rest in rests]
            ways[begin] = sorted(longer, key=len)[:limit]
        by_entry[index] = sorted(by_entry.get(index, []) + ways[0], key=len)[:limit]
        if all(char in symbols for char in text):
            yield index, text
    yield from ((index, spelling) for index, own in by_entry.items() for spelling in own)


# Many spellings in one array, where ten million strings would not fit in memory.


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
