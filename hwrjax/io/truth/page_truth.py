"""The whole lines of PAGE XML and ALTO pages, against which found lines are scored."""

from functools import partial
from pathlib import Path
from typing import NamedTuple

from hwrjax.core.text import tidy
from hwrjax.errors import HwrjaxError
from hwrjax.io.images.page_images import Points
from hwrjax.io.images.sources import Picture, Source, files_below
from hwrjax.io.truth.exports import find_documents
from hwrjax.io.truth.layout import Page, read_layout


class TrueLine(NamedTuple):
    """A published line, in pixels. Its baseline may have no points."""

    outline: Points
    baseline: Points
    text: str


def read_true_pages(path: Path) -> list[Page]:
    """The pages of one document, or of all below a folder, that have some text."""
    documents = find_documents(files_below(path) if path.is_dir() else [path])
    pages = [page for document in documents for page in read_layout(document).pages]
    pages = [page for page in pages if any(line.whole.text.strip() for line in page.lines)]
    if not pages:
        raise HwrjaxError(
            f"{path}: holds no transcribed page. Give PAGE XML or ALTO, or a folder of them."
        )
    return pages


def page_source(page: Page) -> Source:
    """The image that a page describes."""
    name = f"{page.image.file}" + f"#{page.image.number + 1}" * (page.image.number > 0)
    return Source(name, partial(_picture, page))


def true_lines(page: Page, *, scaled: bool = True) -> list[TrueLine]:
    """Its lines on that image. If that will not open, they can still be had as stated."""
    scale = page.image.load()[1] if scaled else 1
    return [
        TrueLine(whole.outline * scale, baseline * scale, tidy(whole.text))
        for whole, _, baseline in page.lines
    ]


def _picture(page: Page) -> Picture:
    return Picture(page.image.load()[0])
