"""New PAGE XML and ALTO documents, for pages whose lines hwrjax has found."""

from datetime import UTC, datetime

import cv2
import numpy as np
from lxml import etree
from lxml.builder import ElementMaker

from hwrjax.formats.layout import Element, Points
from hwrjax.results import Polygon
from hwrjax.review.transcript import ReadLine, Transcript
from hwrjax.text import has_right_to_left, xml_safe

# Transkribus works in the schema of 2013, and eScriptorium takes that too.
_PAGE = "http://schema.primaresearch.org/PAGE/gts/pagecontent/2013-07-15"
_ALTO = "http://www.loc.gov/standards/alto/ns-v4#"
_SCHEMAS = {
    _PAGE: f"{_PAGE}/pagecontent.xsd",
    _ALTO: "http://www.loc.gov/standards/alto/v4/alto-4-2.xsd",
}
_XSI = "http://www.w3.org/2001/XMLSchema-instance"


def as_page_xml(page: Transcript, image_name: str) -> bytes:
    """Regions, lines and words, with their outlines, text and confidences."""
    make = _maker(_PAGE)

    def points(tag: str, corners: Points) -> Element:
        return make(tag, points=" ".join(f"{x},{y}" for x, y in page.inside(corners)))

    def text(content: str, confidence: float | None = None) -> Element:
        stated = {} if confidence is None else {"conf": f"{confidence:.4f}"}
        return make.TextEquiv(make.Unicode(xml_safe(content)), stated)

    def line(one: ReadLine, place: int) -> Element:
        name = _id_of(one)
        words = [
            make.Word(points("Coords", corners), text(word.text, word.confidence), id=f"{name}w{n}")
            for n, (word, corners) in enumerate(one.words(), 1)
        ]
        return make.TextLine(
            points("Coords", one.line.outline),
            points("Baseline", one.line.baseline),
            *words,
            text(one.reading.text or "", one.reading.confidence),
            {"readingDirection": "right-to-left"}
            if has_right_to_left(one.reading.text or "")
            else {},
            id=name,
            custom=f"readingOrder {{index:{place};}}",
        )

    regions = [
        make.TextRegion(
            points("Coords", _hull(lines)),
            *(line(one, place) for place, one in enumerate(lines)),
            text("\n".join(one.reading.text or "" for one in lines)),
            id=f"r{n + 1}",
            custom=f"readingOrder {{index:{n};}}",
        )
        for n, lines in enumerate(page.regions)
    ]
    listed = [
        make.RegionRefIndexed(index=str(n), regionRef=region.get("id"))
        for n, region in enumerate(regions)
    ]
    now = datetime.now(UTC).isoformat(timespec="seconds")
    return _serialised(
        make.PcGts(
            make.Metadata(make.Creator("hwrjax"), make.Created(now), make.LastChange(now)),
            make.Page(
                *[make.ReadingOrder(make.OrderedGroup(*listed, id="order"))] * bool(listed),
                *regions,
                imageFilename=xml_safe(image_name),
                imageWidth=str(page.size[0]),
                imageHeight=str(page.size[1]),
            ),
        )
    )


def as_alto(page: Transcript, image_name: str) -> bytes:
    """The same as ALTO 4.2, whose order is the reading order."""
    make = _maker(_ALTO)

    def placed(tag: str, corners: Points, *children: Element, **attributes: str) -> Element:
        polygon = page.inside(corners)
        shape = make.Shape(make.Polygon(POINTS=_spaced(polygon)))
        return make(tag, shape, *children, _box(polygon), attributes)

    def line(one: ReadLine) -> Element:
        name, parts = _id_of(one), []
        for n, (word, corners) in enumerate(one.words(), 1):
            stated = {"CONTENT": xml_safe(word.text), "WC": f"{word.confidence:.4f}"}
            parts += [make.SP(), placed("String", corners, ID=f"{name}w{n}", **stated)]
        # The schema allows no line without a String.
        strings = parts[1:] or [placed("String", one.line.outline, CONTENT="")]
        baseline = _spaced(page.inside(one.line.baseline))
        return placed("TextLine", one.line.outline, *strings, ID=name, BASELINE=baseline)

    blocks = [
        placed("TextBlock", _hull(lines), *map(line, lines), ID=f"r{n}")
        for n, lines in enumerate(page.regions, 1)
    ]
    source = make.sourceImageInformation(make.fileName(xml_safe(image_name)))
    size = {"WIDTH": str(page.size[0]), "HEIGHT": str(page.size[1])}
    space = make.PrintSpace(*blocks, size, HPOS="0", VPOS="0")
    return _serialised(
        make.alto(
            make.Description(make.MeasurementUnit("pixel"), source),
            make.Layout(make.Page(space, size, ID="p1", PHYSICAL_IMG_NR="1")),
        )
    )


def _id_of(one: ReadLine) -> str:
    """A line keeps its name when one before it is removed."""
    return one.reading.input.rpartition("#")[2]


def _maker(namespace: str) -> ElementMaker:
    return ElementMaker(namespace=namespace, nsmap={None: namespace, "xsi": _XSI})


def _serialised(root: Element) -> bytes:
    namespace = root.nsmap[None]
    root.set(f"{{{_XSI}}}schemaLocation", f"{namespace} {_SCHEMAS[namespace]}")
    return etree.tostring(root, encoding="UTF-8", xml_declaration=True, pretty_print=True)


def _hull(lines: list[ReadLine]) -> Points:
    corners = np.concatenate([one.line.outline for one in lines])
    return cv2.convexHull(corners.astype(np.float32)).reshape(-1, 2)


def _spaced(polygon: Polygon) -> str:
    return " ".join(f"{x} {y}" for x, y in polygon)


def _box(polygon: Polygon) -> dict[str, str]:
    numbers = (*np.min(polygon, axis=0), *np.ptp(polygon, axis=0))
    return dict(zip(("HPOS", "VPOS", "WIDTH", "HEIGHT"), map(str, numbers), strict=True))
