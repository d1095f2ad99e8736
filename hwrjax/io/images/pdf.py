"""The pages of a PDF file as pixels, through PDFium."""

from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from threading import Lock
from typing import Any

import numpy as np
from jaxtyping import UInt8

from hwrjax.core.limits import MAX_PAGES
from hwrjax.errors import HwrjaxError
from hwrjax.io.images.pdf_contents import hide_icons, images_of, pixels_a_unit, redaction_marks
from hwrjax.io.images.pdf_structure import page_structure, version_of
from hwrjax.io.text_files import unreadable

_PDFIUM = Lock()
"""PDFium must not be called from two threads at once."""


def is_pdf(path: Path) -> bool:
    """By its name."""
    return path.suffix.lower() == ".pdf"


def count_pdf_pages(path: Path) -> int:
    """A file that will not open has one, and rendering that one says why."""
    with suppress(HwrjaxError), open_pdf(path) as document:
        return max(len(document), 1)
    return 1


def has_redaction_marks(path: Path) -> bool:
    """Whether any page has marks that were never applied, under which its content still lies."""
    with suppress(OSError):
        return _has_marks(path, *version_of(path))
    return False


@lru_cache(maxsize=4)
def _has_marks(path: Path, *version: int) -> bool:
    from pypdfium2 import PdfiumError

    with suppress(HwrjaxError), open_pdf(path) as document:
        for number in range(min(len(document), MAX_PAGES)):
            with suppress(PdfiumError), closing(document[number]) as page:
                if len(redaction_marks(page)):
                    return True
    return False


def render_pdf_page(path: Path, number: int) -> UInt8[np.ndarray, "height width 3"]:
    """A page as a viewer shows it, at the resolution of what is on it, and as if redacted."""
    from pypdfium2 import PdfiumError

    with open_pdf(path) as document:
        name = f"{path}#{number + 1}" if len(document) > 1 else str(path)
        try:
            with closing(document[number]) as page:
                # PDFium rounds sizes up, which would add a row to a scan of exactly this size.
                scale = pixels_a_unit(page, page_structure(path, number), name) * (1 - 1e-6)
                hide_icons(page)
                pixels = page.render(scale, rev_byteorder=True).to_numpy()[..., :3].copy()
                if pixels.min() == pixels.max() and not all(map(_decodes, images_of(page))):
                    raise PdfiumError("its image does not decode")
                return _redacted(pixels, page)
        except (PdfiumError, ValueError) as error:
            raise HwrjaxError(f"{name}: is a damaged page. Scan it again.") from error


@contextmanager
def open_pdf(path: Path) -> Iterator[Any]:
    """PDFium keeps what it has parsed until the file is closed, so each page opens it anew."""
    from pypdfium2 import PdfDocument, PdfiumError, raw

    with _PDFIUM:
        try:
            with path.open("rb") as file, closing(PdfDocument(file)) as document:
                document.init_forms()
                yield document
        except OSError as error:
            raise unreadable(path, error) from error
        except PdfiumError as error:
            if error.err_code in (raw.FPDF_ERR_PASSWORD, raw.FPDF_ERR_SECURITY):
                raise HwrjaxError(f"{path}: is locked. Save a copy without a password.") from error
            raise HwrjaxError(f"{path}: is damaged or no PDF. Save or scan it again.") from error


def _redacted(pixels: UInt8[np.ndarray, "height width 3"], page: Any) -> np.ndarray:
    """With paper in the place of all that is marked."""
    from pypdfium2 import PdfPosConv

    to_pixel = PdfPosConv(page, (0, 0, *pixels.shape[1::-1], 0)).to_bitmap
    for mark in redaction_marks(page):
        corners = np.array([to_pixel(*corner) for corner in mark])
        (left, top), (right, bottom) = (corners.min(0) - 1).clip(0), (corners.max(0) + 2).clip(0)
        pixels[top:bottom, left:right] = np.median(pixels[::8, ::8], axis=(0, 1))
    return pixels


def _decodes(image: Any) -> bool:
    """PDFium draws nothing for a damaged image, and such a page would pass for a blank one."""
    from pypdfium2 import PdfiumError

    with suppress(PdfiumError):
        image.get_bitmap()
        return True
    return False
