"""A word list of millions of entries is parsed once, and then comes from the cache."""

import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

from hwrjax.errors import HwrjaxWarning, warn
from hwrjax.io.cache import Cached, built_once, cache_path
from hwrjax.io.text_files import read_bytes
from hwrjax.lexicon.words import Lexicon

_FEWEST_BYTES = 8 * 2**20


def parsed_once(path: Path, parse: Callable[[], Lexicon], *options: object) -> Lexicon:
    """`parse()`, with its warnings each time. The key is the file's name, content and `options`."""
    # A Hunspell dictionary depends on a second file.
    if not path.is_file() or path.stat().st_size < _FEWEST_BYTES or path.suffix.lower() == ".dic":
        return parse()

    def make() -> Cached:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", HwrjaxWarning)
            lexicon = parse()
        text = np.frombuffer("\n".join(lexicon.entries).encode(errors="surrogatepass"), np.uint8)
        messages = [str(one.message) for one in caught if one.category is HwrjaxWarning]
        return {"text": text, "log_priors": lexicon.log_priors}, {"warnings": messages}

    key = cache_path("lists", read_bytes(path), ascii((str(path), options)).encode())
    arrays, header = built_once(key, make)
    for message in header["warnings"]:
        warn(message)
    entries = tuple(str(arrays["text"].data, "utf-8", "surrogatepass").split("\n"))
    return Lexicon(entries, np.array(arrays["log_priors"]), str(path))
