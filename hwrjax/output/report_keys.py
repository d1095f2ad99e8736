"""Where the first review page kept corrections, so that today's page can take them over.

Its keys depend on a line's path and on its exact picture, and a new line finder or model changes
that picture. So a report hands on the keys of the one that it replaces.
"""

import hashlib
import json
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

_FIRST_ITEMS = b'<script id="items" type="application/x-ndjson">'
_HANDED_ON = b'<script class="first-keys" type="application/json">'


def first_keys(name: str, image: str | None) -> list[str]:
    """The keys of a line with this picture, under the usual spellings of its path."""
    spellings = [name, os.path.abspath(name)]  # noqa: PTH100
    # Windows has no relative path from one drive to another.
    with suppress(ValueError):
        spellings.append(os.path.relpath(name))
    keyed = (json.dumps([spelling, image]).encode() for spelling in dict.fromkeys(spellings))
    return [hashlib.sha256(one).hexdigest()[:20] for one in keyed]


def keys_in_report(path: Path) -> list[dict[str, Any]]:
    """Each line's key and input, and on a page its polygon. Any other file has none."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        if path.is_file():
            with path.open("rb") as rows:
                for row in rows:
                    if _HANDED_ON in row:
                        return json.loads(row.partition(_HANDED_ON)[2].partition(b"</script>")[0])
                    if row.rstrip().endswith(_FIRST_ITEMS):
                        return _keys(rows)
    return []


def _keys(rows: Iterable[bytes]) -> list[dict[str, Any]]:
    keys, page = [], {}
    for row in rows:
        if row.startswith(b"</script>"):
            break
        if "scan" in (item := json.loads(row)):
            page = {"name": item["name"], "size": item["size"]}
        else:
            place = page | {"polygon": item["polygon"]} if "polygon" in item else {}
            keys.append({"key": item["key"], "name": item["name"]} | place)
    return keys
