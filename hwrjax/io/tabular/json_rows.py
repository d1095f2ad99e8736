"""JSON Lines, also as editors leave it: indented, in one array or in a code fence."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hwrjax.errors import HwrjaxError
from hwrjax.io.text_files import read_pasted

_BETWEEN_ROWS = re.compile(r"[\s,\[\]\ufeff\u200b]*")


def read_json_rows(path: Path, encoding: str | None = None) -> Iterator[tuple[int, dict[str, Any]]]:
    """Each object with the line on which it starts. Numbers stay text, so `1.50` keeps its zero."""
    text = read_pasted(path, encoding)
    decoder = json.JSONDecoder(parse_int=str, parse_float=str, strict=False)
    start, end, number = 0, 0, 1
    while (gap := _BETWEEN_ROWS.match(text, end)) and gap.end() < len(text):
        number += text.count("\n", start, gap.end())
        start = gap.end()
        try:
            row, end = decoder.raw_decode(text, start)
        except (ValueError, RecursionError) as error:
            cause = getattr(error, "msg", "nested too deeply").removesuffix(" starting at")
            raise HwrjaxError(
                f"{path}, line {number}: is not a JSON object ({cause}). "
                "Correct it, or export it again."
            ) from error
        if not isinstance(row, dict):
            raise HwrjaxError(f"{path}, line {number}: is not a JSON object. Correct it.")
        yield number, row
