"""What PDFium does not tell about a page, through pypdf: its unit of length and its masks."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

Size = tuple[int, int]

# pypdf logs each flaw that it repairs, without the name of the file.
logging.getLogger("pypdf").addHandler(logging.NullHandler())


class Structure(NamedTuple):
    """A page's unit in points, and the size of each masked image with the size of its mask."""

    unit: float = 1.0
    masked: tuple[tuple[Size, Size], ...] = ()


@contextmanager
def parsed(file: BinaryIO) -> Iterator[Any]:
    """pypdf's reader. By default it refuses streams that are as large as a fine scan."""
    from pypdf import PdfReader, apply_configuration

    with apply_configuration(maximum_declared_stream_length=file.seek(0, os.SEEK_END)):
        yield PdfReader(file)


def page_structure(path: Path, number: int) -> Structure:
    """That of a plain page, if pypdf cannot parse this one."""
    status = path.stat()
    return _structures(path, status.st_ino, status.st_size, status.st_mtime_ns).get(
        number, Structure()
    )


@lru_cache(maxsize=4)
def _structures(path: Path, *version: int) -> dict[int, Structure]:
    """All at once, since finding any page means listing them all."""
    found = {}
    # On a damaged file pypdf raises errors of every kind, where PDFium may still render.
    with suppress(Exception), path.open("rb") as file, parsed(file) as reader:
        for number, page in enumerate(reader.pages):
            with suppress(Exception):
                unit = float(page.user_unit)
                found[number] = Structure(unit if unit > 0 else 1.0, tuple(_masked(page, set())))
            reader.resolved_objects.clear()
    return found


def _masked(holder: Any, seen: set[int]) -> Iterator[tuple[Size, Size]]:
    for reference in _entry(_entry(holder, "/Resources"), "/XObject").values():
        if id(drawn := reference.get_object()) in seen:
            continue
        seen.add(id(drawn))
        yield from _masked(drawn, seen)
        for mask in (_entry(drawn, "/Mask"), _entry(drawn, "/SMask")):
            if "/Width" in mask:
                yield _size(drawn), _size(mask)


def _entry(holder: Any, key: str) -> Any:
    """The dictionary under a key, or an empty one."""
    value = holder[key] if isinstance(holder, dict) and key in holder else None
    return value if isinstance(value, dict) else {}


def _size(image: Any) -> Size:
    return int(image["/Width"]), int(image["/Height"])
