"""One offline HTML page on which to review and correct readings."""

import base64
import hashlib
import io
import json
import os
import shutil
import tempfile
import weakref
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from html import escape
from pathlib import Path
from typing import Any, NamedTuple

from rapidfuzz.distance import Levenshtein

from hwrjax.errors import HwrjaxError, import_extra, warn
from hwrjax.formats.exports import Edit
from hwrjax.formats.images import Picture
from hwrjax.results import Reading, words_of
from hwrjax.review.edits import placed
from hwrjax.review.offline import (
    InkNames,
    as_data,
    ink_of,
    line_drawing,
    page_ends,
    page_output,
    scan_url,
)
from hwrjax.review.transcript import Transcript
from hwrjax.storage.outputs import IN_MARKUP
from hwrjax.text import canonical

REVIEW_PAGE = page_output("report", "a review page")
ALTERNATIVES = 5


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

    def add_sheet(self, sheet: ReviewSheet) -> None:
        """Add what `page_sheet` made, perhaps in another process."""
        fields = sheet.fields | {"ink": self._ink_of(sheet.fields["ink"])}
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
        opening, closing = page_ends("report", "body.html", ["style.css"], "main.js")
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
        return failed_sheet(page.name, page.error)
    items, drawings = [], []
    for at, one in enumerate((*page.lines, *page.spare)):
        item, drawing = _item(one.reading, one.strip, one.edit)
        items.append(item | placed(one.line) | ({"spare": True} if at >= len(page.lines) else {}))
        drawings.append(drawing)
    fields: dict[str, Any] = {"name": page.name, "ink": page.ink, "size": page.size, "items": items}
    work = page.work._replace(lines=()).as_json()
    fields |= {"aside": work["aside"], "arranged": page.arranged}
    return sheet_of(fields, drawings, scan_url(page.pixels))


def failed_sheet(name: str, error: str) -> ReviewSheet:
    """A page that could not be read has nothing to correct."""
    item, _ = _item(Reading(input=name, error=error), None, None)
    return sheet_of(
        {"name": name, "ink": item["firstKeys"][0], "failed": True, "items": [item]}, [{}]
    )


def sheet_of(fields: dict[str, Any], drawings: list[Any], scan: str = "") -> ReviewSheet:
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


@contextmanager
def reporting(path: str | os.PathLike[str] | None) -> Iterator[Report | None]:
    """A report to fill, if one is wanted, which is written as the block ends."""
    path = None if path is None else Path(path)
    with REVIEW_PAGE.claim(path):
        yield (report := Report() if path else None)
        if path and report:
            report.write(path)


# The figures of an evaluation, as HTML for the review page.


_RATES = {
    "top1": "top-1",
    "top10": "top-10",
    "character_error_rate": "character error rate",
    "word_error_rate": "word error rate",
    "calibration_error": "calibration error",
}


class Confusions(Counter[tuple[str, str]]):
    """How often each stretch of the truth was read as something else."""

    def add(self, truth: str, read: str) -> None:
        """Count the edits between two texts."""
        for edit in Levenshtein.opcodes(truth, read):
            if truth and read and edit.tag != "equal":
                written = truth[edit.src_start : edit.src_end]
                self[written, read[edit.dest_start : edit.dest_end]] += 1


def figures(summary: dict[str, Any], confusions: Confusions) -> str:
    """The rates that a summary has, and the charts of one that has a rejection curve."""
    rates = ", ".join(
        f"{name} {summary[key]:.1%}" for key, name in _RATES.items() if key in summary
    )
    if "rejection_curve" not in summary:
        return f"<p>{rates.capitalize()}.</p>"
    rows = "".join(
        f"<tr><td>{_visible(truth)}<td>{_visible(read)}<td>{count}"
        for (truth, read), count in confusions.most_common(12)
    )
    return (
        f"<details open><summary>{rates.capitalize()}.</summary>"
        '<div class="charts"><section><h2>Error against rejection</h2>'
        f"{_curve(summary['rejection_curve'])}</section><section><h2>Confusions</h2>"
        f"<table><tr><th>Truth<th>Read as<th>Times{rows}</table></section></div></details>"
    )


def _visible(text: str) -> str:
    return escape(text.replace(" ", "␣")) or "<i>nothing</i>"


def _curve(points: list[dict[str, float]]) -> str:
    try:
        import_extra("matplotlib", "plots", "the report's chart")
    except HwrjaxError as error:
        warn(str(error))
        return f"<p>{escape(str(error))}</p>"
    from matplotlib.figure import Figure

    figure, encoded = Figure((5.5, 3), layout="constrained"), io.BytesIO()
    axes = figure.subplots()
    axes.plot(
        *([100 * point[key] for point in points] for key in ("rejected", "error")),
        marker="o",
        clip_on=False,
    )
    axes.set(
        xlabel="Rejected (%)", ylabel="Wrong among the accepted (%)", xlim=(0, None), ylim=(0, None)
    )
    figure.savefig(encoded, format="png", dpi=160)
    source = base64.b64encode(encoded.getvalue()).decode()
    return f'<img alt="Error against rejection" width="480" src="data:image/png;base64,{source}">'


# Where the first review page kept corrections, so that today's page can take them over. Its keys
# depend on a line's path and on its exact picture, and a new line finder or model changes that
# picture. So a report hands on the keys of the one that it replaces.


_FIRST_ITEMS = b'<script id="items" type="application/x-ndjson">'
_HANDED_ON = b'<script class="first-keys" type="application/json">'


def first_keys(name: str, image: str | None) -> list[str]:
    """The keys of a line with this picture, under the usual spellings of its path."""
    spellings = [name, os.path.abspath(name)]  # noqa: PTH100
    # Windows has no relative path from one drive to another.
    with suppress(ValueError):
        spellings.append(os.path.relpath(name))
    keyed = (json.dumps([spelling, image]).encode() for spelling in dict.fromkeys(spellings))
    return [hashlib.sha256(one).hexdigest()[:20] for one in keyed]


def keys_in_report(path: Path) -> list[dict[str, Any]]:
    """Each line's key and input, and on a page its polygon. Any other file has none."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        if path.is_file():
            with path.open("rb") as rows:
                for row in rows:
                    if _HANDED_ON in row:
                        return json.loads(row.partition(_HANDED_ON)[2].partition(b"</script>")[0])
                    if row.rstrip().endswith(_FIRST_ITEMS):
                        return _keys(rows)
    return []


def _keys(rows: Iterable[bytes]) -> list[dict[str, Any]]:
    keys, page = [], {}
    for row in rows:
        if row.startswith(b"</script>"):
            break
        if "scan" in (item := json.loads(row)):
            page = {"name": item["name"], "size": item["size"]}
        else:
            place = page | {"polygon": item["polygon"]} if "polygon" in item else {}
            keys.append({"key": item["key"], "name": item["name"]} | place)
    return keys
