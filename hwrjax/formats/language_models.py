"""Language models from ARPA files and from plain text, and the common words of a language."""

import bz2
import gzip
import lzma
import math
import os
import re
import unicodedata
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice
from json import detect_encoding
from pathlib import Path
from typing import Any

from hwrjax.errors import HwrjaxError, warn
from hwrjax.formats.causal_models import load_causal_model, names_a_causal_model
from hwrjax.formats.images import SUFFIXES
from hwrjax.formats.text_files import BLOCK, blocks_of, decode_text
from hwrjax.grammar.llama import CausalModel
from hwrjax.grammar.ngrams import (
    END,
    START,
    UNKNOWN,
    LanguageModel,
    Row,
    check_size,
    estimate,
    make_language_model,
    tokens,
)
from hwrjax.lexicon.entries import Lexicon, make_lexicon
from hwrjax.lexicon.spelling import chunks
from hwrjax.limits import MAX_TEXT_BYTES, MAX_TEXT_WORDS
from hwrjax.text import SPACE_TOKENS

_COMMON_WORDS = 80_000
_SHARED_LISTS = {"no": "nb", "hr": "sh", "sr": "sh", "bs": "sh", "tl": "fil"}
_BYTES_AN_NGRAM = 200
_PACKERS: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh[1-9]1AY": bz2.open,
    b"\xfd7zXZ": lzma.open,
}


def load_language_model(
    source: str | os.PathLike[str] | Iterable[str], *, encoding: str | None = None
) -> LanguageModel | CausalModel:
    """Load a causal model or an n-gram model, or estimate a trigram model from text.

    Args:
        source: A model of the Llama family, as its name on Hugging Face or its folder. Or an ARPA
            file or a plain text, which may be compressed; or the lines of one.
        encoding: The code page of a file that is not Unicode, such as "cp1251".
    """
    if isinstance(source, str | os.PathLike):
        if names_a_causal_model(source):
            return load_causal_model(source)
        name, blocks = str(source), _unpacked(Path(source))
    else:
        name, blocks = "the language model", map(_joined, chunks(source))
    data = bytearray(next(blocks, b""))
    head = data.decode(detect_encoding(data), "replace").replace("\r", "\n")
    if (promised := promised_sizes(head, name)) is None:
        check_kind(head, name)
    most = MAX_TEXT_BYTES + _BYTES_AN_NGRAM * (promised.total() if promised else 0)
    for block in blocks:
        if len(data) + len(block) > most:
            raise HwrjaxError(
                f"{name}: is far longer than its header promises. Build the model again."
                if promised
                else f"{name}: is beyond the limit of {MAX_TEXT_BYTES:,} bytes of plain text. "
                "Give a part of it, or an ARPA file."
            )
        data += block
    text = decode_text(data, name, encoding)
    del data
    if promised is None:
        return make_language_model(estimate(sentences_of(text, name)), name)
    return make_language_model(arpa_rows(text, promised, name), name)


def common_words(language: str) -> Lexicon:
    """The 80,000 commonest words of a language such as "en" or "fr", with their frequencies.

    They come from the `wordfreq` package, which the extra `languages` installs.
    """
    try:
        import wordfreq
    except ImportError as error:
        raise HwrjaxError(
            f"the language {language!r}: needs the wordfreq package. "
            "Install it with: pip install wordfreq"
        ) from error
    code = re.split("[-_]", language.lower())[0]
    known = {name: name for name in wordfreq.available_languages()} | _SHARED_LISTS
    if code not in known:
        raise HwrjaxError(
            f"the language {language!r}: has no word list. Choose from {', '.join(sorted(known))}."
        )
    # wordfreq writes every number in zeros, and folds case, which turns ß into ss and ς into σ.
    counts = wordfreq.get_frequency_dict(known[code])
    words = islice(filter(_is_word, counts), _COMMON_WORDS)
    rows = [(re.sub(r"(?<=\w)σ$", "ς", word), counts[word]) for word in words]
    if code == "de":
        rows += [("ß".join(word.rsplit("ss", 1)), n) for word, n in rows if "ss" in word]
    return replace(make_lexicon(rows, f"the language {code!r}"), is_language=True)


def _is_word(text: str) -> bool:
    """The vowel signs of Indian scripts are marks, and Persian has joiners within its words."""
    letters = text.replace("'", "")
    return letters.isalpha() or (
        letters[:1].isalpha()
        and not letters.isascii()
        and all(unicodedata.category(char)[0] in "LM" or char in "\u200c\u200d" for char in letters)
    )


def _unpacked(path: Path) -> Iterator[bytes]:
    blocks = blocks_of(path)
    head = next(blocks, b"")
    unpack = next((one for mark, one in _PACKERS.items() if re.match(mark, head)), None)
    if unpack is None:
        yield from chain([head], blocks)
        return
    try:
        with unpack(path) as file:
            yield from iter(lambda: file.read(BLOCK), b"")
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise HwrjaxError(f"{path}: is damaged. Copy it again.") from error


def _joined(lines: list[str]) -> bytes:
    return "".join(line.removesuffix("\n") + "\n" for line in lines).encode(errors="replace")


# ARPA files, read as leniently as KenLM reads them.


_OPENING = re.compile(r"^[ \t]*\\(data\\|1-grams:)[ \t]*$", re.MULTILINE)
_SIZE = re.compile(r"^[ \t]*ngram[ \t]+(\d{1,9})[ \t]*=[ \t]*(\d{1,30})[ \t]*$", re.MULTILINE)
_LINE = re.compile(r"[^ \t\n][^\n]*")
_MARKERS = {case(one): one for one in (START, END, UNKNOWN) for case in (str.upper, str.title)}


def promised_sizes(text: str, name: str) -> Counter[int] | None:
    """How many n-grams of each order the header announces, or None if this is no ARPA file."""
    if not (opening := _OPENING.search(text)):
        return None
    header = text[opening.start() : text.find("\\1-grams:", opening.start())]
    sizes = +Counter({int(order): int(size) for order, size in _SIZE.findall(header)})
    check_size(sizes.total(), max(sizes, default=1), name)
    return sizes


def arpa_rows(text: str, promised: Counter[int], name: str) -> Iterator[Row]:
    """The n-grams. Only spaces and tabs part their fields, as a word may hold a no-break space."""
    found: Counter[int] = Counter()
    order, opening = 0, _OPENING.search(text)
    for match in _LINE.finditer(text, opening.start() if opening else 0):
        line = match[0].rstrip(" \t")
        if line == "\\end\\":
            break
        if line[0] == "\\" and line == f"\\{order + 1}-grams:":
            order += 1
        elif order:
            found[order] += 1
            if not (row := _row(line, order)):
                number = text.count("\n", 0, match.start()) + 1
                raise HwrjaxError(
                    f"{name}, line {number}: {line[:40]!r} is not a log probability, {order} words "
                    "and perhaps a back-off weight. Build the model again."
                )
            yield row
    if not found or found != promised:
        raise HwrjaxError(
            f"{name}: promises {promised.total():,} n-grams and holds {found.total():,}. "
            "Copy it again, or mend its header."
        )


def _row(line: str, order: int) -> Row | None:
    fields = [_MARKERS.get(field, field) for field in line.replace("\t", " ").split(" ") if field]
    try:
        log_prob, backoff = map(float, [fields[0], *(fields[order + 1 :] or ["0"])])
    except ValueError:
        return None
    valid = len(fields) > order and log_prob <= 0 and backoff < math.inf
    return (tuple(fields[1 : order + 1]), log_prob, backoff) if valid else None


# Plain text to estimate a language model from, and the files that only look like it.


_SAVE_THE_TEXT = "Save its text alone, one sentence or line to a line."
_NO_SENTENCES = {
    r"mmap lm|.{0,8}Trie Language Model|.{0,8}Darpa Trigram": (
        "is in a binary format of KenLM or Sphinx. Give the ARPA file instead."
    ),
    r"version https://git-lfs|/annex/objects/": (
        "is only a pointer to a large file. Fetch that, with git lfs pull or git annex get."
    ),
    r"""\s*(\[\s*)?\{\s*["']|\s*\[\s*("[^"\n]*"\s*[,\]]|\[\s*["\[])""": (
        f"is JSON. {_SAVE_THE_TEXT}"
    ),
    r"(?i)\s*<(\?xml|!doctype|!--|(\w+:)?(html|pcgts|alto|tei)\b|[\w:]+\s+xmlns)": (
        f"is XML or HTML. {_SAVE_THE_TEXT}"
    ),
    r"%PDF-|\{\\rtf|PK\x03\x04": f"is a document or a zip archive. {_SAVE_THE_TEXT}",
    r"(?s).{257}ustar|\(\ufffd/\ufffd": "is a tar or zstd archive. Unpack it.",
}
_IMAGE = re.compile(rf"\w({'|'.join(map(re.escape, SUFFIXES))})\b", re.IGNORECASE)
_COUNTED = re.compile(r"\S+[\t ,;]\d+\s*")
_ARPA_ROW = re.compile(r"-\d+\.\d+\s+\S.*")
_MARKER = re.compile(r"</?s>|<unk>", re.IGNORECASE)
_IN_WORDS = bytes(ord("a" if code > 127 or chr(code).isalnum() else " ") for code in range(256))


def check_kind(head: str, name: str) -> None:
    """Refuse a file that starts so, if its markup or its names would be taken for words."""
    for opening, cause in _NO_SENTENCES.items():
        if re.match(opening, head):
            raise HwrjaxError(f"{name}: {cause}")
    if re.search(r"\.arpa(\.\w+)?$", name, re.IGNORECASE) or _most(_ARPA_ROW.fullmatch, head):
        raise HwrjaxError(
            f"{name}: holds no ARPA data, which starts with the line \\data\\. Fetch it again or, "
            "if it is plain text, name it .txt."
        )
    if _most(_IMAGE.search, head):
        raise HwrjaxError(f"{name}: is a table that names images. {_SAVE_THE_TEXT}")


def sentences_of(text: str, name: str) -> Iterator[list[str]]:
    """The words of each line."""
    # This counts in a moment what `tokens` would take many seconds to.
    words = (b" " + text.encode(errors="replace").translate(_IN_WORDS)).count(b" a")
    if words > MAX_TEXT_WORDS:
        raise HwrjaxError(
            f"{name}: is beyond the limit of {MAX_TEXT_WORDS:,} words of plain text. Give a part "
            "of it, or an ARPA file."
        )
    text = _MARKER.sub(" ", text) if words else ""
    if not re.search(r"[^\W_]", text):
        raise HwrjaxError(f"{name}: has no words. Give an ARPA file, or a plain text.")
    if _most(_COUNTED.fullmatch, text):
        warn(f"{name}: was read as sentences. If it is a list with counts, give it as --lexicon.")
    sample = text[:10_000].split()[:-1]
    if space := next((token for token in SPACE_TOKENS if token in sample), None):
        # PyLaia's texts have a space after every character.
        spelled_out = sum(len(token) == 1 for token in sample) > len(sample) / 2
        text = (text.replace(" ", "") if spelled_out else text).replace(space, " ")
    return (tokens(line[0]) for line in re.finditer(r"\S.*", text))


def _most(test: Callable[[str], object], text: str) -> bool:
    """Whether it holds for most of the first lines."""
    lines = [line[:1000] for line in text[:100_000].split("\n") if line.strip()][:200]
    return 2 * sum(bool(test(line)) for line in lines) > len(lines)
