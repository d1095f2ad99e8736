"""What PDFium does not tell about a page, through pikepdf: its unit of length and its masks."""

from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

Size = tuple[int, int]


class Structure(NamedTuple):
    """A page's unit in points, and the size of each masked image with the size of its mask."""

    unit: float = 1.0
    masked: tuple[tuple[Size, Size], ...] = ()


def page_structure(path: Path, number: int) -> Structure:
    """That of a plain page, if pikepdf cannot parse this one."""
    return _structures(path, *version_of(path)).get(number, Structure())


def version_of(path: Path) -> tuple[int, ...]:
    """It changes when the file does."""
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


@lru_cache(maxsize=4)
def _structures(path: Path, *version: int) -> dict[int, Structure]:
    """All at once, since finding any page means listing them all."""
    import pikepdf

    found = {}
    # A damaged file may hold any kind of object anywhere, where PDFium still renders it.
    with suppress(Exception), pikepdf.open(path) as document:
        for number, page in enumerate(document.pages):
            with suppress(Exception):
                unit = float(page.obj.get("/UserUnit", 1))
                masked = tuple(_masked(page.obj, set()))
                found[number] = Structure(unit if unit > 0 else 1.0, masked)
    return found


def _masked(holder: Any, seen: set[tuple[int, int]]) -> Iterator[tuple[Size, Size]]:
    from pikepdf import Stream

    for _, drawn in holder.get("/Resources", {}).get("/XObject", {}).items():
        if drawn.objgen in seen:
            continue
        seen.add(drawn.objgen)
        yield from _masked(drawn, seen)
        for mask in (drawn.get("/Mask"), drawn.get("/SMask")):
            if isinstance(mask, Stream):
                yield (int(drawn.Width), int(drawn.Height)), (int(mask.Width), int(mask.Height))
