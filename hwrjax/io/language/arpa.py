"""ARPA files, read as leniently as KenLM reads them."""

import math
import re
from collections import Counter
from collections.abc import Iterator

from hwrjax.errors import HwrjaxError
from hwrjax.grammar.ngrams import END, START, UNKNOWN, Row, check_size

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
