"""Language models from ARPA files and from plain text, and the common words of a language."""

import bz2
import gzip
import lzma
import os
import re
import unicodedata
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice
from json import detect_encoding
from pathlib import Path
from typing import Any

from hwrjax.core.limits import MAX_TEXT_BYTES
from hwrjax.errors import HwrjaxError
from hwrjax.grammar.kneser_ney import estimate
from hwrjax.grammar.ngrams import LanguageModel, make_language_model
from hwrjax.io.language.arpa import arpa_rows, promised_sizes
from hwrjax.io.language.corpora import check_kind, sentences_of
from hwrjax.io.text_files import BLOCK, blocks_of, decode_text
from hwrjax.lexicon.packed import chunks
from hwrjax.lexicon.words import Lexicon, make_lexicon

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
) -> LanguageModel:
    """Load an n-gram model of words or characters, or estimate a trigram model from text.

    Args:
        source: An ARPA file or a plain text, which may be compressed; or the lines of one.
        encoding: The code page of a file that is not Unicode, such as "cp1251".
    """
    if isinstance(source, str | os.PathLike):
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
