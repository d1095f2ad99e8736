"""PAGE XML and ALTO: the words or lines of a page, with their outlines and their text."""

import re
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from lxml import etree

from hwrjax.errors import HwrjaxError
from hwrjax.io.images.page_images import PageImage, Points, find_image
from hwrjax.io.images.sources import Source
from hwrjax.io.text_files import read_bytes

Element = Any
ROOTS = ("PcGts", "alto")
ALTO_IMAGE = "{*}Description/{*}sourceImageInformation/{*}fileName"
SAFE_PARSING = {"resolve_entities": False, "no_network": True, "load_dtd": False}
_NUMBER = r"-?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?"


class Region(NamedTuple):
    """A word or a line. Its outline is in the document's unit."""

    element: Element
    source: Source
    text: str
    outline: Points


class Line(NamedTuple):
    """A line as a whole, its words if they have outlines of their own, and its baseline, if any."""

    whole: Region
    words: list[Region]
    baseline: Points


class Page(NamedTuple):
    """An image and its lines, in document order."""

    element: Element
    image: PageImage
    lines: list[Line]


class Layout(NamedTuple):
    """A parsed document."""

    path: Path
    root: Element
    pages: list[Page]

    @property
    def is_alto(self) -> bool:
        """Whether it is ALTO, and not PAGE."""
        return tag_of(self.root) == "alto"

    @property
    def lines(self) -> list[Line]:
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


def _page(page: Element, path: Path, _: int) -> Page:
    file = find_image(path, page.get("imageFilename", ""))
    image = PageImage(path, file, 0, _size(page, "imageWidth", "imageHeight"), "pixel")

    def region(element: Element, text: str) -> Region:
        turn = _inherited(element, "orientation") + _inherited(element, "readingOrientation")
        return _region(element, image, text, _page_points(element.find("{*}Coords")), turn)

    lines = []
    for line in page.iter("{*}TextLine"):
        words = [region(word, main_text(word)) for word in line.findall("{*}Word")]
        whole = region(line, main_text(line) or _joined(word.text for word in words))
        lines.append(Line(whole, words, _page_points(line.find("{*}Baseline"))))
    return Page(page, image, lines)


def _page_points(element: Element | None) -> Points:
    if element is None:
        return _points("")
    old = " ".join(f"{point.get('x')},{point.get('y')}" for point in element.findall("{*}Point"))
    return _points(element.get("points") or old)


def _alto_page(page: Element, path: Path, number: int) -> Page:
    root = page.getroottree()
    file = find_image(path, (root.findtext(ALTO_IMAGE) or "").strip())
    unit = (root.findtext("{*}Description/{*}MeasurementUnit") or "pixel").strip()
    image = PageImage(path, file, number, _size(page, "WIDTH", "HEIGHT"), unit)
    return Page(page, image, [_alto_line(line, image) for line in page.iter("{*}TextLine")])


def _alto_line(line: Element, image: PageImage) -> Line:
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
    return Line(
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
