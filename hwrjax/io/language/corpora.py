"""Plain text to estimate a language model from, and the files that only look like it."""

import re
from collections.abc import Callable, Iterator

from hwrjax.core.limits import MAX_TEXT_WORDS
from hwrjax.core.text import SPACE_TOKENS
from hwrjax.errors import HwrjaxError, warn
from hwrjax.grammar.kneser_ney import tokens
from hwrjax.io.images.pixels import SUFFIXES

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
