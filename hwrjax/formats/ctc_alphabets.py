"""Alphabets as other tools save them, and what their tokens mean."""

import ast
import json
import re
import unicodedata
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from hwrjax.errors import HwrjaxError
from hwrjax.formats.text_files import read_pasted
from hwrjax.lexicon.spelling import Speller
from hwrjax.text import SPACE_TOKENS, canonical

_BLANK = re.compile(r"|[<\[](ctc|blk|(ctc[_ -]?)?blank)[>\]]", re.IGNORECASE)
_EPSILON = re.compile(r"<eps(ilon)?>", re.IGNORECASE)
_PADDING = re.compile(r"[<\[]pad[>\]]", re.IGNORECASE)
_SPECIAL = re.compile(r"<\S+>|\[\S{2,}\]|#\d+")
_BLANKS_AT_AN_END = ("<s>", "<b>", "blank", "-", "_", "*", "∅", "ε", "ϵ", "^")
_FAIRSEQ_FIRST = ["<s>", "<pad>", "</s>", "<unk>"]
FIRST_STAND_IN = 0xF0000
"""Where the private-use characters start that stand for tokens of other lengths than one."""
_ALPHABETS = 8
"""So many are remembered, since some programs decode one word at a time."""


class Classes(NamedTuple):
    """One way in which an alphabet may map to a network's classes.

    Attributes:
        tokens: One a class, but for the blank if `blanks` is empty.
        blanks: The tokens that may be the blank.
        assumed: What the user should be told, if this is the way.
    """

    tokens: list[str]
    blanks: list[int]
    assumed: str = ""

    @property
    def size(self) -> int:
        """The number of classes."""
        return len(self.tokens) + (not self.blanks)


def read_alphabet(path: Path, encoding: str | None = None) -> list[str]:
    """Tokens in class order, from JSON, `token number` rows, a token a line, or one line."""
    text = read_pasted(path, encoding)
    if (found := _literal(text)) is not None:
        return _from_json(found, path)
    lines = [line for line in text.split("\n") if line]
    if path.suffix.lower() == ".json" or not lines:
        cause = "is not valid JSON" if lines else "is empty"
        raise HwrjaxError(f"{path}: {cause}. Give one symbol a line, in the order of the classes.")
    if len(lines) == 1:
        # A character that comes again and again separates the others.
        separator = next((char for char in "\t,; " if lines[0].count(char) > 2), None)
        return [_token(cell) for cell in lines[0].split(separator)] if separator else list(lines[0])
    filled = [line for line in lines if line.strip(" \t")]
    # Where the space has a name, a line of spaces is only a stray one.
    named = any(_token(line).lower() in SPACE_TOKENS for line in filled)
    return _from_table(filled, path) or list(map(_token, filled if named else lines))


def tokens_of(alphabet: Sequence[str] | Mapping[str, int], name: str) -> list[str]:
    """Tokens in class order."""
    return _from_json(dict(alphabet), name) if isinstance(alphabet, Mapping) else list(alphabet)


def ways_to_number(tokens: Sequence[str], blank_at_end: bool) -> list[Classes]:
    """The classes that these tokens may stand for, the likeliest way first."""
    return _ways_to_number(tuple(map(str, tokens)), blank_at_end)


def make_speller(tokens: Sequence[str]) -> Speller:
    """From the tokens besides the blank. One that is special or repeated matches no entry."""
    return _speller(tuple(tokens))


@lru_cache(_ALPHABETS)
def _ways_to_number(given: tuple[str, ...], blank_at_end: bool) -> list[Classes]:
    tokens = list(given)
    as_given = _named(tokens, blank_at_end)
    is_named = any(map(names_the_blank, tokens))
    ways = [as_given] if is_named else [Classes(tokens, []), as_given]
    if any(map(_PADDING.fullmatch, tokens)):
        ways.reverse()
        added = [*tokens, "<s>", "</s>"]
        ways.append(_named(added, blank_at_end)._replace(assumed="<s> and </s> follow its symbols"))
    # Kaldi's tables start with the empty label and end with marks, which need not be classes.
    unmarked = [token for token in tokens if not re.fullmatch(r"#\d+", token)]
    ways.append(_named(unmarked or tokens, blank_at_end))
    if any(map(_BLANK.fullmatch, tokens)):
        ways.append(_named([t for t in unmarked if not _EPSILON.fullmatch(t)], blank_at_end))
    elif not is_named and " " not in tokens[:-1]:
        symbols = ["<unused>" if token == " " else token for token in tokens]
        assumed = "the blank comes before its symbols and a space after them, as in PaddleOCR"
        ways.append(Classes(["", *symbols, " "], [0], assumed))
    return ways


@lru_cache(_ALPHABETS)
def _speller(tokens: tuple[str, ...]) -> Speller:
    if len(tokens) > 0x110000 - FIRST_STAND_IN:
        raise HwrjaxError(f"has {len(tokens):,} symbols, beyond the limit of 131,072.")
    texts = ["" if _is_special(token) else token for token in tokens]
    texts = [" " if text.lower() in SPACE_TOKENS else text for text in texts]
    # Ġ alone is a Maltese letter, and ▁ beside a real space is a sign like any other.
    starts = {text[:1] for text in texts if text != "Ġ"}
    marker = next((mark for mark in "▁Ġ" if mark in starts and " " not in starts), None)
    continues = sum(len(text) > 2 and text.startswith("##") for text in texts) > 1
    # Among all of ASCII, a bar is only a bar.
    bar = "|" in texts and not marker and not set(texts) & set(" \\{}")
    if marker or bar:
        texts = [text.replace(marker or "|", " ") for text in texts]
    elif continues:
        texts = [text[2:] if text.startswith("##") else text and f" {text}" for text in texts]

    symbols, longer, seen, given = [], [], {""}, set(texts)
    for index, written in enumerate(texts):
        text = written if _composed(written) in given else _composed(written)
        symbols.append(text if len(text) == 1 and text not in seen else chr(FIRST_STAND_IN + index))
        if len(text) > 1 and text not in seen:
            longer.append((symbols[-1], text))
        seen.add(text)
    return Speller("".join(symbols), tuple(longer), opens=bool(marker) or continues, closes=bar)


def names_the_blank(token: str) -> bool:
    """Whether it can be nothing else."""
    return bool(_BLANK.fullmatch(token) or _EPSILON.fullmatch(token))


def _named(tokens: list[str], blank_at_end: bool) -> Classes:
    """With the blank among the tokens, if any is called as blanks are."""
    for name in (_BLANK, _EPSILON):
        if found := [index for index, token in enumerate(tokens) if name.fullmatch(token)]:
            return Classes(tokens, found[:1])
    ends = [
        end
        for end, token in ((0, tokens[0]), (len(tokens) - 1, tokens[-1]))
        if token in _BLANKS_AT_AN_END
        or (blank_at_end and not (len(token) == 1 and token.isalnum()))
    ]
    return Classes(
        tokens, [i for i, token in enumerate(tokens) if _PADDING.fullmatch(token)] + ends
    )


def _is_special(token: str) -> bool:
    return bool(_SPECIAL.fullmatch(token)) and token.lower() not in SPACE_TOKENS


def _composed(text: str) -> str:
    plain = canonical(text) if len(text) > 1 and " " not in text else text
    return plain if len(plain) == 1 < len(text) else unicodedata.normalize("NFC", text)


def _token(cell: str) -> str:
    return cell.strip(" \t") or " "


def _literal(text: str) -> Any:
    """JSON, or a list as Python prints it."""
    for parse in (json.loads, ast.literal_eval) if re.match(r"\s*[\[({]\s*[\"']", text) else ():
        with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            return parse(text.strip())
    return None


def _from_json(found: Any, path: Path | str) -> list[str]:
    # A tokenizer's file nests the vocabulary, and so does one with a vocabulary for each language.
    while isinstance(found, dict):
        inner = [found[key] for key in ("model", "vocab", "labels", "vocabulary") if key in found]
        inner = [x for x in inner or found.values() if isinstance(x, dict | list)]
        if len(inner) != 1:
            break
        found = inner[0]
    if isinstance(found, list | tuple) and all(isinstance(token, str) for token in found):
        return list(found)
    pairs: list[tuple[Any, Any]] = (
        list(found.items()) if isinstance(found, dict) else [(None, None)]
    )
    if all(isinstance(token, str) and str(number).isdecimal() for number, token in pairs):
        pairs = [(token, number) for number, token in pairs]
    if all(re.fullmatch(r"\d+(\.0)?", str(number)) for _, number in pairs):
        return _in_order([(token, int(float(number))) for token, number in pairs], path)
    raise HwrjaxError(f"{path}: holds no single vocabulary. Map each token to a whole number.")


def _from_table(lines: list[str], path: Path) -> list[str] | None:
    rows = [re.fullmatch(r"(.*?)[ \t,;](-?\d+(?:\.\d+)?(?:e-?\d+)?)\s*", line) for line in lines]
    if len(lines) < 2 or not all(rows):
        return None
    tokens, numbers = zip(*((_token(row[1]), float(row[2])) for row in rows if row), strict=True)
    falling = list(numbers) == sorted(numbers, reverse=True)
    if min(numbers) < 0:
        return list(tokens)  # SentencePiece lists each token's score.
    if falling and numbers[0] > 2 * len(numbers):
        return _FAIRSEQ_FIRST + list(tokens)  # fairseq lists each token's count.
    return _in_order(list(zip(tokens, map(int, numbers), strict=True)), path)


def _in_order(pairs: list[tuple[Any, Any]], path: Path | str) -> list[str]:
    tokens = {number: str(token) for token, number in pairs}
    numbered = sorted(number for _, number in pairs)
    if numbered not in (list(range(len(pairs))), list(range(1, len(pairs) + 1))):
        raise HwrjaxError(f"{path}: its numbers skip or repeat. Number the symbols from 0 up.")
    return [tokens[number] for number in numbered]
