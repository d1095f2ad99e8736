"""All the pages of a collection as one file: Word, TEI, hOCR, text, PDF, or a form's answers."""

import os
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from itertools import count
from pathlib import Path
from typing import BinaryIO
from urllib.parse import quote

import numpy as np
from lxml import etree
from lxml.builder import ElementMaker

from hwrjax.collection.index import SURE_WORD, Index
from hwrjax.collection.stored import FORM, Collection, StoredPage
from hwrjax.errors import HwrjaxError
from hwrjax.formats.layout import Element, Points
from hwrjax.formats.pdf import is_pdf
from hwrjax.forms.copies import records_of
from hwrjax.forms.form_file import load_form
from hwrjax.forms.spreadsheet import SURE, Sheet
from hwrjax.pages.folder import text_files
from hwrjax.pages.searchable_pdf import SearchablePdf, is_restricted, leaf_of
from hwrjax.review.transcript import ReadLine, Transcript
from hwrjax.storage.outputs import IN_MARKUP, Output, Seal, path_from
from hwrjax.text import has_right_to_left, xml_safe

Pages = Iterable[tuple[StoredPage, Transcript]]
_TEI, _XHTML = "http://www.tei-c.org/ns/1.0", "http://www.w3.org/1999/xhtml"
_XML_ID = "{http://www.w3.org/XML/1998/namespace}id"
_IN_ZIP_COMMENT = Seal(b"hwrjax ", b"")
_DOCUMENT = Output(
    "a file that export wrote", lambda path: IN_MARKUP.holds(path) or _IN_ZIP_COMMENT.holds(path)
)
DOCUMENTS = ("docx", "tei", "hocr")
SUFFIXES = {"docx": "docx", "tei": "xml", "hocr": "html", "text": "txt", "pdf": "pdf"}
SUFFIXES |= {"page": "zip", "alto": "zip"}
SPREADSHEETS = ("xlsx", "csv")


def export(folder: str | os.PathLike[str], to: str, out: str | os.PathLike[str]) -> int:
    """Write all pages of a folder of results as one file, with their corrections.

    Args:
        folder: One that `transcribe`, `--out` or `serve` has made.
        to: "docx", "tei" or "hocr".
        out: The file. It refers to the pages' images in the folder.

    Returns:
        The number of pages.
    """
    if to not in DOCUMENTS:
        raise HwrjaxError(f"the format {to!r} is unknown. Choose one of {', '.join(DOCUMENTS)}.")
    with _DOCUMENT.claim(path := Path(out)), _DOCUMENT.write(path) as file:
        pages = write_document(Collection(folder), to, file, path.parent)
        (_IN_ZIP_COMMENT if to == "docx" else IN_MARKUP).close(file, has_room=to == "docx")
    return pages


def write_document(collection: Collection, kind: str, file: BinaryIO, place: Path) -> int:
    """`place` is the folder from which the images are named. Returns the number of pages."""
    index, is_form = Index(collection), collection.settings.kind == "form"
    index.update()
    if not (listed := index.pages()):
        raise HwrjaxError(f"{collection.folder}: has no page that was read. Read some first.")
    if kind not in (SPREADSHEETS if is_form else SUFFIXES):
        remedy = f"Its answers are in {collection.folder / 'answers.xlsx'}." * is_form
        raise HwrjaxError(f"{collection.folder}: cannot be written as {kind}. {remedy}")
    if is_form:
        form, scans = load_form(collection.folder / FORM), (index.page(x.id).filled for x in listed)
        Sheet(form).write(file, ((record, SURE) for record in records_of(scans, form)), kind)
        return len(listed)

    def pages() -> Iterator[tuple[StoredPage, Transcript]]:
        for one in listed:
            page = index.page(one.id)
            yield page, page.transcript(with_pixels=False).corrected()

    def image_of(page: StoredPage) -> str:
        return xml_safe(Path(path_from(place, page.image)).as_posix())

    title = xml_safe(collection.folder.absolute().name)
    match kind:
        case "docx":
            _write_word(pages(), title, file)
        case "tei":
            _write_tei(pages, title, image_of, file)
        case "hocr":
            _write_hocr(pages(), title, image_of, file)
        case "text":
            file.writelines(f"{page.text}\f".encode(errors="replace") for _, page in pages())
        case "pdf":
            _write_pdf(pages(), file)
        case _:
            _write_archive(pages(), kind, file)
    return len(listed)


def _write_word(pages: Pages, title: str, file: BinaryIO) -> None:
    """A region is a paragraph, with the scan's line breaks. Doubtful words are highlighted."""
    from docx import Document
    from docx.enum.text import WD_COLOR_INDEX
    from docx.oxml import OxmlElement

    document = Document()
    properties = document.core_properties
    properties.title, properties.author, properties.comments = title, "", "Read by hwrjax"
    for number, (_, page) in enumerate(pages):
        heading = document.add_heading(xml_safe(page.name), 2)
        heading.paragraph_format.page_break_before = number > 0
        for region in filter(None, map(_written, page.regions)):
            paragraph = document.add_paragraph()
            if is_reversed := has_right_to_left(region[0].reading.text or ""):
                paragraph._p.get_or_add_pPr().append(OxmlElement("w:bidi"))
            for at, line in enumerate(region):
                for place, (word, _) in enumerate(line.words()):
                    paragraph.add_run(" " if place else "\n" * bool(at))
                    run = paragraph.add_run(xml_safe(word.text))
                    run.font.rtl = (is_reversed and has_right_to_left(word.text)) or None
                    if word.confidence < SURE_WORD:
                        run.font.highlight_color = WD_COLOR_INDEX.YELLOW
    document.save(file)  # type: ignore[arg-type]
    # The seal goes where a ZIP file may have a comment.
    with zipfile.ZipFile(file, "a") as archive:
        archive.comment = b" " * _IN_ZIP_COMMENT.size


def _write_tei(
    pages: Callable[[], Pages], title: str, image_of: Callable[[StoredPage], str], file: BinaryIO
) -> None:
    """The facsimile has a zone for each line, to which the text's `lb` points."""
    make = ElementMaker(namespace=_TEI, nsmap={None: _TEI})
    header = make.teiHeader(
        make.fileDesc(
            make.titleStmt(make.title(title)),
            make.publicationStmt(make.p("Unpublished.")),
            make.sourceDesc(
                make.p("Read from scans by hwrjax. Doubtful words are marked as unclear.")
            ),
        )
    )

    def surface(number: int, stored: StoredPage, page: Transcript) -> Element:
        zones = [
            make.zone(
                {_XML_ID: f"p{number}l{at}"},
                points=" ".join(f"{x},{y}" for x, y in page.inside(line.line.outline)),
            )
            for at, line in enumerate(_written(page.lines), 1)
        ]
        extent = dict(zip(("ulx", "uly", "lrx", "lry"), map(str, (0, 0, *page.size)), strict=True))
        graphic = make.graphic(url=quote(image_of(stored), errors="replace"))
        return make.surface({_XML_ID: f"p{number}"}, extent, graphic, *zones)

    def division(number: int, page: Transcript) -> Element:
        numbers, blocks = count(1), []
        for region in filter(None, map(_written, page.regions)):
            parts: list[Element | str] = []
            for line in region:
                parts += ["\n", make.lb(facs=f"#p{number}l{next(numbers)}")]
                for place, (word, _) in enumerate(line.words()):
                    text = xml_safe(word.text)
                    is_sure = word.confidence >= SURE_WORD
                    parts += [" " * bool(place), text if is_sure else make.unclear(text)]
            blocks.append(make.ab(*parts))
        return make.div(make.pb(n=xml_safe(page.name), facs=f"#p{number}"), *blocks, type="page")

    with etree.xmlfile(file, encoding="UTF-8") as xml:
        xml.write_declaration()
        with xml.element(f"{{{_TEI}}}TEI", nsmap={None: _TEI}):
            xml.write(header, pretty_print=True)
            with xml.element(f"{{{_TEI}}}facsimile"):
                for number, both in enumerate(pages(), 1):
                    xml.write(surface(number, *both), pretty_print=True)
            with xml.element(f"{{{_TEI}}}text"), xml.element(f"{{{_TEI}}}body"):
                for number, (_, page) in enumerate(pages(), 1):
                    xml.write(division(number, page), "\n")


def _write_hocr(
    pages: Pages, title: str, image_of: Callable[[StoredPage], str], file: BinaryIO
) -> None:
    make = ElementMaker(namespace=_XHTML, nsmap={None: _XHTML})
    kinds = "ocr_page ocr_par ocr_line ocrx_word ocrp_wconf ocrp_dir"
    head = make.head(
        make.title(title),
        make.meta({"http-equiv": "Content-Type"}, content="text/html; charset=utf-8"),
        make.meta(name="ocr-system", content="hwrjax"),
        make.meta(name="ocr-capabilities", content=kinds),
    )

    def sheet(number: int, stored: StoredPage, page: Transcript) -> Element:
        def part(
            tag: str, kind: str, corners: Points, more: str, *content: Element | str
        ) -> Element:
            inside = page.inside(corners)
            box = " ".join(map(str, (*np.min(inside, 0), *np.max(inside, 0))))
            # A browser takes an empty element for one that is never closed.
            element = make(tag, {"class": kind, "title": f"bbox {box}{more}"}, "", *content)
            element.tail = " " if kind == "ocrx_word" else "\n"
            return element

        def line(one: ReadLine) -> Element:
            words = (
                part(
                    "span",
                    "ocrx_word",
                    corners,
                    f"; x_wconf {round(100 * x.confidence)}",
                    xml_safe(x.text),
                )
                for x, corners in one.words()
            )
            element = part("span", "ocr_line", one.line.outline, "", *words)
            element.set("dir", "rtl" if has_right_to_left(one.reading.text or "") else "ltr")
            return element

        paragraphs = (
            part("p", "ocr_par", np.vstack([x.line.outline for x in own]), "", *map(line, own))
            for own in filter(None, map(_written, page.regions))
        )
        image = re.sub('[";]', lambda sign: quote(sign[0]), image_of(stored))
        more = f'; image "{image}"; ppageno {number}'
        return part("div", "ocr_page", np.array([(0, 0), page.size]), more, *paragraphs)

    with etree.xmlfile(file, encoding="UTF-8") as xml:
        xml.write_declaration()
        xml.write_doctype("<!DOCTYPE html>")
        with xml.element(f"{{{_XHTML}}}html", nsmap={None: _XHTML}):
            xml.write(head)
            with xml.element(f"{{{_XHTML}}}body"):
                for number, both in enumerate(pages):
                    xml.write(sheet(number, *both))


def _write_pdf(pages: Pages, file: BinaryIO) -> None:
    """Of the folder's images. Its own PDFs keep each original whole."""
    pdf = SearchablePdf()
    for number, (stored, page) in enumerate(pages):
        if is_pdf(stored.scan) and stored.scan.is_file() and is_restricted(stored.scan):
            raise HwrjaxError(
                f"{stored.name}: has restrictions, which a PDF of all pages would lose. Take its "
                "own searchable copy from the folder."
            )
        leaf = leaf_of(page._replace(name=stored.stem), stored.image, stored.image.read_bytes())
        pdf.add(leaf._replace(number=number))
    pdf.write(file)


def _write_archive(pages: Pages, kind: str, file: BinaryIO) -> None:
    """Each page's XML beside its image, as Transkribus and eScriptorium import them."""
    with zipfile.ZipFile(file, "w") as archive:
        for stored, page in pages:
            stem = stored.stem.encode(errors="replace").decode()
            xml = text_files(page, stem)[f"{kind}/{stem}.xml"]
            archive.writestr("page/" * (kind == "page") + f"{stem}.xml", xml, zipfile.ZIP_DEFLATED)
            archive.write(stored.image, f"{stem}.jpg")


def _written(lines: list[ReadLine]) -> list[ReadLine]:
    return [one for one in lines if one.reading.text]
