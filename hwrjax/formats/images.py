"""The things to read: files, folders, pages and images in memory, as pixels the right way up."""

import base64
import io
import os
import re
import struct
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import cache, partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import cv2
import numpy as np
from jaxtyping import Float, Int, UInt8
from natsort import natsort_keygen, ns
from PIL import ExifTags, Image, ImageOps, UnidentifiedImageError

from hwrjax.errors import HwrjaxError, warn
from hwrjax.formats.pdf import count_pdf_pages, has_redaction_marks, is_pdf, render_pdf_page
from hwrjax.formats.text_files import unreadable
from hwrjax.limits import MAX_PAGES, MAX_PIXELS

ImageLike = str | os.PathLike[str] | Image.Image | np.ndarray
_SORTED_AT_ONCE = 100_000
_NATURAL = natsort_keygen(alg=ns.PATH | ns.IGNORECASE)
_OBLONG = (1.1, 4.0)
"""A pixel's long side over its short one. Less does no harm, and more is a slip in the file."""

Pixels = UInt8[np.ndarray, "height width *colours"]


class Picture(NamedTuple):
    """Pixels, and where their top left corner lies in the user's image."""

    pixels: Pixels
    left: int = 0
    top: int = 0
    outline: np.ndarray | None = None
    """For a line that was cut from a page and straightened, its outline on that page."""
    turn_back: Float[np.ndarray, "2 3"] | None = None
    """For a region that was turned or a fax that was stretched, the map that undoes this."""

    @property
    def file_scale(self) -> tuple[float, float]:
        """For a whole page, the file's pixels to one of these, across and down."""
        across, down = (1, 1) if self.turn_back is None else self.turn_back.diagonal().tolist()
        return across, down

    def place(self, boxes: Int[np.ndarray, "boxes 4"]) -> Int[np.ndarray, "boxes 4"]:
        """Boxes on these pixels as boxes on the user's image. An empty one stays empty."""
        if self.turn_back is not None:
            corners = boxes[:, [[0, 1], [2, 1], [2, 3], [0, 3]]] @ self.turn_back[:, :2].T
            corners = np.rint(corners + self.turn_back[:, 2]).astype(boxes.dtype)
            around = np.hstack([corners.min(1), corners.max(1)])
            boxes = np.where(boxes[:, :1] < boxes[:, 2:3], around, around[:, [0, 1, 0, 1]])
        return boxes + np.tile([self.left, self.top], 2)


class Source(NamedTuple):
    """One input. Nothing is opened until `load`, which raises `HwrjaxError` for a bad one."""

    name: str
    load: Callable[[], Picture]


class PassedOver:
    """Counts the files of a folder that were not used, so that one warning can name each kind."""

    def __init__(self, folder: Path, files: Iterable[Path] = ()) -> None:
        self._folder, self._counts, self._examples = folder, Counter[str](), dict[str, Path]()
        for file in files:
            self.add(file)

    def add(self, file: Path) -> None:
        """Count one more."""
        self._counts[file.suffix.lower()] += 1
        self._examples.setdefault(file.suffix.lower(), file)

    def warn(self, reason: str) -> None:
        """Say which they were, if there were any."""
        kinds = [
            str(self._examples[suffix].relative_to(self._folder))
            + f" and {count - 1:,} more like it" * (count > 1)
            for suffix, count in self._counts.items()
        ]
        if kinds:
            warn(f"{self._folder}: passed over {', '.join(kinds)}: {reason}.")


def sources_of(images: ImageLike | Iterable[ImageLike]) -> Iterator[Source]:
    """Lazily, a source for each image, each page of a TIFF file and each image below a folder."""
    if isinstance(images, np.ndarray) and images.ndim > 2 and images.shape[-1] + images.ndim > 7:
        images = list(images)
    single = isinstance(images, str | os.PathLike | Image.Image | np.ndarray)
    many: Any = [images] if single or not isinstance(images, Iterable) else images
    for index, image in enumerate(many):
        if isinstance(image, str | os.PathLike):
            yield from _sources_at(Path(image))
        else:
            name = f"image {index}"
            yield Source(name, partial(_picture_in_memory, image, name))


def file_source(path: Path, name: str | None = None, page: int = 0) -> Source:
    """One page of one file."""
    return Source(name or str(path), partial(_picture_in_file, path, page))


def file_and_page(name: str) -> tuple[Path, int]:
    """What a source of this name was read from, if that was a file."""
    numbered = re.fullmatch(r"(.*)#([1-9]\d*)", name, re.DOTALL)
    return (Path(numbered[1]), int(numbered[2]) - 1) if numbered else (Path(name), 0)


def embedded_source(content: str | bytes, name: str) -> Source:
    """An image that another file holds, as bytes or as a `data:` URL."""
    read = from_bytes if isinstance(content, bytes) else from_data_url
    return Source(name, partial(_picture, read, content, name))


def files_below(folder: Path) -> Iterator[Path]:
    """All that is not hidden, as a file manager sorts it. A link to a folder is not followed.

    A huge folder is sorted in runs, so that memory stays constant. A folder that cannot be listed
    stands for its files.
    """
    try:
        with os.scandir(folder) as listing:
            found = ((entry.name, entry.is_dir(follow_symlinks=False)) for entry in listing)
            while run := sorted(islice(found, _SORTED_AT_ONCE), key=_by_name):
                for name, is_folder in run:
                    if not name.startswith("."):
                        yield from files_below(folder / name) if is_folder else [folder / name]
    except OSError:
        yield folder


def is_image(file: Path) -> bool:
    """Whether its name says so."""
    return file.name.lower().endswith(SUFFIXES)


def failed_source(name: str, error: HwrjaxError) -> Source:
    """An input that is already known to be bad, so that it keeps its place in the batch."""

    def fail() -> Picture:
        raise error

    return Source(name, fail)


def _picture(read: Callable[..., Pixels], *arguments: Any) -> Picture:
    return Picture(read(*arguments))


def _picture_in_file(path: Path, page: int) -> Picture:
    return _with_square_pixels(*read_with_header(path, page))


def _picture_in_memory(image: Any, name: str) -> Picture:
    if not isinstance(image, Image.Image):
        return Picture(from_array(image, name))
    header = header_of(image)
    return _with_square_pixels(from_pillow(image, name), header)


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


def _with_square_pixels(pixels: Pixels, header: Header) -> Picture:
    """A fax has half as many rows to the inch as columns."""
    dpi, size = np.array(header.shown_dpi or (1, 1)), np.array(pixels.shape[1::-1])
    if not _OBLONG[0] < dpi.max() / dpi.min() <= _OBLONG[1]:
        return Picture(pixels)
    square = size * dpi.max() / dpi
    square = np.rint(square * min(1, (MAX_PIXELS / square.prod()) ** 0.5)).astype(int)
    return Picture(
        cv2.resize(pixels, square.tolist()), turn_back=np.eye(2, 3) * [*size / square, 0]
    )


def _by_name(entry: tuple[str, bool]) -> tuple:
    """Numbers by their value, and letters whatever their case."""
    return _NATURAL(entry[0]), entry


def _sources_at(path: Path) -> Iterator[Source]:
    if not os.path.isdir(path):  # noqa: PTH112  Path.is_dir raises on a name that is too long.
        yield from _pages(path)
        return
    empty, others = True, PassedOver(path)
    for file in files_below(path):
        # Trying to read a folder that cannot be listed gives the error that says why.
        if is_image(file) or (os.path.isdir(file) and not os.access(file, os.R_OK)):  # noqa: PTH112
            empty = False
            yield from _pages(file)
        else:
            others.add(file)
    others.warn("not named as an image")
    if empty:
        yield failed_source(str(path), HwrjaxError(f"{path}: holds no image. Check the path."))


def _pages(path: Path) -> Iterator[Source]:
    pages = count_pages(path)
    if is_pdf(path) and has_redaction_marks(path):
        warn(
            f"{path}: has redaction marks that were never applied. What they mark is left out of "
            "all results, but it is still in this file."
        )
    for page in range(pages):
        yield file_source(path, f"{path}#{page + 1}" if pages > 1 else None, page)


# Any image, as 8-bit grey or RGB pixels the right way up.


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
