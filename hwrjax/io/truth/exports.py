"""Folders of PAGE XML and ALTO documents, as transcription platforms export them."""

import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from lxml import etree

from hwrjax.errors import HwrjaxError, warn
from hwrjax.io.images.sources import PassedOver, files_below, is_image
from hwrjax.io.truth.layout import ROOTS, SAFE_PARSING, read_layout, tag_of


def expand_folders(inputs: Iterable[Path]) -> list[Path]:
    """Replace each folder that holds documents by them, and by the images that they leave out."""
    expanded = []
    for path in inputs:
        documents = find_documents(files_below(path)) if os.path.isdir(path) else {}  # noqa: PTH112
        if not documents:
            expanded.append(path)
            continue
        described, others = set().union(*documents.values()), PassedOver(path)
        for file in files_below(path):
            if file in documents or (is_image(file) and file.resolve() not in described):
                expanded.append(file)
            elif not (is_image(file) or is_document(file)):
                others.add(file)
        others.warn("neither an image, PAGE XML nor ALTO")
    return expanded


def find_documents(files: Iterable[Path]) -> dict[Path, set[Path]]:
    """The documents among some files, each with the resolved paths of the images it stands for.

    Of a page that is there in both formats, the one with text counts, or else the PAGE XML.
    """
    found = sorted(map(_describe, filter(is_document, files)))
    kept: dict[Path, set[Path]] = {}
    owners: dict[tuple[Path, bool], Path] = {}
    repeats = []
    for _, is_alto, file, images in found:
        # The formats may lie in the folders page and alto, each with its own copy of the image.
        folder = file.parent.parent if file.parent.name.lower() in ("page", "alto") else file.parent
        keys = [*images, folder / file.name]
        if twins := [owners[key, not is_alto] for key in keys if (key, not is_alto) in owners]:
            kept[twins[0]] |= images
            repeats.append((file, twins[0]))
        else:
            kept[file] = images
            owners |= {(key, is_alto): file for key in keys}
    if repeats:
        more = f" The same goes for {len(repeats) - 1:,} more." * (len(repeats) > 1)
        warn(f"{repeats[0][0]}: passed over, as {repeats[0][1]} describes the same page.{more}")
    return dict(sorted(kept.items()))


def is_document(file: Path) -> bool:
    """Whether it is PAGE XML or ALTO. XML that is too damaged to tell may be, so it is reported."""
    if file.suffix.lower() != ".xml":
        return False
    with suppress(OSError, etree.XMLSyntaxError), file.open("rb") as stream:
        _, root = next(etree.iterparse(stream, events=("start",), **SAFE_PARSING))
        return tag_of(root) in ROOTS
    return True


def _describe(file: Path) -> tuple[bool, bool, Path, set[Path]]:
    """Whether it lacks text, whether it is ALTO, itself and its images: in order of preference."""
    try:
        layout = read_layout(file)
    except HwrjaxError:
        return True, True, file, set()
    images = {Path(os.path.realpath(page.image.file)) for page in layout.pages}
    return not layout.transcribed, layout.is_alto, file, images
