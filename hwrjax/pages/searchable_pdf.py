"""The user's own document, with invisible text laid over its handwriting."""

import io
import re
from collections import Counter
from contextlib import closing, suppress
from itertools import count
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from PIL import Image

from hwrjax.errors import warn
from hwrjax.formats.images import Header, file_and_page, read_header, read_image
from hwrjax.formats.pdf import POINTS_AN_INCH, has_redaction_marks, is_pdf, open_pdf, typed_boxes
from hwrjax.pages.pdf_text import (
    FONT,
    Placement,
    TextLayer,
    TextSteps,
    is_typed,
    placed_lines,
    text_steps,
)
from hwrjax.review.transcript import Transcript

_OURS = "/Hwrjax"
"""Marks the streams that are added to a page, so that a second reading replaces the first."""


class Scan(NamedTuple):
    """An image file, the matrix that turns it in the unit square, and its page's size in points."""

    image: bytes
    matrix: tuple[int, ...]
    size: tuple[float, float]


class PdfLeaf(NamedTuple):
    """A page's text, and its picture unless it is a page of an `original` that can be copied."""

    number: int
    original: Path | None
    text: TextSteps
    scan: Scan | None = None
    rotation: int = 0


def leaf_of(page: Transcript, path: Path, jpeg: bytes) -> PdfLeaf:
    """`jpeg` holds the page's pixels, in case its file does not.

    A PDF with redaction marks is not copied, as what they mark may lie anywhere in it. It is bound
    anew from the pictures of its pages, as images are.
    """
    number, lines = file_and_page(page.name)[1], placed_lines(page)
    original = path if is_pdf(path) and path.is_file() else None
    if original is None or has_redaction_marks(path):
        scan = scan_of(page, path, jpeg)
        text = text_steps(lines, np.eye(3, 2) * scan.size / page.size)
        return PdfLeaf(number, original, text, scan, _upright_rotation(page))
    if not lines:
        return PdfLeaf(number, original, [])
    with open_pdf(path) as document, closing(document[number]) as own:
        placement, boxes = _placement(own, page.size), typed_boxes(own)
    typed = (boxes.reshape(-1, 2, 2) - placement[2]) @ np.linalg.inv(placement[:2])
    lines = [[x for x in words if not is_typed(x[1], typed, page.pixels)] for words in lines]
    return PdfLeaf(number, original, text_steps(lines, placement))


class SearchablePdf:
    """Call `add` for each page of one document, and then `write` if it `can_be_written`."""

    def __init__(self) -> None:
        self._text = TextLayer()
        self._original: Path | None = None
        self._overlays: dict[int, bytes] = {}
        self._scans: dict[int, tuple[Scan, int]] = {}

    def add(self, leaf: PdfLeaf) -> None:
        """One page."""
        self._original = leaf.original
        if leaf.scan:
            self._scans[leaf.number] = leaf.scan, leaf.rotation
        if leaf.text:
            self._overlays[leaf.number] = self._text.operators(leaf.text)

    def can_be_written(self) -> bool:
        """A new document could not have the password that guards its original's restrictions."""
        if self._original and self._scans and is_restricted(self._original):
            warn(
                f"{self._original}: has both redaction marks and restrictions, so it gets no "
                "searchable copy. Apply the marks first."
            )
            return False
        return True

    def write(self, file: BinaryIO) -> None:
        """The copy of a restricted PDF is encrypted just as that is."""
        from pikepdf import PikepdfError

        is_bound = bool(self._scans)
        try:
            document, pages = self._bound_scans() if is_bound else self._copy()
            with document:
                font = self._text.font(document)
                for number, overlay in self._overlays.items():
                    _lay_over(document, pages[number], overlay, font)
                document.save(file, encryption=document.is_encrypted, fix_metadata_version=False)
        except (PikepdfError, ValueError, LookupError, TypeError):
            if is_bound or not self._original:
                raise
            warn(f"{self._original}: is too damaged to take text, so its copy has none. Mend it.")
            file.truncate(file.seek(0))
            file.write(self._original.read_bytes())

    def _bound_scans(self) -> tuple[Any, dict[int, Any]]:
        import img2pdf
        import pikepdf

        document, pages = pikepdf.new(), {}
        any_size = img2pdf.get_fixed_dpi_layout_fun((72, 72))
        while self._scans:
            (image, matrix, size), rotation = self._scans.pop(number := min(self._scans))
            with pikepdf.open(io.BytesIO(img2pdf.convert(image, layout_fun=any_size))) as one:
                scan = document.copy_foreign(one.pages[0].Resources.XObject.Im0)
            drawing = "{} 0 0 {} 0 0 cm {} {} {} {} {} {} cm /Scan Do".format(*size, *matrix)
            pages[number] = page = document.add_blank_page()
            page.MediaBox, page.Rotate = [0, 0, *size], rotation
            page.Resources = pikepdf.Dictionary(XObject={"/Scan": scan})
            page.Contents = document.make_stream(drawing.encode())
        return document, pages

    def _copy(self) -> tuple[Any, dict[int, Any]]:
        import pikepdf

        assert self._original
        document = pikepdf.open(self._original)
        with open_pdf(self._original) as shown:
            if len(shown) != len(document.pages):
                raise ValueError("the two libraries find different pages")
        if "/SigFlags" in document.Root.get("/AcroForm", {}):
            warn(
                f"{self._original}: any signature on it does not hold for its searchable copy. "
                "Keep both."
            )
        return document, dict(enumerate(document.pages))


def seems_untouched(copy: BinaryIO, original: Path | None) -> bool:
    """For a copy whose digest is unknown: it has our text, and no note that its original lacks."""
    import pikepdf

    def notes(file: BinaryIO | Path) -> int:
        with pikepdf.open(file) as document:
            return sum(len(page.obj.get("/Annots", ())) for page in document.pages)

    with suppress(pikepdf.PikepdfError, OSError, TypeError):
        content = copy.read()
        was_saved_again = content.count(b"\n%%EOF") > 1
        own = notes(original) if original else 0
        return b"/Boxes" in content and not was_saved_again and notes(copy) <= own
    return False


def _placement(page: Any, size: tuple[int, int]) -> Placement:
    """From the pixels that PDFium rendered to the page's own space, however it is turned or cut."""
    from pypdfium2 import PdfPosConv

    width, height = size
    to_page = PdfPosConv(page, (0, 0, width, height, 0)).to_page
    origin, right, top = np.array([to_page(0, height), to_page(width, height), to_page(0, 0)])
    return np.array([(right - origin) / width, (top - origin) / height, origin])


def _upright_rotation(page: Transcript) -> int:
    x, y = sum((one.line.direction * one.line.length for one in page.lines), np.zeros(2))
    return round(np.arctan2(-y, x) / (np.pi / 2)) % 4 * 90


def is_restricted(path: Path) -> bool:
    from pypdfium2 import raw

    with open_pdf(path) as document:
        return raw.FPDF_GetSecurityHandlerRevision(document) >= 0


def _lay_over(document: Any, page: Any, text: bytes, font: Any) -> None:
    """The page's own streams are left as they are, and its resources may be other pages' too."""
    from pikepdf import Array, Dictionary, Stream, parse_content_stream

    own = page.obj.get("/Contents")
    streams = own if isinstance(own, Array) else [own]
    page.Contents = kept = [x for x in streams if isinstance(x, Stream) and _OURS not in x]
    # Some writers save the graphics state more often than they restore it.
    saves = Counter(str(step.operator) for step in parse_content_stream(page, "q Q"))
    resources = dict(page.obj.get("/Resources", {}).items())
    fonts = dict(resources.get("/Font", {}).items())
    name = next(name for n in count() if (name := f"{FONT}{n}") not in fonts)
    restore = b"\nQ" * (1 + max(saves["q"] - saves["Q"], 0))
    before, after = (
        document.make_stream(content, {_OURS: True})
        for content in (b"q\n", restore + b"\n" + text.replace(FONT.encode(), name.encode()))
    )
    page.Resources = Dictionary(resources | {"/Font": Dictionary(fonts | {name: font})})
    page.Contents = [before, *kept, after]


# An image file's page as a PDF's image, with no loss that the file does not have already.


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
