"""The review page's export: a row for each line that a person has checked or changed."""

import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hwrjax.errors import HwrjaxError
from hwrjax.formats.layout import Points
from hwrjax.formats.tabular import read_json_rows
from hwrjax.limits import MAX_LINES
from hwrjax.text import tidy

Band = tuple[Points, float, float, int]
"""A baseline, its ascent and descent, and the number of its region."""
_FARTHEST = 1e6
"""Pixels. No page reaches so far."""


class Edit(NamedTuple):
    """What a person did to a line."""

    text: str | None
    """Empty if the line was removed, and None if it was only drawn or moved."""
    checked: bool
    time: float
    """Milliseconds since 1970. Of two edits, the later counts."""
    undone: bool = False
    """Whether it withdraws the earlier edits of its line."""


class Correction(NamedTuple):
    """One row. Those of earlier releases, and of other tools, have only a name and a picture."""

    number: int
    name: str
    edit: Edit
    image: str | None
    ink: str | None
    """Stands for the pixels of the page or the image."""
    band: Band | None
    page_size: tuple[float, float] | None
    page_bands: list[Band] | None
    """All the lines of its page in reading order. Only a page's first row has them."""
    arranged: float | None = None
    """When those were last changed."""
    is_cell: bool = False

    @property
    def input(self) -> str:
        """The name of its page, or of its image."""
        return re.sub(r"#l\d+$", "", self.name)


def read_corrections(path: Path) -> list[Correction]:
    """In the order of the file."""
    rows = [_correction(path, number, row) for number, row in read_json_rows(path)]
    if not rows:
        raise HwrjaxError(f"{path}: holds no corrections. Export them from the review page.")
    return rows


def is_checked(row: dict[str, Any]) -> bool:
    """Only rows that are not checked say so."""
    return str(row.get("checked")).strip().lower() not in ("false", "0", "no")


def _correction(path: Path, number: int, row: dict[str, Any]) -> Correction:
    name, text, image, ink = (row.get(key) for key in ("file_name", "text", "image", "ink"))
    has_text = isinstance(text, str) or (text is None and "text" in row and not is_checked(row))
    if not (isinstance(name, str) and has_text):
        raise HwrjaxError(
            f"{path}, line {number}: needs a file_name and a text, and has "
            f"{[key for key in row if row[key] is not None]}. Give the review page's export."
        )
    try:
        time = _numbers(row["time"], ()) if row.get("time") else 1000 * os.path.getmtime(path)  # noqa: PTH204
        page = row.get("page") if ink else None
        if page and len(page["lines"]) > MAX_LINES:
            raise ValueError(f"more than {MAX_LINES:,} lines")
        return Correction(
            number,
            name.strip(),
            Edit(text and tidy(text), is_checked(row), float(time), row.get("undone") is True),
            image if isinstance(image, str) else None,
            str(ink).strip().lower() if ink else None,
            band_of(row["line"]) if ink and row.get("line") else None,
            tuple(_numbers(page["size"], (2,)).clip(1).tolist()) if page else None,
            [band_of(line) for line in page["lines"]] if page else None,
            float(_numbers(page["arranged"], ())) if page and "arranged" in page else None,
            row.get("cell") is True,
        )
    except (KeyError, TypeError, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise HwrjaxError(
            f"{path}, line {number}: is damaged ({cause}). Export it again."
        ) from error


def band_of(line: dict[str, Any]) -> Band:
    """From the fields of a line. Raises `ValueError` for one that no page can have."""
    baseline = _numbers(line["baseline"], (len(line["baseline"]), 2))
    ascent, descent, region = _numbers([line[key] for key in ("ascent", "descent", "region")], (3,))
    if np.linalg.norm(baseline[-1] - baseline[0]) < 1 or ascent + descent < 1:
        raise ValueError("a line has no length or no height")
    if max(abs(baseline).max(), abs(ascent), abs(descent)) > _FARTHEST:
        raise ValueError("a line lies far outside its page")
    return baseline, float(ascent), float(descent), int(region)


def _numbers(value: Any, shape: tuple[int, ...]) -> np.ndarray:
    numbers = np.array(value, float)
    if numbers.shape != shape or not np.isfinite(numbers).all():
        raise ValueError(f"{value!r:.40} are not the numbers that belong there")
    return numbers
