"""The things to read: files, folders, pages, regions of a page, and images in memory."""

import os
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import cv2
import numpy as np
from jaxtyping import Float, Int
from natsort import natsort_keygen, ns
from PIL import Image

from hwrjax.core.limits import MAX_PIXELS
from hwrjax.errors import HwrjaxError, warn
from hwrjax.io.images.pdf import has_redaction_marks, is_pdf
from hwrjax.io.images.pixels import (
    SUFFIXES,
    Header,
    Pixels,
    count_pages,
    from_array,
    from_bytes,
    from_data_url,
    from_pillow,
    header_of,
    read_with_header,
)

ImageLike = str | os.PathLike[str] | Image.Image | np.ndarray
_SORTED_AT_ONCE = 100_000
_NATURAL = natsort_keygen(alg=ns.PATH | ns.IGNORECASE)
_OBLONG = (1.1, 4.0)
"""A pixel's long side over its short one. Less does no harm, and more is a slip in the file."""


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
