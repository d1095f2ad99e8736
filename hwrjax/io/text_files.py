"""Decode text files as Windows, spreadsheets and editors save them."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path

from hwrjax.errors import HwrjaxError, warn

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
Bytes = bytes | bytearray
BLOCK = 1 << 22
_FENCE = re.compile(r"^[ \t]*(?:```+|~~~+)[ \t]*[\w+-]*[ \t]*$", re.MULTILINE)
_NOT_WESTERN = re.compile(
    r"""
      [^\x00-\x7f’”»…\xa0]{3}         # Another script takes the upper half for every letter.
    | [a-z][À-ÖØ-ÞŒ]                  # A capital within a word.
    | [A-Za-z][¡-¬®-³µ¶¸-¿×÷„“”‚†‡‰‹›•…™€]+[a-zß-ÿ]
    | [£¥¦¨¬¯±³¶¸¹¼-¾ƒˆ˜†‡ŠšŽžŸ][A-Za-zÀ-ÿ] | [A-Za-z][£¥¦¨¬¯±³¶¸¹¼-¿ƒˆ˜†‡šžŸ]
    | ø.*[áíì] | [áíì].*ø | õ(?!e) | [ìò][a-z] | ^[ÈÌÒØ][aeiouáí]   # Czech and Hungarian.
    """,
    re.VERBOSE,
)
_CODE_PAGES = (
    "Save it as UTF-8, or name its code page with --encoding, such as cp1250 (Central European), "
    "cp1251 (Cyrillic), cp1252 (Western), cp1254 (Turkish), cp1256 (Arabic) or gbk (Chinese)."
)


def read_bytes(path: Path) -> bytes:
    """A whole file, or an error that says why not."""
    try:
        return path.read_bytes()
    except OSError as error:
        raise unreadable(path, error) from error


def blocks_of(path: Path) -> Iterator[bytes]:
    """The same a `BLOCK` at a time."""
    try:
        with path.open("rb") as file:
            yield from iter(lambda: file.read(BLOCK), b"")
    except OSError as error:
        raise unreadable(path, error) from error


def unreadable(path: Path | str, error: OSError) -> HwrjaxError:
    """The error for a file that the system will not open."""
    return HwrjaxError(f"{path}: cannot be opened ({error.strerror}). Check the path.")


def read_text(path: Path, encoding: str | None = None) -> str:
    """The text with `\\n` line ends. `encoding` is the code page of a file that is not Unicode.

    Without one, Western text is read as Windows-1252 with a warning, and any other is refused.
    """
    return decode_text(read_bytes(path), path, encoding)


def unicode_of(data: Bytes) -> str:
    """The encoding of a text that starts so, if it is Unicode."""
    return next((name for mark, name in _MARKS if data.startswith(mark)), _unmarked(data))


def decode_text(data: Bytes, path: Path | str, encoding: str | None = None) -> str:
    """`read_text` of a file's content."""
    unicode = unicode_of(data)
    not_text = HwrjaxError(f"{path}: is not text in a known encoding. Save it as UTF-8.")
    _check_encoding(encoding)
    try:
        text = data.decode(unicode)
    except UnicodeDecodeError as error:
        if unicode != "utf-8" or (b"\0" in data and not encoding):
            raise not_text from error
        text = _decode(path, data, encoding) if encoding else _western(path, data, error.start)
    if "\0" in text:
        raise not_text
    # Files that were joined keep their marks.
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\n\ufeff", "\n")
    return text.rstrip("\x1a")


def read_pasted(path: Path, encoding: str | None = None) -> str:
    """`read_text` for a list or a table, which may have been pasted with a code fence around it."""
    text = read_text(path, encoding)
    if "```" not in text and "~~~" not in text:
        return text
    parts = _FENCE.split(text)
    if len(parts) > 1 and any(outside.strip() for outside in parts[::2]):
        if not any(inside.strip() for inside in parts[1::2]):
            return "".join(parts)
        warn(f"{path}: read only what is inside its code fence. Remove the fence to read it all.")
    # The lines keep their numbers.
    kept = [part if index % 2 else "\n" * part.count("\n") for index, part in enumerate(parts)]
    return "".join(kept) if len(parts) > 1 else text


def _check_encoding(encoding: str | None) -> None:
    """Refuse a name that Python does not know."""
    try:
        "".encode(encoding or "utf-8")
    except LookupError as error:
        raise HwrjaxError(f"the encoding {encoding!r} is unknown. {_CODE_PAGES}") from error


def _unmarked(data: Bytes) -> str:
    even, odd = data[:4000:2].count(0), data[1:4000:2].count(0)
    if max(even, odd) > 4 * min(even, odd) and max(even, odd) > len(data[:4000]) / 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def _decode(path: Path | str, data: Bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        number = len(data[: error.start + 1].splitlines())
        raise HwrjaxError(f"{path}, line {number}: is not {encoding}. {_CODE_PAGES}") from error


def _western(path: Path | str, data: Bytes, position: int) -> str:
    number = len(data[: position + 1].splitlines())
    if not data.decode("utf-8", "ignore").isascii():
        text, usual = data.decode("utf-8", "replace"), data.decode("utf-8", "ignore")
        # Valid UTF-8 hardly arises by chance, so this is not simply another encoding.
        if sum(not char.isascii() for char in usual) >= text.count("\ufffd"):
            raise HwrjaxError(f"{path}, line {number}: mixes two encodings. Save it as UTF-8.")
    text = data.decode("cp1252", "replace")
    words = [word for word in text[:1_000_000].split() if not word.isascii()]
    icelandic = "ð" in text and "á" in text
    odd = [w for w in words if _NOT_WESTERN.search(w) or (not icelandic and set(w) & set("ðýþÝÞ"))]
    if "\ufffd" in text or len(odd) > len(words) / 10:
        raise HwrjaxError(
            f"{path}, line {number}: is not UTF-8, and makes no sense in Windows-1252 "
            f"({(odd or words or ['?'])[0][:30]!r}). {_CODE_PAGES}"
        )
    line = data.splitlines()[number - 1].decode("cp1252")[:60]
    warn(
        f"{path}: is not UTF-8, so it was read as Windows-1252, which makes line {number} "
        f"{line!r}. If that is wrong, name its code page with --encoding."
    )
    return text
