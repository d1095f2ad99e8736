"""The pages of a PDF file as pixels, through PDFium."""

from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from ctypes import addressof
from functools import lru_cache
from pathlib import Path
from threading import Lock
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, UInt8

from hwrjax.errors import HwrjaxError
from hwrjax.formats.text_files import unreadable
from hwrjax.limits import MAX_PAGES, MAX_PIXELS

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


# What a page that PDFium has opened shows: how fine its detail is, and where its typed text is.


POINTS_AN_INCH = 72
_LEAST_DPI = 200
"""For any page that is more than one scan."""
_LONG_SIDE, _SHORT_SIDE = 5000, 2500
"""Pixels. No page needs more than both to be read."""
_LONGEST_SIDE, _MOST_PIXELS = 65_000, MAX_PIXELS // 2
_LOGO = 0.01
"""Images that together cover a smaller share of the page do not set its resolution."""
_DEEPEST_FORM = 64
_UNIT_SQUARE = ((0, 0), (1, 0), (0, 1))

Size = tuple[int, int]


class Structure(NamedTuple):
    """A page's unit in points, and the size of each masked image with the size of its mask."""

    unit: float = 1.0
    masked: tuple[tuple[Size, Size], ...] = ()


def pixels_a_unit(page: Any, structure: Structure, name: str) -> float:
    """The scale at which the page loses no detail, within what memory allows."""
    short, long = sorted(page.get_size())
    scans, has_more = [], _has_visible_annotation(page)
    for part in _visible_parts(page):
        if _is_image(part):
            scans.append(_density_and_area(part, structure, name))
        else:
            has_more = True
    scans.sort(reverse=True)
    shares = np.cumsum([area / (short * long) for _, area in scans])
    scale = next((one[0] for one, share in zip(scans, shares, strict=True) if share > _LOGO), 0)
    if has_more or len(scans) != 1 or shares[0] <= 0.5:
        scale = max(scale, _LEAST_DPI / POINTS_AN_INCH * structure.unit)
    enough = max(_LONG_SIDE / long, _SHORT_SIDE / short)
    return min(scale, enough, _LONGEST_SIDE / long, (_MOST_PIXELS / (short * long)) ** 0.5)


def typed_boxes(page: Any) -> Float[np.ndarray, "characters 4"]:
    """Left, bottom, right and top of each character that is real text and can be seen."""
    from pypdfium2 import raw

    shown: dict[int, Any] = {}
    for part in _visible_parts(page):
        if part.type == raw.FPDF_PAGEOBJ_TEXT:
            shown[addressof(part.raw.contents)] = _bounds(part)
        elif shown and _is_image(part):
            # Some scanners hide the text that they recognise beneath the scan.
            low, high = _bounds(part)
            shown = {
                key: box for key, box in shown.items() if (box < low).any() or (box > high).any()
            }
    text, boxes = page.get_textpage(), []
    for index in range(text.count_chars() if shown else 0):
        owner = raw.FPDFText_GetTextObject(text, index)
        if owner and addressof(owner.contents) in shown:
            boxes.append(text.get_charbox(index))
    return np.reshape(boxes, (-1, 4))


def hide_icons(page: Any) -> None:
    """A comment's or an attachment's icon would be read as a letter. The file is not changed."""
    from pypdfium2 import raw

    for annotation, kind in _annotations(page):
        if kind in (raw.FPDF_ANNOT_TEXT, raw.FPDF_ANNOT_FILEATTACHMENT):
            raw.FPDFAnnot_SetFlags(annotation, raw.FPDF_ANNOT_FLAG_HIDDEN)


def redaction_marks(page: Any) -> Float[np.ndarray, "marks 4 2"]:
    """The corners of all that is marked for redaction, in the page's own space."""
    from pypdfium2 import raw

    marks = []
    for annotation, kind in _annotations(page):
        if kind != raw.FPDF_ANNOT_REDACT:
            continue
        raw.FPDFAnnot_GetRect(annotation, box := raw.FS_RECTF())
        marks.append([(x, y) for x in (box.left, box.right) for y in (box.bottom, box.top)])
    return np.reshape(marks, (-1, 4, 2))


def images_of(page: Any) -> Iterator[Any]:
    """Those inside form XObjects too."""
    return filter(_is_image, _visible_parts(page))


def _visible_parts(page: Any) -> Iterator[Any]:
    """In the order of painting."""
    from pypdfium2 import raw

    for part in page.get_objects(max_depth=_DEEPEST_FORM):
        is_unseen = (
            part.type == raw.FPDF_PAGEOBJ_TEXT
            and raw.FPDFTextObj_GetTextRenderMode(part) == raw.FPDF_TEXTRENDERMODE_INVISIBLE
        )
        if not is_unseen and part.type != raw.FPDF_PAGEOBJ_FORM:
            yield part


def _is_image(part: Any) -> bool:
    from pypdfium2 import PdfImage

    return isinstance(part, PdfImage)


def _has_visible_annotation(page: Any) -> bool:
    """A tablet may keep its ink in annotations."""
    from pypdfium2 import raw

    return bool(
        {kind for _, kind in _annotations(page)} - {raw.FPDF_ANNOT_LINK, raw.FPDF_ANNOT_POPUP}
    )


def _annotations(page: Any) -> Iterator[tuple[Any, int]]:
    from pypdfium2 import raw

    for index in range(raw.FPDFPage_GetAnnotCount(page)):
        annotation = raw.FPDFPage_GetAnnot(page, index)
        yield annotation, raw.FPDFAnnot_GetSubtype(annotation)
        raw.FPDFPage_CloseAnnot(annotation)


def _density_and_area(image: Any, structure: Structure, name: str) -> tuple[float, float]:
    """Pixels to a unit of the page, and square units. A mask may be finer than its image."""
    own = image.get_px_size()
    size = max([own, *(mask for masked, mask in structure.masked if masked == own)], key=np.prod)
    if size[0] * size[1] > MAX_PIXELS:
        raise HwrjaxError(
            f"{name}: has more than the limit of {MAX_PIXELS:,} pixels. Scan it more coarsely."
        )
    origin, *corners = _on_page(image, [image.get_matrix().on_point(*at) for at in _UNIT_SQUARE])
    sides = np.linalg.norm(corners - origin, axis=1)
    if not sides.all():
        return 0.0, 0.0
    coarse, fine = sorted(size / sides)
    # A fax keeps the detail of its finer direction, but a stretched gradient has none to keep.
    density = (coarse * fine) ** 0.5 if fine < 1.1 * coarse else min(fine, 2.5 * coarse)
    return float(density), float(sides.prod())


def _bounds(part: Any) -> Float[np.ndarray, "2 2"]:
    left, bottom, right, top = part.get_bounds()
    corners = _on_page(part, [(x, y) for x in (left, right) for y in (bottom, top)])
    return np.array([corners.min(0), corners.max(0)])


def _on_page(part: Any, points: list[tuple[float, float]]) -> Float[np.ndarray, "points 2"]:
    """PDFium places a part within the form XObject that holds it."""
    while part := part.container:
        points = [part.get_matrix().on_point(*point) for point in points]
    return np.array(points)


# What PDFium does not tell about a page, through pikepdf: its unit of length and its masks.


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
