"""Pages, and the plain text or TEI files that say what is written on them."""

import os
import re
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from lxml import etree

from hwrjax.errors import HwrjaxError, warn
from hwrjax.formats.images import (
    PassedOver,
    Source,
    failed_source,
    file_and_page,
    files_below,
    is_image,
    sources_of,
)
from hwrjax.formats.layout import SAFE_PARSING, Element, tag_of
from hwrjax.formats.text_files import decode_text, read_bytes
from hwrjax.limits import MAX_EDITION_BYTES

_DOCUMENTS = (".docx", ".doc", ".odt", ".rtf", ".md", ".html", ".htm")
_NOT_PLAIN = {
    r"%PDF-|\{\\rtf|PK\x03\x04|\xd0\xcf\x11\xe0": "is a word processor's file or a PDF",
    r"(?i)\s*<(\?xml|!doctype|html|tei)\b": "is HTML, or XML that is not TEI",
    r'\s*(\[\s*)?\{\s*"[^"]*"\s*:': "is JSON",
}
_TYPESETTING = {ord(char): unicodedata.normalize("NFKC", char) for char in "ﬀﬁﬂﬃﬄﬅﬆ"} | {
    ord(char): "" for char in "\u00ad\u200b\u2060\ufeff"
}


class PageWithText(NamedTuple):
    """A page and its text's file. If it has none, its source fails and says so."""

    source: Source
    text: Path | None


def pages_with_texts(inputs: Iterable[Path], text: Path | None = None) -> list[PageWithText]:
    """Each page of the inputs. Without one `text` for all, each has the nearest of its name."""
    paths = list(inputs)
    for path in filter(None, [text, *filter(is_text, paths)]):
        _check_size(path)
    named = [path for path in paths if is_text(path)]
    images = [file for path in paths if not is_text(path) for file in _images_at(path)]
    if not images:
        raise HwrjaxError(
            f"{paths[0] if paths else 'the input'}: is no page. Give the images, with page.txt "
            "beside page.jpg."
        )
    listing = cache(_listing)
    pages = []
    for source in sources_of(images):
        file, number = file_and_page(source.name)
        stems = [f"{file.stem}{dash}{number + 1:0{n}}" for dash in "-_" for n in range(1, 5)]
        stems = stems * (str(file) != source.name) + [file.stem, file.name, f"{file.stem}.gt"]
        own = (listing(file.parent).get(_key(f"{stem}.txt")) for stem in stems)
        pages.append(PageWithText(source, text or next(filter(None, own), None)))

    used = {page.text for page in pages if page.text}
    spare = [path for path in named if path not in used]
    if len(spare) == 1 and not used:
        return [page._replace(text=spare[0]) for page in pages]
    shared = cache(lambda folder: _shared_text(folder, listing(folder), listing(folder.parent)))
    for index, (source, found) in enumerate(pages):
        file = file_and_page(source.name)[0]
        if found is None and file.is_file():
            found = shared(file.parent.absolute())
            source = source if found else failed_source(source.name, _no_text(file))
            pages[index] = PageWithText(source, found)
    for path in spare:
        if not any(page.text and page.text == path.absolute() for page in pages):
            warn(f"{path}: is not named after any page, so it was not used. Name it with --text.")
    return pages


def has_page_texts(path: Path) -> bool:
    """Whether it is an image, or a folder in which some image has a text."""
    if not os.path.isdir(path):  # noqa: PTH112
        return is_image(path)
    files = list(files_below(path))
    texts = [*files, path.absolute().with_name(f"{path.absolute().name}.txt")]
    return any(map(is_image, files)) and any(is_text(one) and one.is_file() for one in texts)


def is_text(path: Path) -> bool:
    """Whether its name says so, or it is TEI."""
    suffix = path.suffix.lower()
    return suffix == ".txt" or (suffix in (".xml", ".tei") and is_tei(path))


def read_page_text(path: Path, encoding: str | None = None) -> str:
    """Plain text in any encoding, or TEI, without the marks that only a typesetter sees."""
    _check_size(path)
    data = read_bytes(path)
    if is_tei(path):
        text = tei_text(data, path)
    else:
        _refuse_markup(path, data[:200].decode("latin-1"))
        _refuse_markup(path, (text := decode_text(data, path, encoding))[:200])
    text = text.translate(_TYPESETTING)
    if not any(map(str.isalnum, text)):
        raise HwrjaxError(f"{path}: holds no text. Type the page's text in, or leave the page out.")
    return text


def _check_size(path: Path) -> None:
    """Each character takes about 60 bytes of memory."""
    if os.path.isfile(path) and path.stat().st_size > MAX_EDITION_BYTES:  # noqa: PTH113
        raise HwrjaxError(f"{path}: is beyond the limit of {MAX_EDITION_BYTES:,} bytes. Split it.")


def _refuse_markup(path: Path, head: str) -> None:
    for opening, cause in _NOT_PLAIN.items():
        if re.match(opening, head):
            raise HwrjaxError(f"{path}: {cause}. Save it as plain text, in UTF-8.")


def _images_at(path: Path) -> list[Path]:
    if not os.path.isdir(path):  # noqa: PTH112
        return [path]
    files = list(files_below(path))
    others = (file for file in files if not (is_image(file) or is_text(file)))
    PassedOver(path, others).warn("neither an image, a .txt file nor TEI")
    return list(filter(is_image, files))


def _listing(folder: Path) -> dict[str, Path]:
    try:
        files = sorted(folder.iterdir())
    except OSError:
        return {}
    # TEI stands in for a plain text of its name.
    editions = {re.sub(r"(\.tei|\.xml)+$", ".txt", _key(x.name)): x for x in filter(is_text, files)}
    return editions | {_key(file.name): file for file in files}


def _key(name: str) -> str:
    """Windows ignores letter case and hides a doubled suffix, and macOS decomposes accents."""
    return re.sub(r"(\.txt)+$", ".txt", unicodedata.normalize("NFC", name).casefold())


def _shared_text(folder: Path, inside: dict[str, Path], beside: dict[str, Path]) -> Path | None:
    """The text that is named after a folder, or else the only one in it, if that is no page's."""
    name = _key(f"{folder.name}.txt")
    texts = [
        file for file in set(inside.values()) if is_text(file) and not file.name.startswith(".")
    ]
    owned = {_key(f"{file.stem}.txt") for file in inside.values() if is_image(file)}
    texts = [x for x in texts if _key(f"{x.stem}.txt") not in owned] if len(texts) == 1 else []
    if named := beside.get(name) or (inside.get(name) if name not in owned else None):
        return named
    if texts:
        warn(f"{texts[0]}: was taken for the text of all the pages in its folder.")
    return texts[0] if texts else None


def _no_text(image: Path) -> HwrjaxError:
    wanted = image.with_suffix(".txt").name
    for other in (image.with_suffix(suffix) for suffix in _DOCUMENTS):
        if other.exists():
            return HwrjaxError(f"{other}: is not plain text. Save it as {wanted}, in UTF-8.")
    return HwrjaxError(
        f"{image}: has no text. Put {wanted} beside it, or name one text for all with --text."
    )


# The text of a TEI edition, as near as it tells to what stands on the page.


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
