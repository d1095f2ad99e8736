"""An image file's page as a PDF's image, with no loss that the file does not have already."""

import io
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from hwrjax.io.images.pdf import is_pdf, open_pdf
from hwrjax.io.images.pdf_contents import POINTS_AN_INCH
from hwrjax.io.images.pixels import Header, read_header, read_image
from hwrjax.io.images.sources import file_and_page
from hwrjax.page.transcript import Transcript

_A4_LONG, _A4_SHORT = 842, 595
_LONGEST_PAGE = 14_400
"""Points. Viewers refuse more."""
_SCREEN_DPI = (72, 96)
"""What cameras and editors state when they do not know."""
_EXIF_MATRICES = {
    2: (-1, 0, 0, 1, 1, 0),
    3: (-1, 0, 0, -1, 1, 1),
    4: (1, 0, 0, -1, 0, 1),
    5: (0, -1, -1, 0, 1, 1),
    6: (0, -1, 1, 0, 0, 1),
    7: (0, 1, 1, 0, 0, 0),
    8: (0, 1, -1, 0, 1, 0),
}
_AS_STORED = (1, 0, 0, 1, 0, 0)
_JPEG_MARKER = re.compile(rb"\xff[^\x00\xff\xd0-\xd7]")
_START_OF_SCAN, _END_OF_IMAGE = 0xDA, 0xD9
_METADATA = {*range(0xE0, 0xEE), 0xEF, 0xFE}
"""Comments, and all applications' segments but Adobe's, which names the colour space."""


class Scan(NamedTuple):
    """An image file, the matrix that turns it in the unit square, and its page's size in points."""

    image: bytes
    matrix: tuple[int, ...]
    size: tuple[float, float]


def scan_of(page: Transcript, path: Path, jpeg: bytes) -> Scan:
    """`jpeg` holds the page's pixels, and serves where no file holds them better."""
    number = file_and_page(page.name)[1]
    if is_pdf(path) and path.is_file() and not page.error:
        with open_pdf(path) as document:
            return Scan(jpeg, _AS_STORED, document.get_page_size(number))
    header = Header() if page.error else read_header(path, number)
    if header.is_lossless:
        image = Image.fromarray(read_image(path, number))
        return Scan(_lossless(image), _AS_STORED, _page_size(image.size, header))
    if header.format in ("JPEG", "MPO") and header.mode in ("L", "RGB"):
        bare = _without_metadata(path.read_bytes())
        size = Image.open(io.BytesIO(bare)).size
        matrix = _EXIF_MATRICES.get(header.orientation, _AS_STORED)
        return Scan(bare, matrix, _page_size(size if matrix[0] else size[::-1], header))
    # Its pixels have been made square.
    header = header._replace(dpi=header.dpi and (max(header.dpi),) * 2)
    return Scan(jpeg, _AS_STORED, _page_size(page.size, header))


def _page_size(pixels: tuple[int, int], header: Header) -> tuple[float, float]:
    """The true size if it is stated. Otherwise as long as A4, or as wide if it is a scroll."""
    dpi = np.array(header.shown_dpi or (1, 1))
    size = np.array(pixels) / dpi * POINTS_AN_INCH
    if dpi.min() < 50 or all(round(one) in _SCREEN_DPI for one in dpi):
        size = size if dpi.max() <= 4 * dpi.min() else np.array(pixels, float)
        is_scroll = size[1] > 3 * size[0]
        size *= _A4_SHORT / size[0] if is_scroll else _A4_LONG / size.max()
    width, height = (size * min(1, _LONGEST_PAGE / size.max())).round(3).tolist()
    return width, height


def _without_metadata(jpeg: bytes) -> bytes:
    """The same pixels with no place, owner or thumbnail, and no film or second image after them."""
    parts, at, kind = [jpeg[:2]], 2, 0
    while kind != _END_OF_IMAGE and (marker := _JPEG_MARKER.search(jpeg, at)):
        if kind == _START_OF_SCAN:
            parts.append(jpeg[at : marker.start()])
        kind, at = marker[0][1], marker.end()
        if kind != _END_OF_IMAGE:
            at += int.from_bytes(jpeg[at : at + 2])
        if kind not in _METADATA:
            parts.append(jpeg[marker.start() : at])
    return b"".join(parts)


def _lossless(image: Image.Image) -> bytes:
    """The smallest of the files that suit it."""

    def saved(image: Image.Image, kind: str, **options: Any) -> bytes:
        image.save(file := io.BytesIO(), kind, **options)
        return file.getvalue()

    colours = [colour for _, colour in image.getcolors() or ()]
    if colours and set(colours) <= {0, 255, (0, 0, 0), (255, 255, 255)}:
        bilevel = image.convert("1")
        fax = saved(bilevel, "TIFF", compression="group4", strip_size=2**31 - 1)
        return min(fax, saved(bilevel, "PNG"), key=len)
    if colours and image.mode == "RGB":
        indexed = image.quantize(len(colours), dither=Image.Dither.NONE)
        if indexed.convert("RGB").tobytes() == image.tobytes():
            return saved(indexed, "PNG")
    return saved(image, "PNG")
