"""One offline HTML page on which to review and correct readings. Its parts are in `review/`."""

import base64
import hashlib
import json
import shutil
import tempfile
import weakref
from html import escape
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from hwrjax.core.text import canonical
from hwrjax.core.words import words_of
from hwrjax.errors import HwrjaxError
from hwrjax.io.atomic import atomic_write
from hwrjax.io.images.sources import Picture
from hwrjax.io.truth.corrections import Edit
from hwrjax.output.pictures import InkNames, line_drawing, scan_url
from hwrjax.output.report_figures import Confusions, figures
from hwrjax.output.report_keys import first_keys, keys_in_report
from hwrjax.page.lines import Line
from hwrjax.page.transcript import Transcript
from hwrjax.results import Reading

_ALTERNATIVES = 5
_SCRIPTS = (
    "elements", "bands", "work", "storage", "history", "pictures", "list", "pages", "view", "scan",
    "mending", "search", "exchange", "main",
)  # fmt: skip


class Report:
    """Collects pictures and readings on the disk while the batch streams by.

    Each page, or word by itself, is a *sheet*. Its readings are parsed when the report opens, and
    its pictures only when they are shown.
    """

    def __init__(self) -> None:
        self._sheets = tempfile.TemporaryFile()  # noqa: SIM115  It lives as long as the report.
        weakref.finalize(self, self._sheets.close)
        self._confusions, self._ink_of = Confusions(), InkNames()

    def add(
        self,
        reading: Reading,
        picture: Picture | None,
        truth: str | None = None,
        edit: Edit | None = None,
    ) -> None:
        """Add one word or line, with its truth if that is known."""
        item, drawing = _item(reading, picture, edit)
        if truth is not None and canonical(reading.text or "") != canonical(truth):
            self._confusions.add(truth, reading.text or "")
            item["truth"] = truth
        ink = self._ink_of(picture.pixels) if picture else item["firstKeys"][0]
        self._keep({"name": reading.input, "ink": ink, "items": [item]}, [drawing])

    def add_page(self, page: Transcript) -> None:
        """Add a page and its lines as they were read, with their edits."""
        if page.error:
            self.add(Reading(input=page.name, error=page.error), None)
            return
        items, drawings = [], []
        for one in page.lines:
            item, drawing = _item(one.reading, one.strip, one.edit)
            items.append(item | {"band": _band(one.line), "region": one.line.region})
            drawings.append(drawing)
        sheet = {"name": page.name, "ink": self._ink_of(page.pixels), "size": page.size}
        self._keep(sheet | {"items": items}, drawings, scan_url(page.pixels))

    def write(self, path: Path, summary: dict[str, Any] | None = None) -> None:
        """Save the page, with the figures of an evaluation if there was one."""
        script = '"use strict";\n' + "\n".join(_part(f"{name}.js") for name in _SCRIPTS)
        allowed = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
        policy = (
            "default-src 'none'; img-src data:; style-src 'unsafe-inline'; "
            f"script-src 'sha256-{allowed}'"
        )
        charts = figures(summary, self._confusions) if summary else ""
        opening = (
            '<!doctype html><html lang="en"><meta charset="utf-8"><title>hwrjax report</title>'
            '<meta name="viewport" content="width=device-width">'
            f'<meta http-equiv="Content-Security-Policy" content="{escape(policy)}">'
            f"<style>{_part('style.css')}</style>"
            + _part("body.html").replace("<!--figures-->", charts)
        )
        earlier = _data("first-keys", keys_in_report(path))
        with atomic_write(path) as file:
            file.write(opening.encode(errors="replace") + earlier)
            self._sheets.seek(0)
            shutil.copyfileobj(self._sheets, file)
            file.write(f"<script>{script}</script>\n".encode())

    def _keep(self, sheet: dict[str, Any], drawings: list[dict[str, Any]], scan: str = "") -> None:
        try:
            self._sheets.write(_data("sheet", sheet) + _data("drawings", drawings))
            self._sheets.write(_data("scan", scan) if scan else b"")
        except OSError as error:
            raise HwrjaxError(f"{tempfile.gettempdir()}: {error.strerror}. Free some.") from error


def _part(name: str) -> str:
    return (files(__package__) / "review" / name).read_text("utf-8")


def _data(kind: str, value: Any) -> bytes:
    # With no "<" in it, no text can end the element that holds it.
    content = json.dumps(value, separators=(",", ":")).replace("<", "\\u003c")
    return f'<script class="{kind}" type="application/json">{content}</script>\n'.encode()


def _item(
    reading: Reading, picture: Picture | None, edit: Edit | None
) -> tuple[dict[str, Any], dict[str, Any]]:
    """What was read, and its picture."""
    hypotheses = reading.hypotheses[:_ALTERNATIVES]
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
