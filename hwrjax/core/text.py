"""Unicode: when two texts are the same, and which letters resemble which."""

import re
import unicodedata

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
