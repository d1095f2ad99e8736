"""Readings as text, JSON lines or CSV."""

import csv
import io
import json
from collections.abc import Iterable
from enum import StrEnum
from typing import Any

from hwrjax.results import Character, Reading

CSV_COLUMNS = ("input", "rank", "text", "score", "confidence", "rejected", "error")


class Format(StrEnum):
    """The choices of `--format`."""

    TEXT = "text"
    JSON = "json"
    CSV = "csv"


def opening(style: Format) -> str:
    """What comes before the first reading. Spreadsheets need the mark to recognise UTF-8."""
    return "\ufeff" + csv_line(CSV_COLUMNS) if style == Format.CSV else ""


def format_reading(reading: Reading, style: Format, *, frames: bool = False) -> str:
    """One reading, with its line ends."""
    if style == Format.JSON:
        return json_line(_as_object(reading, frames))
    return _as_csv(reading) if style == Format.CSV else _as_text(reading)


def json_line(value: Any) -> str:
    """One line of JSON."""
    return json.dumps(value, ensure_ascii=False, allow_nan=False) + "\n"


def csv_line(cells: Iterable[str | float]) -> str:
    """One row, in which no text can run as a formula."""
    line = io.StringIO()
    csv.writer(line).writerow(
        f"'{cell}"
        if isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r＝＋－＠"))
        else cell
        for cell in cells
    )
    return line.getvalue()


def _as_object(reading: Reading, frames: bool) -> dict[str, Any]:
    if reading.error is not None:
        return {"input": reading.input, "error": reading.error}

    def character(one: Character) -> dict[str, Any]:
        place = {"frames": one.frames} if frames else {"box": one.box}
        return {"char": one.char} | place | ({} if one.states is None else {"states": one.states})

    hypotheses = [
        {
            "text": one.text,
            "score": one.score,
            "confidence": one.confidence,
            "characters": list(map(character, one.characters)),
        }
        for one in reading.hypotheses
    ]
    return {"input": reading.input, "hypotheses": hypotheses, "rejected": reading.rejected}


def _as_csv(reading: Reading) -> str:
    rejected = str(reading.rejected).lower()
    rows: list[tuple[str | float, ...]] = [
        (reading.input, rank, one.text, round(one.score, 4), round(one.confidence, 4), rejected, "")
        for rank, one in enumerate(reading.hypotheses, 1)
    ]
    return "".join(
        map(csv_line, rows or [(reading.input, "", "", "", "", rejected, reading.error or "")])
    )


def _as_text(reading: Reading) -> str:
    if reading.error is not None:
        return ""
    note = (
        "  (rejected)" * reading.rejected if reading.hypotheses else "  (blank, or no entry fits)"
    )
    lines = [
        f"  {one.confidence:6.1%} {one.score:9.2f}  {one.text}\n" for one in reading.hypotheses
    ]
    return f"{reading.input}{note}\n" + "".join(lines)
