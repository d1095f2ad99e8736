"""The pages of a PDF file as pixels, through PDFium."""

from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from threading import Lock
from typing import Any

import numpy as np
from jaxtyping import UInt8

from hwrjax.errors import HwrjaxError
from hwrjax.io.text_files import unreadable
from hwrjax.limits import MAX_PIXELS

_POINTS_AN_INCH, _DPI_WITHOUT_A_SCAN = 72, 200
_LONGEST_SIDE = 5000
"""Pixels. No scan of a page needs more to be read."""
_PDFIUM = Lock()
"""PDFium must not be called from two threads at once."""


def is_pdf(path: Path) -> bool:
    """By its name."""
    return path.suffix.lower() == ".pdf"


def count_pdf_pages(path: Path) -> int:
    """A file that will not open has one, and rendering that one says why."""
    with suppress(HwrjaxError), _opened(path) as document:
        return max(len(document), 1)
    return 1


def render_pdf_page(path: Path, number: int) -> UInt8[np.ndarray, "height width 3"]:
    """A page as a viewer shows it, at the resolution of the scan that fills it."""
    from pypdfium2 import PdfiumError

    with _opened(path) as document:
        name = f"{path}#{number + 1}" if len(document) > 1 else str(path)
        try:
            with closing(document[number]) as page:
                # PDFium rounds sizes up, which would add a row to a scan of exactly this size.
                scale = _pixels_a_point(page, name) * (1 - 1e-6)
                pixels = page.render(scale, rev_byteorder=True).to_numpy()[..., :3].copy()
                if pixels.min() == pixels.max() and not all(map(_decodes, _images(page))):
                    raise PdfiumError("its image does not decode")
                return pixels
        except (PdfiumError, ValueError) as error:
            raise HwrjaxError(f"{name}: is a damaged page. Scan it again.") from error


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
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


def _pixels_a_point(page: Any, name: str) -> float:
    width, height = page.get_size()
    scales = []
    for image in _images(page):
        (left, bottom, right, top), size = image.get_bounds(), image.get_px_size()
        if size[0] * size[1] > MAX_PIXELS:
            raise HwrjaxError(
                f"{name}: has more than the limit of {MAX_PIXELS:,} pixels. Scan it more coarsely."
            )
        if (area := (right - left) * (top - bottom)) > width * height / 2:
            scales.append((size[0] * size[1] / area) ** 0.5)
    scale = max(scales, default=_DPI_WITHOUT_A_SCAN / _POINTS_AN_INCH)
    return min(scale, _LONGEST_SIDE / max(width, height))


def _images(page: Any) -> Iterator[Any]:
    from pypdfium2.raw import FPDF_PAGEOBJ_IMAGE

    return page.get_objects([FPDF_PAGEOBJ_IMAGE])


def _decodes(image: Any) -> bool:
    """PDFium draws nothing for a damaged image, and such a page would pass for a blank one."""
    from pypdfium2 import PdfiumError

    with suppress(PdfiumError):
        image.get_bitmap()
        return True
    return False
