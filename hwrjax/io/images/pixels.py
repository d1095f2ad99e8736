"""Any image, as 8-bit grey or RGB pixels the right way up."""

import base64
import io
import struct
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import UInt8
from PIL import ExifTags, Image, ImageOps, UnidentifiedImageError

from hwrjax.core.limits import MAX_PAGES, MAX_PIXELS
from hwrjax.errors import HwrjaxError
from hwrjax.io.images.pdf import count_pdf_pages, is_pdf, render_pdf_page
from hwrjax.io.text_files import unreadable

Pixels = UInt8[np.ndarray, "height width *colours"]

SUFFIXES = (
    ".png",
    ".jpg",
    ".jpeg",
    ".tif",
    ".tiff",
    ".bmp",
    ".webp",
    ".gif",
    ".pgm",
    ".pbm",
    ".ppm",
    ".jp2",
    ".heic",
    ".heif",
    ".pdf",
)
# Pillow would hand some other formats to outside programs.
_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "WEBP", "GIF", "PPM", "JPEG2000", "HEIF")
_LOSSLESS = ("PNG", "TIFF", "BMP", "GIF", "PPM")
_TOO_LARGE = (Image.DecompressionBombError, Image.DecompressionBombWarning)
_DAMAGE = (
    *(OSError, ValueError, SyntaxError, EOFError, TypeError),
    *(LookupError, RuntimeError, struct.error),
)


class Header(NamedTuple):
    """What an image states about itself."""

    format: str | None = None
    mode: str | None = None
    orientation: int = 1
    """As EXIF numbers it."""
    dpi: tuple[float, float] | None = None
    """Across and down, as the pixels are stored."""
    is_lossless: bool = False

    @property
    def shown_dpi(self) -> tuple[float, float] | None:
        """Across and down, after the EXIF rotation."""
        return self.dpi and (self.dpi[::-1] if self.orientation > 4 else self.dpi)


def count_pages(path: Path) -> int:
    """The pages of a PDF or TIFF file. A file that `read_image` will refuse counts as one."""
    pages = count_pdf_pages(path) if is_pdf(path) else _count_tiff_pages(path)
    return pages if pages <= MAX_PAGES else 1


def read_image(path: Path, page: int = 0) -> Pixels:
    """One page of an image file or a PDF."""
    return read_with_header(path, page)[0]


def read_with_header(path: Path, page: int = 0) -> tuple[Pixels, Header]:
    """`read_image` and `read_header`, with the file opened once."""
    if page == 0 and (count_pdf_pages if is_pdf(path) else _count_tiff_pages)(path) > MAX_PAGES:
        raise HwrjaxError(f"{path}: has more than the limit of {MAX_PAGES:,} pages. Split it.")
    if is_pdf(path):
        return render_pdf_page(path, page), Header()
    name = f"{path}#{page + 1}" if page else str(path)
    try:
        with Image.open(path, formats=_formats()) as image:
            # A HEIC file opens at its main image, which need not be its first.
            if page:
                image.seek(page)
            header = header_of(image)
            return from_pillow(image, name), header
    except _TOO_LARGE as error:
        raise _too_large(name) from error
    except UnidentifiedImageError as error:
        kinds = "a PNG, JPEG, TIFF, BMP, WebP, HEIC or PDF file"
        cause = f"is not {kinds}" if path.stat().st_size else "is empty"
        raise HwrjaxError(f"{path}: {cause}. Save or scan it again.") from error
    except _DAMAGE as error:
        if isinstance(error, OSError) and error.errno:
            raise unreadable(path, error) from error
        raise _damaged(name, error) from error


def read_header(path: Path, page: int = 0) -> Header:
    """Nothing is known of a PDF, or of a file that will not open."""
    with suppress(*_DAMAGE, *_TOO_LARGE), Image.open(path, formats=_formats()) as image:
        if page:
            image.seek(page)
        return header_of(image)
    return Header()


def header_of(image: Image.Image) -> Header:
    """That of a Pillow image."""
    orientation, dpi = 1, None
    with suppress(*_DAMAGE):
        across, down = map(float, image.info.get("dpi") or image.info["resolution"])
        dpi = (across, down) if across > 0 and down > 0 else None
    # To look for a PNG's EXIF data, Pillow decodes all of it.
    if image.format != "PNG" or "exif" in image.info:
        with suppress(*_DAMAGE):
            orientation = int(image.getexif().get(ExifTags.Base.Orientation, 1))
    is_lossless = image.format in _LOSSLESS and "jpeg" not in str(image.info.get("compression"))
    return Header(image.format, image.mode, orientation, dpi, is_lossless)


def from_data_url(url: str, name: str) -> Pixels:
    """An image that is written out in base 64, as the review page exports it."""
    try:
        content = base64.b64decode(url.partition(",")[2])
    except ValueError:
        content = b""
    return from_bytes(content, name)


def from_bytes(content: bytes, name: str) -> Pixels:
    """An image file that another file holds."""
    try:
        with Image.open(io.BytesIO(content), formats=_formats()) as image:
            return from_pillow(image, name)
    except (*_DAMAGE, Image.DecompressionBombError) as error:
        raise HwrjaxError(f"{name}: its image is damaged. Export it again.") from error


def from_pillow(image: Image.Image, name: str) -> Pixels:
    """A Pillow image in any mode, turned as its EXIF data say."""
    if image.width * image.height > MAX_PIXELS:
        raise _too_large(name)
    try:
        image = ImageOps.exif_transpose(image)
        if image.mode.startswith(("I", "F")):
            return from_array(np.asarray(image), name)
        opaque = image.mode == "RGBA" and np.asarray(image.getchannel("A")).min() == 255
        if image.has_transparency_data and not opaque:
            return from_array(np.asarray(image.convert("RGBA")), name)
        return from_array(np.asarray(image.convert("L" if image.mode in "1L" else "RGB")), name)
    except _DAMAGE as error:
        raise _damaged(name, error) from error


def from_array(array: Any, name: str) -> Pixels:
    """Grey, grey and alpha, RGB or RGBA values of any numeric type and range."""
    array = np.asarray(array)
    array = array[..., None] if array.ndim == 2 else array
    if array.ndim != 3 or array.shape[2] > 4 or not array.size or array.dtype.kind not in "biuf":
        raise HwrjaxError(
            f"{name}: an array of {array.dtype} with shape {array.shape} is no image. "
            "Give numbers as [height, width] or [height, width, channels]."
        )
    if array.shape[0] * array.shape[1] > MAX_PIXELS:
        raise _too_large(name)
    if array.dtype != np.uint8:
        array = array.astype(np.float32)
        if not np.isfinite(array).all():
            raise HwrjaxError(
                f"{name}: holds NaN or infinity. Replace them with the paper's shade."
            )
        # The lightest pixel sets the scale, as 16-bit files often use only 12 bits.
        array -= min(array.min(), 0)
        array = np.rint(array * (255 / max(array.max(), 1e-6))).astype(np.uint8)
    if array.shape[2] in (2, 4):
        array = _flatten(array[..., :-1], array[..., -1:])
    return np.ascontiguousarray(array[..., 0] if array.shape[2] == 1 else array)


@cache
def _formats() -> tuple[str, ...]:
    from pi_heif import register_heif_opener
    from PIL import PngImagePlugin

    register_heif_opener()
    # A printer's colour profile is larger than Pillow expects of any one chunk.
    PngImagePlugin.MAX_TEXT_CHUNK = PngImagePlugin.MAX_TEXT_MEMORY
    return _FORMATS


def _count_tiff_pages(path: Path) -> int:
    """In a file that is cut short, the first page that is lost counts too, so it is reported."""
    if path.suffix.lower() not in (".tif", ".tiff"):
        return 1
    pages = 1
    try:
        with Image.open(path, formats=["TIFF"]) as image:
            while pages <= MAX_PAGES:
                pages += 1
                image.seek(pages - 1)
    except EOFError:
        return pages - 1
    except (*_DAMAGE, Image.DecompressionBombError):
        pass
    return pages


def _flatten(colours: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """Lay the image on white paper, or on black if all that shows is light ink."""
    if alpha.min() == 255:
        return colours
    visible = colours[alpha[..., 0] > alpha.max() // 2]
    light_ink = 0 < len(visible) < alpha.size / 2 and visible.min() > 160
    opacity = alpha.astype(np.uint16)
    return ((colours * opacity + (0 if light_ink else 255) * (255 - opacity)) // 255).astype(
        np.uint8
    )


def _too_large(name: str) -> HwrjaxError:
    return HwrjaxError(f"{name}: has more than the limit of {MAX_PIXELS:,} pixels. Crop it.")


def _damaged(name: str, error: Exception) -> HwrjaxError:
    return HwrjaxError(f"{name}: is damaged or cut short ({error}). Save or scan it again.")
