"""One offline HTML page on which to review and correct readings. Its parts are in `review/`."""

import os
import shutil
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hwrjax.core.text import canonical
from hwrjax.core.words import words_of
from hwrjax.errors import HwrjaxError
from hwrjax.io.atomic import IN_MARKUP
from hwrjax.io.images.sources import Picture
from hwrjax.io.truth.corrections import Edit
from hwrjax.output.offline import as_data, page_ends, page_output
from hwrjax.output.pictures import InkNames, ink_of, line_drawing, scan_url
from hwrjax.output.report_figures import Confusions, figures
from hwrjax.output.report_keys import first_keys, keys_in_report
from hwrjax.page.lines import Line
from hwrjax.page.transcript import Transcript
from hwrjax.results import Reading

REVIEW_PAGE = page_output("report", "a review page")
ALTERNATIVES = 5
_SCRIPTS = (
    "elements", "bands", "work", "storage", "history", "pictures", "list", "pages", "view", "scan",
    "mending", "search", "exchange", "main",
)  # fmt: skip


class ReviewSheet(NamedTuple):
    """A page, or a word by itself. Its pictures are parsed only when they are shown."""

    fields: dict[str, Any]
    pictures: bytes


class Report:
    """Collects pictures and readings on the disk while the batch streams by.

    Attributes:
        summary: The figures of an evaluation, if there was one.
    """

    def __init__(self) -> None:
        self._sheets = tempfile.TemporaryFile()  # noqa: SIM115  It lives as long as the report.
        weakref.finalize(self, self._sheets.raw.close)
        self._confusions, self._ink_of = Confusions(), InkNames()
        self.summary: dict[str, Any] | None = None

    def add(
        self,
        reading: Reading,
        picture: Picture | None,
        truth: str | None = None,
        edit: Edit | None = None,
    ) -> None:
        """Add one word or line, with its truth if that is known."""
        item, drawing = _item(reading, picture, edit)
        self.note_truth(item, reading.text or "", truth)
        ink = ink_of(picture.pixels) if picture else item["firstKeys"][0]
        self.add_sheet(sheet_of({"name": reading.input, "ink": ink, "items": [item]}, [drawing]))

    def add_page(self, page: Transcript) -> None:
        """Add a page."""
        self.add_sheet(page_sheet(page))

    def add_sheet(self, sheet: ReviewSheet, *, is_named: bool = False) -> None:
        """Add what `page_sheet` made, perhaps in another process."""
        fields = sheet.fields | ({} if is_named else {"ink": self._ink_of(sheet.fields["ink"])})
        try:
            self._sheets.write(as_data("sheet", fields) + sheet.pictures)
            self._sheets.flush()
        except OSError as error:
            raise HwrjaxError(f"{tempfile.gettempdir()}: {error.strerror}. Free some.") from error

    def note_truth(self, item: dict[str, Any], text: str, truth: str | None) -> None:
        """Give an item its truth if that is known and was misread."""
        if truth is not None and canonical(text) != canonical(truth):
            self._confusions.add(truth, text)
            item["truth"] = truth

    def write(self, path: Path) -> None:
        """Save the page."""
        opening, closing = page_ends("report", "body.html", ["style.css"], _SCRIPTS)
        charts = figures(self.summary, self._confusions) if self.summary else ""
        opening = opening.replace("<!--figures-->", charts)
        earlier = as_data("first-keys", keys_in_report(path))
        with REVIEW_PAGE.write(path) as file:
            file.write(opening.encode(errors="replace") + earlier)
            self._sheets.seek(0)
            shutil.copyfileobj(self._sheets, file)
            file.write(closing.encode())
            IN_MARKUP.close(file)


def page_sheet(page: Transcript) -> ReviewSheet:
    """A page and its lines as they were read, with their edits."""
    if page.error:
        item, _ = _item(Reading(input=page.name, error=page.error), None, None)
        return sheet_of({"name": page.name, "ink": item["firstKeys"][0], "items": [item]}, [{}])
    items, drawings = [], []
    for one in page.lines:
        item, drawing = _item(one.reading, one.strip, one.edit)
        items.append(item | {"band": _band(one.line), "region": one.line.region})
        drawings.append(drawing)
    fields = {"name": page.name, "ink": ink_of(page.pixels), "size": page.size, "items": items}
    return sheet_of(fields, drawings, scan_url(page.pixels))


def sheet_of(fields: dict[str, Any], drawings: list[dict[str, Any]], scan: str = "") -> ReviewSheet:
    """`drawings` has the picture of each of its items."""
    return ReviewSheet(
        fields, as_data("drawings", drawings) + (as_data("scan", scan) if scan else b"")
    )


def _item(
    reading: Reading, picture: Picture | None, edit: Edit | None
) -> tuple[dict[str, Any], dict[str, Any]]:
    """What was read, and its picture."""
    hypotheses = reading.hypotheses[:ALTERNATIVES]
    words = words_of(hypotheses[0]) if hypotheses else ()
    drawing = line_drawing(reading, picture) if picture else {}
    return {
        "readings": [(one.text, round(one.confidence, 6)) for one in hypotheses],
        "words": [(word.text, round(word.confidence, 3)) for word in words],
        "note": reading.error or "Rejected" * reading.rejected,
        "edit": edit and edit._asdict(),
        "firstKeys": first_keys(reading.input, drawing.get("image")),
    }, drawing


def _band(line: Line) -> dict[str, Any]:
    """In tenths of a pixel."""
    sizes: dict[str, Any] = {
        name: getattr(line, name) for name in ("baseline", "ascent", "descent")
    }
    return {name: (np.rint(10 * size) / 10).tolist() for name, size in sizes.items()}


@contextmanager
def reporting(path: str | os.PathLike[str] | None) -> Iterator[Report | None]:
    """A report to fill, if one is wanted, which is written as the block ends."""
    path = None if path is None else Path(path)
    with REVIEW_PAGE.claim(path):
        yield (report := Report() if path else None)
        if path and report:
            report.write(path)
