"""The text of a TEI edition, as near as it tells to what stands on the page."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from lxml import etree

from hwrjax.errors import HwrjaxError
from hwrjax.io.truth.layout import SAFE_PARSING, Element, tag_of

_ROOTS = ("TEI", "TEI.2", "teiCorpus")
_EDITORS_OWN = {"teiHeader", "facsimile", "standOff", "ex", "figDesc", "desc", "rdg", "index"}
_BESIDE_THE_INK = {"expan", "corr", "reg"}
"""In a choice. By themselves they are all that the edition has."""
_BRACKETED = {"del", "supplied"}
"""These may have ink or not, as may what a plain text has in brackets."""
_BREAKS = {
    *("lb", "pb", "cb", "p", "ab", "l", "line", "head", "item", "row", "cell", "fw", "div"),
    *("opener", "closer", "salute", "signed", "dateline", "addrLine", "postscript", "zone"),
}
_HOLD_NO_TEXT = {"choice", "app", "subst"}
_JOINT = "\0"


def is_tei(path: Path) -> bool:
    """By its first element."""
    with suppress(OSError, etree.XMLSyntaxError), path.open("rb") as file:
        return tag_of(next(etree.iterparse(file, ["start"], **SAFE_PARSING))[1]) in _ROOTS
    return False


def tei_text(data: bytes, path: Path) -> str:
    """A line for each line break and each block. Notes come last, so that they part no line."""
    try:
        root = etree.fromstring(data, etree.XMLParser(**SAFE_PARSING))
    except etree.XMLSyntaxError as error:
        raise HwrjaxError(f"{path}: is not well-formed XML ({error.msg}). Correct it.") from error
    notes: list[str] = []
    text = "\n".join(["".join(_pieces(root, notes)), *notes])
    return re.sub(rf"[-¬=]?\s*{_JOINT}\s*", "-\n", text)


def _pieces(element: Element, notes: list[str]) -> Iterator[str]:
    tag, parent = tag_of(element), element.getparent()
    in_choice = parent is not None and tag_of(parent) == "choice"
    if not tag or tag in _EDITORS_OWN or (in_choice and tag in _BESIDE_THE_INK):
        return
    if element.get("break") == "no":
        yield _JOINT
        return
    parts = [] if tag in _HOLD_NO_TEXT else [_spaced(element.text)]
    for child in element:
        parts += [*_pieces(child, notes), "" if tag in _HOLD_NO_TEXT else _spaced(child.tail)]
    text = "".join(parts)
    if tag == "note":
        notes.append(text)
    elif tag in _BRACKETED:
        yield f"[{text}]"
    else:
        yield f"\n{text}\n" if tag in _BREAKS else text or " " * (tag in ("gap", "space"))


def _spaced(text: str | None) -> str:
    """The lines of the file are not those of the page."""
    return re.sub(r"\s+", " ", text or "")
