"""The user's own document, with invisible text laid over its handwriting."""

import io
from collections import Counter
from contextlib import closing, suppress
from itertools import count
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from hwrjax.errors import warn
from hwrjax.io.images.pdf import has_redaction_marks, is_pdf, open_pdf
from hwrjax.io.images.pdf_contents import typed_boxes
from hwrjax.io.images.sources import file_and_page
from hwrjax.output.pdf_scans import Scan, scan_of
from hwrjax.output.pdf_text import (
    FONT,
    Placement,
    TextLayer,
    TextSteps,
    is_typed,
    placed_lines,
    text_steps,
)
from hwrjax.page.transcript import Transcript

_OURS = "/Hwrjax"
"""Marks the streams that are added to a page, so that a second reading replaces the first."""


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
        if self._original and self._scans and _is_restricted(self._original):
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


def _is_restricted(path: Path) -> bool:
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
