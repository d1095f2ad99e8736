"""Write readings back into PAGE XML and ALTO, leaving the rest of the document as it was."""

import filecmp
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from difflib import SequenceMatcher
from pathlib import Path

from lxml import etree

from hwrjax.errors import warn
from hwrjax.formats.layout import (
    ALTO_IMAGE,
    Element,
    Layout,
    Region,
    hyphen_of,
    main_text,
    reading_index,
    tag_of,
)
from hwrjax.results import Reading
from hwrjax.storage.outputs import IN_MARKUP, Output, link_or_copy
from hwrjax.text import xml_safe

Texts = list[tuple[str, str | None]]
"""Readings, best first, each with its confidence if it has one."""

XML_COPY = Output("a copy that --xml-out made", IN_MARKUP.holds)
_AFTER_TEXT = {
    "TextRegion": ("TextStyle",),
    **dict.fromkeys(("TextLine", "Word"), ("TextStyle", "UserDefined", "Labels")),
}
_FIRST_PAGE_WITH_ALTERNATIVES = "2016"
_TAG_WITH_OFFSET = re.compile(r"\s*[\w-]+\s*\{[^}]*\boffset\s*:[^}]*\}")
_OUR_PURPOSE = re.compile(r"(whole line, )?confidence [\d.]+")


def write_layout(
    layout: Layout, readings: Sequence[Reading], path: Path, *, ranked: bool = False
) -> None:
    """Save a copy with one reading for each region. A rejected or failed one changes nothing.

    With `ranked`, PAGE gets a TextEquiv for each hypothesis, which eScriptorium would run together.
    """
    written: list[tuple[Region, Texts]] = [
        (region, [(xml_safe(h.text), f"{h.confidence:.4f}") for h in one.hypotheses])
        for region, one in zip(layout.regions, readings, strict=True)
        if one.hypotheses and not one.rejected
    ]
    if layout.is_alto:
        _write_alto(written)
    else:
        _write_page(written, ranked)
    _point_at_images(layout, path)
    document = etree.tostring(layout.root.getroottree(), encoding="UTF-8", xml_declaration=True)
    with XML_COPY.write(path) as file:
        # The input may be an earlier copy.
        file.write(re.sub(rb"<!--hwrjax \w+-->$", b"", document) + b"\n")
        IN_MARKUP.close(file)
    if replaced := sum(region.text not in ("", texts[0][0]) for region, texts in written):
        warn(f"{path}: {replaced:,} transcriptions were replaced, and are kept as alternatives.")


def _point_at_images(layout: Layout, copy: Path) -> None:
    """kraken seeks an image from the document's folder, and eScriptorium wants its bare name."""
    for page in layout.pages:
        named = layout.root.find(ALTO_IMAGE)
        old = page.element.get("imageFilename", "") if named is None else named.text or ""
        image, sought = os.path.realpath(page.image.file), copy.parent / old.strip()
        if not os.path.isfile(image):  # noqa: PTH113
            continue
        if old.strip() == page.image.file.name and not os.path.lexists(sought):
            link_or_copy(Path(image), sought)
        with suppress(OSError):
            if filecmp.cmp(image, sought):
                continue
        # Windows has no relative path from one drive to another.
        with suppress(ValueError):
            image = os.path.relpath(image, copy.parent.resolve())
        if layout.is_alto:
            _alto_image_name(layout.root).text = Path(image).as_posix()
        else:
            page.element.set("imageFilename", Path(image).as_posix())


def _alto_image_name(root: Element) -> Element:
    element = root
    for name in ("Description", "sourceImageInformation", "fileName"):
        child, place = element.find(f"{{*}}{name}"), len(element.findall("{*}MeasurementUnit"))
        element = _insert(element, place, name) if child is None else child
    return element


def _write_page(written: list[tuple[Region, Texts]], ranked: bool) -> None:
    for region, texts in written:
        _set_readings(region.element, texts, ranked)
    # A line's text is that of its words, and a region's that of its lines.
    parents = [region.element for region, _ in written]
    for level, parts, separator in (("TextLine", "Word", " "), ("TextRegion", "TextLine", "\n")):
        parents = list({one.getparent() if tag_of(one) == parts else one: 0 for one in parents})
        for parent in (one for one in parents if tag_of(one) == level):
            own = filter(None, map(main_text, parent.findall(f"{{*}}{parts}")))
            if (text := separator.join(own)) and text != main_text(parent):
                _set_readings(parent, [(text, None)], ranked)


def _set_readings(element: Element, texts: Texts, ranked: bool) -> None:
    earlier, old = main_text(element), sorted(element.findall("{*}TextEquiv"), key=reading_index)
    if earlier != texts[0][0]:
        _forget_characters(element)
    version = (etree.QName(element).namespace or "").rpartition("/")[2]
    indexed = not version or version >= _FIRST_PAGE_WITH_ALTERNATIVES
    said = {reading: reading.findtext("{*}Unicode") or "" for reading in old}
    if indexed and ranked:
        kept = [reading for reading in old if said[reading].strip()]
    else:
        notes = [f"{text} ({confidence})" for text, confidence in texts[1:]]
        notes += [f"{one} (earlier)" for one in said.values() if one.strip() and one != texts[0][0]]
        if notes:
            element.set("comments", "; ".join(filter(None, [element.get("comments"), *notes])))
        kept, texts = [], texts[:1]
    for reading in old:
        if reading in kept:
            reading.set("index", str(len(texts) + kept.index(reading) + 1))
        else:
            element.remove(reading)
    later = ("TextEquiv", *_AFTER_TEXT[tag_of(element)])
    place = next((i for i, child in enumerate(element) if tag_of(child) in later), len(element))
    for index, (text, confidence) in enumerate(texts):
        reading = _insert(element, place + index, "TextEquiv")
        if confidence:
            reading.set("conf", confidence)
        if indexed:
            reading.set("index", str(index + 1))
        _insert(reading, 0, "Unicode").text = text


def _forget_characters(element: Element) -> None:
    """Drop what refers to single characters of a text that is being replaced."""
    for reading in element.findall("{*}Glyph//{*}TextEquiv"):
        reading.getparent().remove(reading)
    if custom := element.get("custom"):
        element.set("custom", _TAG_WITH_OFFSET.sub("", custom).strip())


def _write_alto(written: list[tuple[Region, Texts]]) -> None:
    for region, texts in written:
        element = region.element
        line = element.getparent() if tag_of(element) == "String" else element
        strings = _strings_of(line) if element is line else [element]
        (best, confidence), mark = texts[0], hyphen_of(line)
        if mark and strings[-1] is line.findall("{*}String")[-1]:
            if best.endswith((mark, "-")):
                best = best[: -len(mark) if best.endswith(mark) else -1]
            else:
                line.remove(line.find("{*}HYP"))
                _unlink_halves(strings[-1])
        shares = _share_out(best, [string.get("CONTENT", "") for string in strings])
        for string, text in zip(strings, shares, strict=True):
            _set_content(string, text, confidence)
        first = next((string for string in strings if string.get("CONTENT")), strings[0])
        scope = "whole line, " * (len(strings) > 1)
        for text, confidence in reversed(texts[1:]):
            _add_alternative(first, text, f"{scope}confidence {confidence}")


def _strings_of(line: Element) -> list[Element]:
    """A line is read whole when it has one String, none, or several that are not all boxed."""
    box = {name: line.get(name) for name in ("HPOS", "VPOS", "WIDTH", "HEIGHT") if line.get(name)}
    place = len(line.findall("{*}Shape"))
    return line.findall("{*}String") or [_insert(line, place, "String", **box)]


def _share_out(text: str, earlier: list[str]) -> list[str]:
    """A line's words for its Strings. A word that has not changed stays in its own."""
    words, shares = text.split(), [list[str]() for _ in earlier]
    for _, begin, end, first, last in SequenceMatcher(None, earlier, words, False).get_opcodes():
        for offset, word in enumerate(words[first:last]):
            shares[max(0, min(begin + offset, end - 1))].append(word)
    return [" ".join(share) for share in shares]


def _set_content(string: Element, text: str, confidence: str | None) -> None:
    earlier = string.get("CONTENT", "")
    for alternative in string.findall("{*}ALTERNATIVE"):
        if _OUR_PURPOSE.fullmatch(alternative.get("PURPOSE", "")):
            string.remove(alternative)
    string.set("CONTENT", text)
    string.set("WC", confidence)
    if not text:
        del string.attrib["WC"]
    if text == earlier:
        return
    # These describe the earlier text's characters, or say that someone checked it.
    for owner, name in ((string, "CC"), (string, "CS"), (string.getparent(), "CS")):
        owner.attrib.pop(name, None)
    for glyph in string.findall("{*}Glyph"):
        string.remove(glyph)
    _unlink_halves(string)
    if earlier.strip():
        _add_alternative(string, earlier, "earlier")


def _unlink_halves(string: Element) -> None:
    """Both halves of a broken word spell out the whole, which no longer holds for either."""
    axis = {"HypPart1": "following", "HypPart2": "preceding"}.get(string.get("SUBS_TYPE"))
    neighbour = string.xpath(f"{axis}::*[local-name() = 'String'][1]") if axis else []
    whole = string.get("SUBS_CONTENT")
    for half in [string, *(one for one in neighbour if one.get("SUBS_CONTENT") == whole)]:
        for name in ("SUBS_TYPE", "SUBS_CONTENT"):
            half.attrib.pop(name, None)


def _add_alternative(string: Element, text: str, purpose: str) -> None:
    _insert(string, len(string.findall("{*}Shape")), "ALTERNATIVE", PURPOSE=purpose).text = text


def _insert(parent: Element, place: int, name: str, **attributes: str) -> Element:
    child = parent.makeelement(etree.QName(etree.QName(parent).namespace, name), attributes)
    parent.insert(place, child)
    return child
