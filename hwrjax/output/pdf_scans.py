"""An image file's page as a PDF's image, with no loss that the file does not have already."""

import io
import struct
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image, TiffImagePlugin

from hwrjax.io.images.pdf_contents import POINTS_AN_INCH
from hwrjax.io.images.pixels import Header, read_header, read_image
from hwrjax.io.images.sources import file_and_page
from hwrjax.page.transcript import Transcript

Stream = tuple[dict, bytes]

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
_PNG_DEPTH = 24
"""The place of that byte in the file."""


class Scan(NamedTuple):
    """An image, the matrix that turns it within the unit square, and its page's size in points."""

    image: Stream
    matrix: tuple[int, ...]
    size: tuple[float, float]


def scan_of(page: Transcript, jpeg: bytes) -> Scan:
    """`jpeg` holds the page's pixels, and serves where no file holds them better."""
    path, number = file_and_page(page.name)
    header = Header() if page.error else read_header(path, number)
    if header.is_lossless:
        image = Image.fromarray(read_image(path, number))
        return Scan(_lossless(image), _AS_STORED, _page_size(image.size, header))
    is_kept = header.format in ("JPEG", "MPO") and header.mode in ("L", "RGB")
    stream = _jpeg(path if is_kept else io.BytesIO(jpeg))
    matrix = _EXIF_MATRICES.get(header.orientation, _AS_STORED) if is_kept else _AS_STORED
    size = stream[0]["/Width"], stream[0]["/Height"]
    if not is_kept and header.dpi:
        # Its pixels have been made square.
        header = header._replace(dpi=(max(header.dpi),) * 2)
    return Scan(stream, matrix, _page_size(size if matrix[0] else size[::-1], header))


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


def _jpeg(file: Path | io.BytesIO) -> Stream:
    content = file.read_bytes() if isinstance(file, Path) else file.getvalue()
    with Image.open(io.BytesIO(content), formats=["JPEG"]) as image:
        return _entries(image) | {"/Filter": "/DCTDecode"}, content


def _lossless(image: Image.Image) -> Stream:
    """The smallest of the encodings that suit it."""
    colours = [colour for _, colour in image.getcolors() or ()]
    if colours and set(colours) <= {0, 255, (0, 0, 0), (255, 255, 255)}:
        bilevel = image.convert("1")
        return min(_group_4(bilevel), _deflated(bilevel), key=lambda stream: len(stream[1]))
    if colours and image.mode == "RGB":
        indexed = image.quantize(len(colours), dither=Image.Dither.NONE)
        if indexed.convert("RGB").tobytes() == image.tobytes():
            return _deflated(indexed)
    return _deflated(image)


def _group_4(image: Image.Image) -> Stream:
    """A TIFF file of one strip holds what a PDF needs."""
    image.save(file := io.BytesIO(), "TIFF", compression="group4", strip_size=2**31 - 1)
    with TiffImagePlugin.TiffImageFile(io.BytesIO(file.getvalue())) as tiff:
        (start,) = tiff.tag_v2[TiffImagePlugin.STRIPOFFSETS]
        (length,) = tiff.tag_v2[TiffImagePlugin.STRIPBYTECOUNTS]
    options = {"/K": -1, "/BlackIs1": True, "/Columns": image.width, "/Rows": image.height}
    entries = _entries(image) | {"/Filter": "/CCITTFaxDecode", "/DecodeParms": options}
    return entries, file.getvalue()[start : start + length]


def _deflated(image: Image.Image) -> Stream:
    """So do the data chunks of a PNG file."""
    image.save(file := io.BytesIO(), "PNG")
    png, at, chunks = file.getvalue(), 8, []
    while at < len(png):
        length, kind = struct.unpack_from(">I4s", png, at)
        chunks += [png[at + 8 : at + 8 + length]] * (kind == b"IDAT")
        at += length + 12
    entries = _entries(image) | {"/BitsPerComponent": png[_PNG_DEPTH]}
    options = {
        "/Predictor": 15,
        "/Colors": len(image.getbands()),
        "/Columns": image.width,
        "/BitsPerComponent": entries["/BitsPerComponent"],
    }
    return entries | {"/Filter": "/FlateDecode", "/DecodeParms": options}, b"".join(chunks)


def _entries(image: Image.Image) -> dict:
    colours: str | list = "/DeviceRGB" if image.mode == "RGB" else "/DeviceGray"
    if palette := image.getpalette():
        colours = ["/Indexed", "/DeviceRGB", len(palette) // 3 - 1, bytes(palette)]
    return {
        "/Subtype": "/Image",
        "/Width": image.width,
        "/Height": image.height,
        "/ColorSpace": colours,
        "/BitsPerComponent": 1 if image.mode == "1" else 8,
    }
