"""Tell from a list's lines what their numbers, commas and marks mean."""

import json
import re
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

from hwrjax.errors import HwrjaxError, warn

_SAMPLE, _LONG_LIST = 200, 30
_AMOUNT = re.compile(
    r"""[-+]?[€$£]?\ ?(
          (0|[1-9]\d{0,2}([.'\s]\d{3})*),(\d\d?|-+) | [1-9]\d*,\d\d    # 1.250,50
        | [1-9]\d{0,2}(,\d{3})+(\.\d+)? | \d+(\.\d+)*                  # 1,250.50
    )(\ ?([€$£%]|[A-Za-z]{1,3}))?""",
    re.VERBOSE,
)
_NUMBER_LAST = re.compile(r"(.*[^\s,;])(?:[,;]\s*|\s+)(\d+(?:\.\d+)?(?:[eE][-+]?\d+)?)")
_BULLET = re.compile(r"[-*•]\s+(?![\d.,]+$)")


def are_amounts(lines: list[str]) -> bool:
    """Numbers such as 12,50 and 1,200.00, perhaps below a heading."""
    sample = lines[:_SAMPLE]
    sample = sample[1:] if sample and not re.search(r"[\d,;\t]", sample[0]) else sample
    return any("," in line for line in sample) and all(map(_AMOUNT.fullmatch, sample))


def are_codes(numbers: list[str]) -> bool:
    """Postcodes or years: counts have no leading zero, and vary in length."""
    widths = {len(number) for number in numbers}
    even = len(numbers) > 2 and len(widths) == 1 and min(widths) > 3
    whole = all(number.isdecimal() for number in numbers)
    return any(re.match(r"0\d", number) for number in numbers) or (even and whole)


def fall_down_a_long_list(texts: Sequence[str], numbers: Sequence[str]) -> bool:
    """So do the counts of a list of frequencies. House numbers repeat their streets."""
    values = [float(number) for number in numbers]
    is_falling = all(a >= b for a, b in pairwise(values)) and values[0] > values[-1]
    is_long = len(set(texts)) >= max(_LONG_LIST, 0.9 * len(texts))
    return is_long and is_falling and not are_codes(list(numbers))


def split_off_numbers(lines: list[str]) -> tuple[list[str], list[str]] | None:
    """The lines' texts and their numbers, if all end in one that is set apart."""
    texts, numbers = [], []
    for line in lines:
        if not (found := _NUMBER_LAST.fullmatch(line)):
            return None
        texts.append(found[1])
        numbers.append(found[2])
    return (texts, numbers) if lines else None


def spelled_out_words(lines: list[str], path: Path) -> list[str] | None:
    """The words of a lexicon for torchaudio or flashlight, in which their tokens follow them."""
    rows = [line.split() for line in lines[:_SAMPLE]]
    if not all(len(row) > 1 for row in rows) or not any(len(row) > 2 for row in rows):
        return None
    agree = sum(re.sub("[|▁_]", "", "".join(own)).lower() == word.lower() for word, *own in rows)
    if 2 * agree > len(rows):
        return [line.split()[0] for line in lines]
    if all(row[-1] == "|" and not row[0].startswith("|") for row in rows):
        raise HwrjaxError(
            f"{path}: spells its words in other tokens than their letters ({lines[0][:40]!r}). "
            "Give one entry a line, written in the network's symbols."
        )
    return None


def json_strings(lines: list[str], path: Path) -> list[str] | None:
    """The entries of a JSON array."""
    is_named = path.suffix.lower() == ".json"
    if not lines or not (is_named or lines[0].startswith(("[", "{"))):
        return None
    remedy = "Give one array of strings, or one entry a line."
    try:
        found = json.loads("\n".join(lines), parse_int=str, parse_float=str)
    except RecursionError as error:
        raise HwrjaxError(f"{path}: is JSON that is nested too deeply. {remedy}") from error
    except ValueError as error:
        if is_named:
            raise HwrjaxError(f"{path}: is not valid JSON ({error}). {remedy}") from error
        return None
    if not isinstance(found, list) or not all(isinstance(entry, str) for entry in found):
        raise HwrjaxError(f"{path}: is JSON, but not a plain list. {remedy}")
    return found


def without_bullets(lines: list[str], path: Path) -> list[str]:
    """A list from a document, in which every line has a bullet. A number may be a date's."""
    if len(lines) > 1 and all(map(_BULLET.match, lines)):
        warn(f"{path}: took {lines[0][0]!r} for a list's mark. To keep it, give --column 1.")
        return [line.split(maxsplit=1)[1] for line in lines]
    if len(lines) > 1 and all(x.startswith((f"{n}. ", f"{n}) ")) for n, x in enumerate(lines, 1)):
        warn(f"{path}: took the number in {lines[0]!r} for part of the entry. If not, remove it.")
    return lines
