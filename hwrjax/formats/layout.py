"""PAGE XML and ALTO: a page's image, and its words or lines with their outlines and text."""

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import cv2
import numpy as np
from jaxtyping import Float
from lxml import etree
from PIL import Image

from hwrjax.errors import HwrjaxError, warn
from hwrjax.formats.images import SUFFIXES, Picture, Pixels, Source, read_with_header
from hwrjax.formats.text_files import read_bytes

Element = Any
ROOTS = ("PcGts", "alto")
ALTO_IMAGE = "{*}Description/{*}sourceImageInformation/{*}fileName"
SAFE_PARSING = {"resolve_entities": False, "no_network": True, "load_dtd": False}
_NUMBER = r"-?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?"

Points = Float[np.ndarray, "points 2"]


class Region(NamedTuple):
    """A word or a line. Its outline is in the document's unit."""

    element: Element
    source: Source
    text: str
    outline: Points


class LayoutLine(NamedTuple):
    """A line as a whole, its words if they have outlines of their own, and its baseline, if any."""

    whole: Region
    words: list[Region]
    baseline: Points


Scale = Float[np.ndarray, " 2"]


@dataclass(frozen=True, eq=False)
class PageImage:
    """A page of an image file, with what a document states about it, in the document's unit."""

    document: Path
    file: Path
    number: int
    stated_size: tuple[float, float] | None
    unit: str
    outlines: list[Points] = field(default_factory=list)

    def load(self) -> tuple[Pixels, Scale]:
        """The pixels that the coordinates refer to, and how many of them make a unit."""
        return _fit(self)

    def cut_out(self, name: str, outline: Points, clockwise: float) -> Picture:
        """What lies within an outline, turned by so many degrees."""
        pixels, scale = self.load()
        corners = np.clip((outline * scale).round(), 0, pixels.shape[1::-1]).astype(np.int32)
        if len(corners) < 3 or (np.ptp(corners, axis=0) == 0).any():
            raise HwrjaxError(f"{name}: has no outline inside {self.file}. Check its coordinates.")
        (left, top), (right, bottom) = corners.min(0), corners.max(0)
        region, corners = pixels[top:bottom, left:right].copy(), corners - corners.min(0)
        inside = np.zeros(region.shape[:2], np.uint8)
        cv2.fillPoly(inside, [corners], (1,))
        # Paper replaces what lies outside, which may be the descenders of the line above.
        paper = np.median(region[inside > 0], axis=0)
        region[inside == 0] = paper
        picture = Picture(region, int(left), int(top))
        return _turned(picture, corners, clockwise, paper) if clockwise % 360 else picture


class LayoutPage(NamedTuple):
    """An image and its lines, in document order."""

    element: Element
    image: PageImage
    lines: list[LayoutLine]


class Layout(NamedTuple):
    """A parsed document."""

    path: Path
    root: Element
    pages: list[LayoutPage]

    @property
    def is_alto(self) -> bool:
        """Whether it is ALTO, and not PAGE."""
        return tag_of(self.root) == "alto"

    @property
    def lines(self) -> list[LayoutLine]:
        """Those of all its pages."""
        return [line for page in self.pages for line in page.lines]

    @property
    def regions(self) -> list[Region]:
        """What there is to read: the words, and the lines that are not divided into words."""
        return [region for line in self.lines for region in line.words or [line.whole]]

    @property
    def transcribed(self) -> list[Region]:
        """The regions with text. A line stands for its words where it has text that they lack."""
        found = []
        for whole, words, _ in self.lines:
            written = [word for word in words if word.text.strip()]
            lacking = len("".join(whole.text.split())) > sum(len(word.text) for word in written)
            found += [whole] if lacking and len(written) < max(len(words), 1) else written
        return found


def read_layout(path: Path) -> Layout:
    """Parse either format, in any version. Entities are refused, and nothing is fetched."""
    parser = etree.XMLParser(strip_cdata=False, **SAFE_PARSING)
    try:
        root = etree.fromstring(read_bytes(path), parser)
    except etree.XMLSyntaxError as error:
        raise HwrjaxError(f"{path}: is not valid XML ({error.msg}). Export it again.") from error
    declarations = root.getroottree().docinfo.internalDTD
    if declarations is not None and any(True for _ in declarations.iterentities()):
        raise HwrjaxError(f"{path}: declares XML entities, which are never expanded. Remove them.")
    if tag_of(root) not in ROOTS:
        raise HwrjaxError(f"{path}: is neither PAGE XML nor ALTO. Export it as one of those.")
    read_page = _alto_page if tag_of(root) == "alto" else _page
    pages = [read_page(page, path, number) for number, page in enumerate(root.iter("{*}Page"))]
    return Layout(path, root, pages)


def tag_of(element: Element) -> str:
    """An element's name without its namespace. A comment has none."""
    return etree.QName(element).localname if isinstance(element.tag, str) else ""


def main_text(element: Element) -> str:
    """PAGE takes the lowest index as the main reading."""
    readings = sorted(element.findall("{*}TextEquiv"), key=reading_index)
    return (readings[0].findtext("{*}Unicode") or "") if readings else ""


def reading_index(reading: Element) -> int:
    """A TextEquiv's place among its siblings."""
    index = reading.get("index", "")
    return int(index) if index.isdecimal() else 0


def hyphen_of(line: Element) -> str:
    """The mark with which an ALTO line breaks its last word, if it does."""
    if (hyphen := line.find("{*}HYP")) is None:
        return ""
    mark = hyphen.get("CONTENT", "").strip()
    # Some tools write the soft hyphen, which does not show, or a character's number.
    return "-" if mark in ("", "\u00ad") or mark.isdecimal() else mark


def _page(page: Element, path: Path, _: int) -> LayoutPage:
    file = find_image(path, page.get("imageFilename", ""))
    image = PageImage(path, file, 0, _size(page, "imageWidth", "imageHeight"), "pixel")

    def region(element: Element, text: str) -> Region:
        turn = _inherited(element, "orientation") + _inherited(element, "readingOrientation")
        return _region(element, image, text, _page_points(element.find("{*}Coords")), turn)

    lines = []
    for line in page.iter("{*}TextLine"):
        words = [region(word, main_text(word)) for word in line.findall("{*}Word")]
        whole = region(line, main_text(line) or _joined(word.text for word in words))
        lines.append(LayoutLine(whole, words, _page_points(line.find("{*}Baseline"))))
    return LayoutPage(page, image, lines)


def _page_points(element: Element | None) -> Points:
    if element is None:
        return _points("")
    old = " ".join(f"{point.get('x')},{point.get('y')}" for point in element.findall("{*}Point"))
    return _points(element.get("points") or old)


def _alto_page(page: Element, path: Path, number: int) -> LayoutPage:
    root = page.getroottree()
    file = find_image(path, (root.findtext(ALTO_IMAGE) or "").strip())
    unit = (root.findtext("{*}Description/{*}MeasurementUnit") or "pixel").strip()
    image = PageImage(path, file, number, _size(page, "WIDTH", "HEIGHT"), unit)
    return LayoutPage(page, image, [_alto_line(line, image) for line in page.iter("{*}TextLine")])


def _alto_line(line: Element, image: PageImage) -> LayoutLine:
    strings, turn = line.findall("{*}String"), _inherited(line, "ROTATION")
    texts = [string.get("CONTENT", "") for string in strings]
    outlines = [_alto_points(string) for string in strings]
    if (mark := hyphen_of(line)) and any(texts):
        last = max(place for place, text in enumerate(texts) if text)
        texts[last] = texts[last].removesuffix(mark) + mark
        if len(outlines[last]) and len(box := _alto_points(line.find("{*}HYP"), strings[last])):
            outlines[last] = _around([outlines[last], box])
    outline = _alto_points(line)
    if not len(outline):
        outline = outlines[0] if len(outlines) == 1 else _around(outlines)
    placed = all(map(len, outlines)) and (len(strings) != 1 or _is_part(outlines[0], outline))
    words = zip(strings, texts, outlines, strict=True) if placed else ()
    return LayoutLine(
        _region(line, image, _joined(texts), outline, turn),
        [_region(string, image, text, own, turn) for string, text, own in words],
        _points(line.get("BASELINE", "")),
    )


def _is_part(word: Points, line: Points) -> bool:
    """Many tools put a whole line in one String with the line's box, where its polygon is finer."""
    size = np.ptp(word, axis=0)
    return bool(size.all() and (size < 0.9 * np.ptp(line, axis=0)).any())


def _alto_points(element: Element, level_with: Element | None = None) -> Points:
    """Its polygon or its box. A hyphen need not state a height."""
    if (polygon := element.find("{*}Shape/{*}Polygon")) is not None:
        return _points(polygon.get("POINTS", ""))
    level = element if level_with is None else level_with
    try:
        x, width = (float(element.get(name)) for name in ("HPOS", "WIDTH"))
        y, height = (float(level.get(name)) for name in ("VPOS", "HEIGHT"))
    except (TypeError, ValueError):
        return _points("")
    return _around([np.nan_to_num([[x, y], [x + width, y + height]])])


def _region(element: Element, image: PageImage, text: str, outline: Points, turn: float) -> Region:
    image.outlines.append(outline)
    unnamed, before = f"line {element.sourceline}", (element.getparent(), element.getprevious())
    if any(other is not None and other.sourceline == element.sourceline for other in before):
        unnamed += f", region {len(image.outlines)}"
    name = f"{image.document}#{element.get('id') or element.get('ID') or unnamed}"
    return Region(element, Source(name, partial(image.cut_out, name, outline, turn)), text, outline)


def _inherited(element: Element, name: str) -> float:
    """An angle in degrees, from the nearest element that states it."""
    stated = (one.get(name, "").strip() for one in (element, *element.iterancestors()))
    return next((float(angle) for angle in stated if re.fullmatch(_NUMBER, angle)), 0.0)


def _size(page: Element, *names: str) -> tuple[float, float] | None:
    size = _points(" ".join(page.get(name, "") for name in names))
    return (size[0, 0], size[0, 1]) if size.size == 2 and size.min() > 0 else None


def _points(listed: str) -> Points:
    numbers = [float(number) for number in re.findall(_NUMBER, listed)]
    return np.reshape(numbers[: len(numbers) // 2 * 2], (-1, 2))


def _around(outlines: list[Points]) -> Points:
    points = np.concatenate([_points(""), *outlines])
    if not len(points):
        return points
    (left, top), (right, bottom) = points.min(0), points.max(0)
    return np.array([[left, top], [right, top], [right, bottom], [left, bottom]])


def _joined(texts: Iterable[str]) -> str:
    return " ".join(filter(None, texts))


# The image that a PAGE or ALTO page describes: where it is, and how the coordinates lie on it.


_FOLDERS = (".", "..", "images", "../images", "../img", "../imgs", "../jpg", "../scans")
_UNITS_AN_INCH = {"mm10": 254, "inch1200": 1200}
_UNDO_EXIF = {
    3: Image.Transpose.ROTATE_180,
    6: Image.Transpose.ROTATE_90,
    8: Image.Transpose.ROTATE_270,
}
_THUMBNAIL = 400


def find_image(document: Path, named: str) -> Path:
    """Where the document says, or else in the folders near it that exports use."""
    relative = Path(unquote(named.removeprefix("file://")).replace("\\", "/"))
    suffixes = (*SUFFIXES, *map(str.upper, SUFFIXES))
    names = [str(relative), relative.name, named, *(document.stem + suffix for suffix in suffixes)]
    places = (document.parent / folder / name for name in names for folder in _FOLDERS)
    # Path.is_file raises on a folder that may not be entered.
    return next(filter(os.path.isfile, places), document.parent / (named or document.stem))


@lru_cache(maxsize=1)
def _fit(page: PageImage) -> tuple[Pixels, Scale]:
    shown, header = read_with_header(page.file, page.number)
    views = [shown]
    if header.orientation in _UNDO_EXIF:
        views.append(np.asarray(Image.fromarray(shown).transpose(_UNDO_EXIF[header.orientation])))
    ways = [(view, scale) for view in views for scale in _scales(page, view, header.dpi)]
    ways = [way for way in ways if _is_even(way[1])] or ways
    if len(ways) > 1:
        ways.sort(key=lambda way: -_ink_agreement(way[0], way[1], page.outlines))
    pixels, scale = ways[0]
    if pixels is not shown:
        warn(f"{page.document}: fits {page.file.name} as stored, so its EXIF rotation is ignored.")
    size = pixels.shape[1::-1]
    differs = page.stated_size and not np.allclose(page.stated_size, size, rtol=0.01)
    if page.stated_size and differs and (page.unit == "pixel" or not _is_even(scale)):
        width, height = page.stated_size
        done = "taken as they stand, as they fit its ink" if (scale == 1).all() else "scaled to it"
        warn(
            f"{page.document}: states a page of {width:g} by {height:g}, and {page.file.name} has "
            f"{size[0]} by {size[1]} pixels. The coordinates were {done}. If that is wrong, "
            "correct the stated size."
        )
    return pixels, scale


def _scales(page: PageImage, pixels: Pixels, resolution: tuple[float, float] | None) -> list[Scale]:
    """What a unit may be, the likeliest first. Some exports state the size of a larger scan."""
    size = np.array(pixels.shape[1::-1])
    if page.stated_size:
        scale = size / page.stated_size
        inside = all((outline <= 1.01 * size).all() for outline in page.outlines)
        doubtful = page.unit == "pixel" and inside and not np.allclose(scale, 1, rtol=0.01)
        return [scale, np.ones(2)] if doubtful else [scale]
    if page.unit not in _UNITS_AN_INCH:
        return [np.ones(2)]
    # Writers put 1, 72 or 96 where they do not know.
    if not resolution or not min(resolution) > 97:
        raise HwrjaxError(
            f"{page.document}: its MeasurementUnit is {page.unit}, and {page.file.name} states no "
            "scanning resolution. Give the Page its WIDTH and HEIGHT."
        )
    return [np.array(resolution, float) / _UNITS_AN_INCH[page.unit]]


def _is_even(scale: Scale) -> bool:
    return bool(np.isclose(scale[0], scale[1], rtol=0.05))


def _ink_agreement(pixels: Pixels, scale: Scale, outlines: list[Points]) -> float:
    """The correlation between lying in an outline and lying near a stroke."""
    shrink = min(1, _THUMBNAIL / max(pixels.shape))
    size = np.maximum(np.multiply(pixels.shape[1::-1], shrink), 1).astype(int).tolist()
    small = np.atleast_3d(cv2.resize(pixels, size, interpolation=cv2.INTER_AREA)).min(2)
    strokes = cv2.morphologyEx(small, cv2.MORPH_GRADIENT, np.ones((5, 5), np.uint8))
    inside = np.zeros_like(small)
    for outline in outlines:
        if len(outline) > 2:
            cv2.fillPoly(inside, [(outline * scale * shrink).round().astype(np.int32)], (1,))
    if not (np.ptp(inside) and np.ptp(strokes)):
        return 0.0
    return float(np.corrcoef(inside.ravel(), strokes.ravel())[0, 1])


def _turned(picture: Picture, corners: np.ndarray, clockwise: float, paper: np.ndarray) -> Picture:
    turn = cv2.getRotationMatrix2D((0, 0), -clockwise, 1)
    turned = corners @ turn[:, :2].T
    turn[:, 2] = -turned.min(0)
    size = np.maximum(np.ptp(turned, axis=0).round(), 1).astype(int).tolist()
    back = cv2.invertAffineTransform(turn)
    # OpenCV counts from the middle of a pixel, and boxes from its corner.
    turn[:, 2] += turn[:, :2].sum(1) / 2 - 0.5
    pixels = cv2.warpAffine(picture.pixels, turn, size, borderValue=np.resize(paper, 3).tolist())
    return picture._replace(pixels=pixels, turn_back=back)
