"""Unicode: when two texts are the same, which letters resemble which, and which way they run."""

import re
import unicodedata
from collections.abc import Callable

SPACE_TOKENS = ("<space>", "<sp>", "<spc>", "[space]", "{space}")
"""What alphabets and tables of tokens call the space."""
GAPS = ((r"[\d.,:/()+-]", r"[\d.,:/()+-]"), (r"\d", r"[^\W\d_]"), (r"[^\W\d_]", r"\d"))
"""What stands before and after each kind of gap that people leave in a number or a code."""
_DIRECTION_MARKS = re.compile("[\u061c\u200e\u200f\u202a-\u202e\u2066-\u2069]")
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_LOOKALIKES = str.maketrans(
    dict.fromkeys("‘’ʼ´`", "'")
    | dict.fromkeys("‐‑‒–—−", "-")
    | dict.fromkeys("“”„", '"')
    | dict.fromkeys("\u00ad\u200b\ufeff", "")
)
_UNDECOMPOSABLE = {
    "ß": "ss", "œ": "oe", "æ": "ae", "ø": "o", "ł": "l", "đ": "d", "ð": "d", "þ": "th", "ı": "i",
}  # fmt: skip


def tidy(text: str) -> str:
    """Compose accents and drop stray spaces and direction marks. So an entry is shown."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", _DIRECTION_MARKS.sub("", text))
    return " ".join(text.split())


def canonical(text: str) -> str:
    """Also unify apostrophes and dashes, which no hand tells apart. This is how texts compare."""
    return tidy(text.translate(_LOOKALIKES))


def xml_safe(text: str) -> str:
    """With a replacement mark for each character that XML cannot hold."""
    return _NOT_XML.sub("\ufffd", text)


def lookalikes_of(char: str) -> list[str]:
    """The characters that `canonical` turns into this one."""
    return [chr(point) for point, plain in _LOOKALIKES.items() if plain == char]


def base_letters(char: str) -> str:
    """A character without its accents, with a ligature spelled out."""
    if char.lower() in _UNDECOMPOSABLE:
        letters = _UNDECOMPOSABLE[char.lower()]
        return letters.upper() if char.isupper() else letters
    parts = unicodedata.normalize("NFKD", char)
    return "".join(part for part in parts if not unicodedata.combining(part))


def other_case(char: str) -> str:
    """The same letter in the other case, or the character itself if it has none."""
    return char.swapcase() if len(char.swapcase()) == 1 else char


def alphabet_of(texts: list[str]) -> str:
    """Every character of the texts, in order of code point."""
    return "".join(sorted(set("".join(texts))))


# Right-to-left scripts. Texts are kept in logical order, and frames run from left to right.


_RIGHT_TO_LEFT = re.compile(
    "[\u0590-\u08ff\ufb1d-\ufdff\ufe70-\ufefc\U00010800-\U00010fff\U0001e800-\U0001efff]"
)
_PLACED_BY_THE_ALGORITHM = {"L", "R", "AL", "EN", "ES", "ET", "AN", "CS", "NSM", "WS", "ON"}


def has_right_to_left(text: str) -> bool:
    """Whether any of it is in such a script."""
    return not text.isascii() and bool(_RIGHT_TO_LEFT.search(text))


def visual_order(text: str) -> str:
    """The characters as they stand on paper from left to right, by Unicode's algorithm."""
    return _display(text) if has_right_to_left(text) else text


def logical_order(shown: str, fits: Callable[[str], object] = bool) -> str:
    """A text of which this is the visual order. Mixed scripts have several: one that `fits`."""
    if not has_right_to_left(shown):
        return shown
    guesses = [_display(shown[::-1], 1)[::-1], _display(shown, 1), _display(shown, 0)]
    orders = list(dict.fromkeys(text for text in guesses if _display(text) == shown)) or guesses[:1]
    return next(filter(fits, orders[1:] and orders), orders[0])


def visual_characters(text: str, level: int | None = None) -> list[tuple[int, str]]:
    """From left to right, each character's index in the text, and its shape: brackets mirror."""
    if not has_right_to_left(text):
        return list(enumerate(text))
    from bidi import algorithm

    level = algorithm.get_base_level(text) if level is None else level
    storage = algorithm.get_empty_storage() | {"base_level": level, "base_dir": "LR"[level]}
    algorithm.get_embedding_levels(text, storage)
    for index, char in enumerate(storage["chars"]):
        char["index"] = index
        # The algorithm would drop a joiner, which Persian spells with. It follows its letter.
        if char["type"] not in _PLACED_BY_THE_ALGORITHM:
            char["type"] = char["orig"] = "NSM"
    algorithm.explicit_embed_and_overrides(storage, False)
    algorithm.resolve_weak_types(storage, False)
    algorithm.resolve_neutral_types(storage, False)
    algorithm.resolve_implicit_levels(storage, False)
    algorithm.reorder_resolved_levels(storage, False)
    algorithm.apply_mirroring(storage, False)
    return [(char["index"], char["ch"]) for char in storage["chars"]]


def _display(text: str, level: int | None = None) -> str:
    # Most entries of a list are plain words, and the algorithm is slow.
    if level != 0 and {unicodedata.bidirectional(char) for char in text} <= {"R", "AL", "WS"}:
        return text[::-1]
    return "".join(char for _, char in visual_characters(text, level))
