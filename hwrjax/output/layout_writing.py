"""Write readings back into PAGE XML and ALTO, leaving the rest of the document as it was."""

import re
from collections.abc import Sequence
from pathlib import Path

from lxml import etree

from hwrjax.io.atomic import atomic_write
from hwrjax.io.layout import Element, Layout, reading_index, tag_of
from hwrjax.results import Reading

_BEFORE_TEXT = ("AlternativeImage", "Coords", "Baseline", "Word", "Glyph")
_FIRST_PAGE_WITH_ALTERNATIVES = "2016"
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def write_layout(layout: Layout, readings: Sequence[Reading], path: Path) -> None:
    """Save a copy with one reading for each region. A rejected or failed one changes nothing."""
    for region, reading in zip(layout.regions, readings, strict=True):
        if reading.hypotheses and not reading.rejected:
            texts = [
                (_NOT_XML.sub("\ufffd", h.text), f"{h.confidence:.4f}") for h in reading.hypotheses
            ]
            (_write_alto if layout.is_alto else _write_page)(region.element, texts, region.text)
    with atomic_write(path) as file:
        layout.root.getroottree().write(file, encoding="UTF-8", xml_declaration=True)


def _write_page(element: Element, texts: list[tuple[str, str]], earlier: str) -> None:
    old = sorted(element.findall("{*}TextEquiv"), key=reading_index)
    version = (etree.QName(element).namespace or "").rpartition("/")[2]
    indexed = not version or version >= _FIRST_PAGE_WITH_ALTERNATIVES
    if indexed:
        for index, reading in enumerate(old, len(texts) + 1):
            reading.set("index", str(index))
    else:
        # The older schemas allow one TextEquiv, so the others go into a comment.
        notes = [f"{text} ({confidence})" for text, confidence in texts[1:]]
        notes += [f"{earlier} (earlier)"] * bool(earlier)
        element.set("comments", "; ".join(filter(None, [element.get("comments"), *notes])))
        for reading in old:
            element.remove(reading)
    place = max(
        (i + 1 for i, child in enumerate(element) if tag_of(child) in _BEFORE_TEXT), default=0
    )
    for index, (text, confidence) in enumerate(texts if indexed else texts[:1]):
        reading = _insert(element, place + index, "TextEquiv", conf=confidence)
        if indexed:
            reading.set("index", str(index + 1))
        _insert(reading, 0, "Unicode").text = text


def _write_alto(element: Element, texts: list[tuple[str, str]], earlier: str) -> None:
    word = element if tag_of(element) == "String" else _only_string(element)
    word.set("CONTENT", texts[0][0])
    word.set("WC", texts[0][1])
    # The confidences of the earlier text's characters say nothing of the new one's.
    word.attrib.pop("CC", None)
    others = [(text, f"confidence {confidence}") for text, confidence in texts[1:]]
    others += [(earlier, "earlier")] * bool(earlier.strip())
    for place, (text, purpose) in enumerate(others, len(word.findall("{*}Shape"))):
        _insert(word, place, "ALTERNATIVE", PURPOSE=purpose).text = text


def _only_string(line: Element) -> Element:
    """A line is read whole when it has one String, none, or several with no boxes."""
    words = line.findall("{*}String")
    if len(words) == 1:
        return words[0]
    for child in words + line.findall("{*}SP"):
        line.remove(child)
    box = {name: line.get(name) for name in ("HPOS", "VPOS", "WIDTH", "HEIGHT") if line.get(name)}
    return _insert(line, len(line.findall("{*}Shape")), "String", **box)


def _insert(parent: Element, place: int, name: str, **attributes: str) -> Element:
    child = parent.makeelement(etree.QName(etree.QName(parent).namespace, name), attributes)
    parent.insert(place, child)
    return child
