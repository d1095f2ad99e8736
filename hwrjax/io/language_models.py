"""Language models from ARPA files and from plain text, and the common words of a language."""

import gzip
import math
import os
import re
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path

from hwrjax.errors import HwrjaxError, warn
from hwrjax.grammar.kneser_ney import estimate, tokens
from hwrjax.grammar.ngrams import MAX_NGRAMS, LanguageModel, Row, make_language_model
from hwrjax.io.text_files import read_text, unreadable
from hwrjax.lexicon.words import Lexicon, make_lexicon

_COMMON_WORDS = 80_000
_MAX_TOKENS = MAX_NGRAMS // 4
_LONGEST_LINE = 1 << 24
_PREAMBLE = 100
"""Lines of comment that may come before an ARPA file's data."""


def load_language_model(
    source: str | os.PathLike[str] | Iterable[str], *, encoding: str | None = None
) -> LanguageModel:
    """Load a word n-gram model, or estimate a trigram model from text.

    Args:
        source: An ARPA file or a plain text, either of which may be gzipped; or the lines of one.
        encoding: The code page of a file that is not Unicode, such as "cp1251".
    """
    is_file = isinstance(source, str | os.PathLike)
    name = str(source) if is_file else "the language model"
    lines = _lines(Path(name), encoding) if is_file else iter(source)  # type: ignore[arg-type]
    head = [line.strip() for line in islice(lines, _PREAMBLE)]
    if "\\data\\" in head or "\\1-grams:" in head:
        return make_language_model(_arpa_rows(chain(head, lines), name), name)
    return make_language_model(estimate(_sentences(chain(head, lines), name)), name)


def common_words(language: str) -> Lexicon:
    """The 80,000 commonest words of a language such as "en" or "fr", with their frequencies.

    They come from the `wordfreq` package, which the extra `hwrjax[languages]` installs.
    """
    try:
        import wordfreq
    except ImportError as error:
        raise HwrjaxError(
            f"the language {language!r}: needs the wordfreq package. "
            "Install it with: pip install 'hwrjax[languages]'"
        ) from error
    known, code = wordfreq.available_languages(), re.split("[-_]", language.lower())[0]
    if code not in known:
        raise HwrjaxError(
            f"the language {language!r}: has no word list. Choose from {', '.join(sorted(known))}."
        )
    # wordfreq writes every number in zeros, and folds case, which turns ß into ss.
    counts = wordfreq.get_frequency_dict(code)
    words = [*islice((w for w in counts if w.replace("'", "").isalpha()), _COMMON_WORDS)]
    rows = [(word, counts[word]) for word in words]
    if code == "de":
        rows += [("ß".join(word.rsplit("ss", 1)), n) for word, n in rows if "ss" in word]
    return make_lexicon(rows, f"the language {code!r}")


def _lines(path: Path, encoding: str | None) -> Iterator[str]:
    try:
        with path.open("rb") as file:
            head = file.read(32)
        if head.startswith(b"mmap lm"):
            raise HwrjaxError(f"{path}: is in KenLM's binary format. Give the ARPA file instead.")
        if not head.startswith(b"\x1f\x8b"):
            yield from read_text(path, encoding).split("\n")
            return
        with gzip.open(path, "rt", encoding=encoding or "utf-8-sig") as text:
            yield from iter(lambda: text.readline(_LONGEST_LINE), "")
    except (gzip.BadGzipFile, zlib.error, EOFError, UnicodeDecodeError, LookupError) as error:
        raise HwrjaxError(
            f"{path}: is damaged, or is not {encoding or 'UTF-8'} inside. Copy it again, or "
            "unpack it."
        ) from error
    except OSError as error:
        raise unreadable(path, error) from error


def _sentences(lines: Iterable[str], name: str) -> Iterator[list[str]]:
    total = counted = written = 0
    for line in lines:
        sentence = tokens(line)
        total, written = total + len(sentence), written + bool(sentence)
        counted += bool(re.fullmatch(r"\S+\t\d+\s*", line))
        if total > _MAX_TOKENS:
            raise HwrjaxError(
                f"{name}: is beyond the limit of {_MAX_TOKENS:,} words of plain text. Give a part "
                "of it, or an ARPA file."
            )
        yield sentence
    if not total:
        raise HwrjaxError(f"{name}: has no words. Give an ARPA file, or a plain text.")
    if counted > written / 2:
        warn(f"{name}: was read as sentences. If it is a list with counts, give it as --lexicon.")


def _arpa_rows(lines: Iterable[str], name: str) -> Iterator[Row]:
    promised: Counter[int] = Counter()
    found: Counter[int] = Counter()
    order = 0
    for number, line in enumerate(map(str.strip, lines), 1):
        if line == "\\end\\":
            break
        if line.startswith("\\") and line == f"\\{order + 1}-grams:":
            order += 1
        elif not order and (size := re.fullmatch(r"ngram\s+(\d+)\s*=\s*(\d+)", line)):
            promised[int(size[1])] = int(size[2])
        elif order and line:
            found[order] += 1
            yield _arpa_row(line, order, f"{name}, line {number}")
    if not found or found != promised:
        raise HwrjaxError(
            f"{name}: promises {promised.total():,} n-grams and holds {found.total():,}. "
            "Copy it again, or mend its header."
        )


def _arpa_row(line: str, order: int, place: str) -> Row:
    # A word may hold a no-break space, at which str.split would cut it.
    fields = [field for field in line.replace("\t", " ").split(" ") if field]
    try:
        log_prob, backoff = map(float, [fields[0], *(fields[order + 1 :] or ["0"])])
    except ValueError:
        log_prob = backoff = math.nan
    if len(fields) <= order or not (log_prob <= 0 and backoff < math.inf):
        raise HwrjaxError(
            f"{place}: {line[:40]!r} is not a log probability, {order} words and perhaps a "
            "back-off weight. Build the model again."
        )
    return tuple(fields[1 : order + 1]), log_prob, backoff
