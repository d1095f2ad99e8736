"""The user's own document, with invisible text laid over its handwriting."""

import io
import zlib
from contextlib import closing
from itertools import count
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from hwrjax.errors import HwrjaxError, warn
from hwrjax.io.images.pdf import is_pdf, open_pdf
from hwrjax.io.images.pdf_contents import typed_boxes
from hwrjax.io.images.pdf_structure import parsed
from hwrjax.io.images.sources import file_and_page
from hwrjax.output.pdf_scans import Scan, scan_of
from hwrjax.output.pdf_text import FONT, Placement, TextLayer, is_typed, placed_lines
from hwrjax.page.transcript import Transcript

_OURS = "/Hwrjax"
"""Marks the streams that are added to a page, so that a second reading replaces the first."""


class SearchablePdf:
    """Call `add` for each page of one document, and then `finish`."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._text = file, TextLayer()
        self._original: Path | None = None
        self._overlays: dict[int, bytes] = {}
        self._scans: dict[int, tuple[Scan, int]] = {}

    def add(self, page: Transcript, jpeg: bytes) -> None:
        """One page. `jpeg` holds its pixels, in case no file does."""
        (path, number), lines = file_and_page(page.name), placed_lines(page)
        if is_pdf(path) and path.is_file():
            self._original = path
            if not lines:
                return
            with open_pdf(path) as document, closing(document[number]) as own:
                placement, boxes = _placement(own, page.size), typed_boxes(own)
            typed = (boxes.reshape(-1, 2, 2) - placement[2]) @ np.linalg.inv(placement[:2])
            lines = [
                [word for word in words if not is_typed(word[1], typed, page.pixels)]
                for words in lines
            ]
        else:
            scan = scan_of(page, jpeg)
            self._scans[number] = scan, _upright_rotation(page)
            placement = np.eye(3, 2) * scan.size / page.size
        self._overlays[number] = self._text.operators(lines, placement)

    def finish(self) -> None:
        """Write the file."""
        if not (original := self._original):
            return self._write(*self._bound_scans())
        # On a damaged file pypdf raises errors of every kind, and PDFium mends most such files.
        for repair in (False, True):
            try:
                writer = _copy(original, repair=repair)
                return self._write(writer, dict(enumerate(writer.pages)))
            except (HwrjaxError, OSError):
                raise
            except Exception:
                self._file.seek(0)
                self._file.truncate()
        warn(f"{original}: is too damaged to take text, so its copy has none. Save it anew.")
        self._file.write(original.read_bytes())

    def _bound_scans(self) -> tuple[Any, dict[int, Any]]:
        from pypdf import PdfWriter

        writer, pages = PdfWriter(), {}
        writer.pdf_header = "%PDF-1.5"
        for number, (scan, rotation) in self._scans.items():
            (width, height), matrix = scan.size, " ".join(map(str, scan.matrix))
            entries = {
                "/Resources": {"/XObject": {"/Scan": scan.image}},
                "/Contents": ({}, f"{width} 0 0 {height} 0 0 cm {matrix} cm /Scan Do".encode()),
                "/Rotate": rotation,
            }
            pages[number] = writer.add_blank_page(width, height)
            pages[number].update(_as_pdf(writer, entries))
        return writer, pages

    def _write(self, writer: Any, pages: dict[int, Any]) -> None:
        font = writer._add_object(_as_pdf(writer, self._text.font()))
        for number, overlay in self._overlays.items():
            _lay_over(writer, pages[number], overlay, font)
        writer.write(self._file)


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


def _copy(path: Path, *, repair: bool) -> Any:
    """All of a document, in a pypdf writer."""
    from pypdf import PdfWriter

    with open_pdf(path) as document:
        pages, repaired = len(document), io.BytesIO()
        if repair:
            document.save(repaired)
    with repaired if repair else path.open("rb") as file, parsed(file) as reader:
        writer = PdfWriter(clone_from=reader)
        writer.pdf_header = reader.pdf_header
    if len(writer.pages) != pages:
        raise ValueError("the two libraries find different pages")
    if reader.is_encrypted:
        warn(f"{path}: restricts its use, and its searchable copy does not. Protect that anew.")
    if "/AcroForm" in writer.root_object and "/SigFlags" in _own(writer.root_object, "/AcroForm"):
        warn(f"{path}: any signature on it does not hold for its searchable copy. Keep both.")
    return writer


def _lay_over(writer: Any, page: Any, text: bytes, font: Any) -> None:
    """The page's own streams are left as they are, and its resources may be other pages' too."""
    own = page.get("/Contents")
    listed = own.get_object() if own is not None else None
    streams = listed if isinstance(listed, list) else [own]
    streams = [one for one in streams if one is not None and isinstance(one.get_object(), dict)]
    resources = _own(page, "/Resources")
    fonts = _own(resources, "/Font")
    name = next(name for n in count() if (name := f"{FONT}{n}") not in fonts)
    kept = [one for one in streams if _OURS not in one.get_object()]
    page.update(_as_pdf(writer, {"/Contents": kept}))
    restore = b"\nQ" * (1 + _unrestored_states(page))
    entries = {
        "/Resources": resources | {"/Font": fonts | {name: font}},
        "/Contents": [
            ({_OURS: True}, b"q\n"),
            *kept,
            ({_OURS: True}, restore + b"\n" + text.replace(FONT.encode(), name.encode())),
        ],
    }
    page.update(_as_pdf(writer, entries))


def _unrestored_states(page: Any) -> int:
    """Some writers save the graphics state more often than they restore it."""
    contents = page.get_contents()
    words = contents.get_data().split() if contents is not None else []
    if words.count(b"q") == words.count(b"Q"):
        return 0
    operators = [operator for _, operator in contents.operations]
    return max(operators.count(b"q") - operators.count(b"Q"), 0)


def _own(holder: Any, key: str) -> dict:
    """A copy of the dictionary under a key, or an empty one."""
    value = holder[key].get_object() if key in holder else None
    return dict(value.items()) if isinstance(value, dict) else {}


def _as_pdf(writer: Any, value: Any) -> Any:
    """Python's values as pypdf's. A `str` is a name, and a pair is a stream's entries and data."""
    from pypdf import generic

    match value:
        case generic.PdfObject():
            return value
        case dict():
            pairs = ((generic.NameObject(key), _as_pdf(writer, one)) for key, one in value.items())
            return generic.DictionaryObject(pairs)
        case list():
            return generic.ArrayObject(_as_pdf(writer, one) for one in value)
        case (entries, content):
            if "/Filter" not in entries:
                entries, content = entries | {"/Filter": "/FlateDecode"}, zlib.compress(content)
            stream = generic.StreamObject()
            stream.update(_as_pdf(writer, entries))
            stream.set_data(content)
            return writer._add_object(stream)
    kinds = {
        str: generic.NameObject,
        bytes: generic.ByteStringObject,
        bool: generic.BooleanObject,
        int: generic.NumberObject,
        float: generic.FloatObject,
    }
    return kinds[type(value)](value)
