"""Decode text files as Windows, spreadsheets and editors save them."""

import codecs
import re
from collections.abc import Iterator
from contextlib import suppress
from json import detect_encoding
from pathlib import Path

from hwrjax.errors import HwrjaxError, warn

Bytes = bytes | bytearray
BLOCK = 1 << 22
_FENCE = re.compile(r"^[ \t]*(?:```+|~~~+)[ \t]*[\w+-]*[ \t]*$", re.MULTILINE)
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

    Without one, Western text is read as Windows-1252 with a warning.
    """
    return decode_text(read_bytes(path), path, encoding)


def decode_text(data: Bytes, path: Path | str, encoding: str | None = None) -> str:
    """`read_text` of a file's content."""
    try:
        codecs.lookup(encoding or "utf-8")
        text = data.decode(detect_encoding(data))
    except LookupError as error:
        raise HwrjaxError(f"the encoding {encoding!r} is unknown. {_CODE_PAGES}") from error
    except UnicodeDecodeError as error:
        text = _in_code_page(bytes(data), path, encoding, len(data[: error.start + 1].splitlines()))
    if "\0" in text:
        raise HwrjaxError(f"{path}: is not text in a known encoding. Save it as UTF-8.")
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


def _in_code_page(data: bytes, path: Path | str, encoding: str | None, line: int) -> str:
    from charset_normalizer import from_bytes

    if encoding:
        with suppress(UnicodeDecodeError, LookupError):
            return data.decode(encoding)
        raise HwrjaxError(f"{path}: is not {encoding}. {_CODE_PAGES}")
    # Valid UTF-8 hardly arises by chance.
    as_unicode = data.decode("utf-8", "replace")
    if sum(not char.isascii() for char in as_unicode) >= 2 * as_unicode.count("\ufffd"):
        raise HwrjaxError(f"{path}, line {line}: mixes two encodings. Save it as UTF-8.")
    if not (western := from_bytes(data, cp_isolation=["cp1252"]).best()):
        raise HwrjaxError(f"{path}, line {line}: is neither UTF-8 nor Western text. {_CODE_PAGES}")
    warn(
        f"{path}: is not UTF-8, so it was read as Windows-1252, which makes line {line} "
        f"{str(western).splitlines()[line - 1][:60]!r}. If that is wrong, give --encoding."
    )
    return str(western)
