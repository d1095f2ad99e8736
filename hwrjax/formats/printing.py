"""Readings as text, JSON lines or CSV."""

import csv
import io
import json
import re
from collections.abc import Iterable, Iterator
from enum import StrEnum
from typing import Any

from hwrjax.results import Character, Hit, Hypothesis, Reading, Word

CSV_COLUMNS = ("input", "rank", "text", "score", "confidence", "rejected", "error")
HIT_COLUMNS = ("query", "input", "text", "probability", "left", "top", "right", "bottom")
_SIGNED_NUMBER = re.compile(
    r"""[-+] ( (\d+ | \d{1,3}([.,']\d{3})+) ([.,]\d+)? | [.,]\d+ )
      | - \d{1,3} ([ \xa0\u202f]\d{3})+ ([.,]\d+)?   # After a plus, this is a phone number.
    """,
    re.ASCII | re.VERBOSE,
)


class Format(StrEnum):
    """The choices of `--format`."""

    TEXT = "text"
    JSON = "json"
    CSV = "csv"


def opening(style: Format, *, proof: bool = False) -> str:
    """What comes before the first reading. Spreadsheets need the mark to recognise UTF-8."""
    return "\ufeff" + csv_line(CSV_COLUMNS + ("proved",) * proof) if style == Format.CSV else ""


def format_reading(
    reading: Reading, style: Format, *, frames: bool = False, proof: bool = False
) -> str:
    """One reading, with its line ends. JSON always tells `proved`, and the others with `proof`."""
    if style == Format.JSON:
        return json_line(_as_object(reading, frames))
    return _as_csv(reading, proof) if style == Format.CSV else _as_text(reading, proof)


def format_hits(hits: Iterable[Hit], style: Format) -> Iterator[str]:
    """A line for each hit, after the heading if it is CSV."""
    if style == Format.CSV:
        yield "\ufeff" + csv_line(HIT_COLUMNS)
    for hit in hits:
        if style == Format.JSON:
            yield json_line(vars(hit))
        elif style == Format.CSV:
            yield csv_line(
                (hit.query, hit.input, hit.text, hit.probability, *(hit.box or [""] * 4))
            )
        else:
            yield f"{hit.probability:8.2g}  {hit.text}  {hit.input}  {hit.box or ''}  {hit.line}\n"


def json_line(value: Any) -> str:
    """One line of JSON."""
    return json.dumps(value, ensure_ascii=False, allow_nan=False) + "\n"


def csv_line(cells: Iterable[str | float]) -> str:
    """One row, in which no text can run as a formula."""
    line = io.StringIO()
    csv.writer(line).writerow(f"'{cell}" if _may_be_formula(cell) else cell for cell in cells)
    return line.getvalue()


def _may_be_formula(cell: str | float) -> bool:
    if not isinstance(cell, str) or _SIGNED_NUMBER.fullmatch(cell):
        return False
    return cell.lstrip(" ").startswith(tuple("=+-@\t\r＝＋－＠"))


def _as_object(reading: Reading, frames: bool) -> dict[str, Any]:
    outline = {} if reading.polygon is None else {"polygon": reading.polygon}
    if reading.error is not None:
        return {"input": reading.input, "error": reading.error} | outline

    def place(one: Character | Word) -> dict[str, Any]:
        return {"frames": one.frames} if frames else {"box": one.box}

    def character(one: Character) -> dict[str, Any]:
        states = {} if one.states is None else {"states": one.states}
        sure = None if one.confidence is None else round(one.confidence, 4)
        return {"char": one.char} | place(one) | states | {"confidence": sure}

    def word(one: Word) -> dict[str, Any]:
        return {"text": one.text, "confidence": one.confidence, "known": one.known} | place(one)

    def hypothesis(one: Hypothesis) -> dict[str, Any]:
        return {
            "text": one.text,
            "score": one.score,
            "confidence": one.confidence,
            "characters": list(map(character, one.characters)),
        } | ({"words": list(map(word, one.words))} if one.words else {})

    return {
        "input": reading.input,
        "hypotheses": list(map(hypothesis, reading.hypotheses)),
        "rejected": reading.rejected,
        "proved": reading.proved,
    } | outline


def _as_csv(reading: Reading, proof: bool) -> str:
    rows: list[tuple[str | float, ...]] = [
        (rank, one.text, round(one.score, 4), round(one.confidence, 4))
        for rank, one in enumerate(reading.hypotheses, 1)
    ]
    verdict = [str(reading.rejected).lower(), reading.error or ""]
    verdict += [str(reading.proved).lower()] * proof
    return "".join(csv_line((reading.input, *row, *verdict)) for row in rows or [("",) * 4])


def _as_text(reading: Reading, proof: bool) -> str:
    if reading.error is not None:
        return ""
    note = (
        "  (rejected)" * reading.rejected if reading.hypotheses else "  (blank, or no entry fits)"
    )
    note += "  (not proved)" * (proof and not reading.proved)
    lines = [
        f"  {one.confidence:6.1%} {one.score:9.2f}  {one.text}{_unknown_words(one)}\n"
        for one in reading.hypotheses
    ]
    return f"{reading.input}{note}\n" + "".join(lines)


def _unknown_words(hypothesis: Hypothesis) -> str:
    unknown = [word.text for word in hypothesis.words if not word.known]
    return f"  (spelled out: {' '.join(unknown)})" if unknown else ""
