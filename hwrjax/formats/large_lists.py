"""A word list of millions of entries is measured before it is parsed, and parsed only once."""

import hashlib
import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from itertools import chain
from json import detect_encoding
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from hwrjax.errors import HwrjaxError, HwrjaxWarning, warn
from hwrjax.formats.tabular import WORKBOOKS
from hwrjax.formats.text_files import blocks_of
from hwrjax.lexicon.entries import Lexicon
from hwrjax.limits import MAX_ENTRIES, MAX_ENTRY_LENGTH, MAX_LIST_BYTES
from hwrjax.storage.cache import Cached, built_once, cache_path

_FEWEST_BYTES = 8 * 2**20
_FIRST_ROWS, _MOST_HEADINGS = 100, 20


def parsed_once(path: Path, parse: Callable[[Path], Lexicon], *options: object) -> Lexicon:
    """`parse(path)`, with its warnings each time. The key is its name, content and `options`."""
    # A Hunspell dictionary depends on a second file.
    if not path.is_file() or path.stat().st_size < _FEWEST_BYTES or path.suffix.lower() == ".dic":
        return parse(path)
    if path.stat().st_size > MAX_LIST_BYTES:
        raise HwrjaxError(f"{path}: is beyond the limit of {MAX_LIST_BYTES:,} bytes. Split it.")

    def make() -> Cached:
        if path.suffix.lower() not in WORKBOOKS:
            _check_rows(path, _headings(path, parse))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", HwrjaxWarning)
            lexicon = parse(path)
        text = np.frombuffer("\n".join(lexicon.entries).encode(errors="surrogatepass"), np.uint8)
        messages = [str(one.message) for one in caught if one.category is HwrjaxWarning]
        header = {"warnings": messages, "variants": lexicon.variants}
        return {"text": text, "log_priors": lexicon.log_priors}, header

    digest = hashlib.sha256()
    for block in blocks_of(path):
        digest.update(block)
    key = cache_path("lists", digest.digest(), ascii((str(path), options)).encode())
    arrays, header = built_once(key, make)
    for message in header["warnings"]:
        warn(message)
    entries = tuple(str(arrays["text"].data, "utf-8", "surrogatepass").split("\n"))
    variants = tuple(map(tuple, header["variants"]))
    return Lexicon(entries, np.array(arrays["log_priors"]), str(path), variants=variants)


def _headings(path: Path, parse: Callable[[Path], Lexicon]) -> int:
    """How many of the first rows give no entry, as far as those tell by themselves."""
    rows = next(blocks_of(path)).splitlines()[:_FIRST_ROWS]
    with TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        (start := Path(folder, path.name)).write_bytes(b"\n".join(rows) + b"\n")
        with suppress(HwrjaxError):
            if (headings := len(set(filter(None, rows))) - len(parse(start))) >= 0:
                return min(headings, _MOST_HEADINGS)
    return _MOST_HEADINGS


def _check_rows(path: Path, headings: int) -> None:
    """Parsing would take a minute and gigabytes to come upon the same limits."""
    head = next(blocks_of(path))
    is_json = re.match(r'\s*\[\s*["\d]', head.decode(detect_encoding(head), "replace"))
    end, ends = b"," if is_json else b"\n" if b"\n" in head else b"\r", 0
    for block in blocks_of(path):
        if end not in block and len(block) == len(head):
            raise HwrjaxError(
                f"{path}: has a line far beyond the limit of {MAX_ENTRY_LENGTH} characters in an "
                "entry. Give one entry a line."
            )
        ends += block.count(end)
    most = MAX_ENTRIES + headings
    if ends < most:
        return
    # Rows that are blank or repeated do not count.
    hashes, rest, room = [np.zeros(0, np.int64)], b"", most
    for block in chain(blocks_of(path), [end]):
        *rows, rest = (rest + block).split(end)
        hashes.append(np.fromiter(map(hash, filter(None, rows)), np.int64))
        if (room := room - len(hashes[-1])) < 0 or block is end:
            ordered = np.sort(np.concatenate(hashes))
            hashes = [ordered[np.r_[True, ordered[1:] != ordered[:-1]]]]
            if len(hashes[0]) > most:
                break
            room = max(most - len(hashes[0]), most // 10)
    if len(hashes[0]) > most:
        raise HwrjaxError(f"{path}: beyond the limit of {MAX_ENTRIES:,} entries. Split it.")
