"""One offline HTML page on which to review and correct readings. `review.js` is its script."""

import base64
import hashlib
import io
import json
import shutil
import tempfile
import weakref
from html import escape
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from hwrjax.errors import HwrjaxError
from hwrjax.io.atomic import atomic_write
from hwrjax.io.sources import Picture
from hwrjax.output.report_figures import Confusions, figures
from hwrjax.page.transcript import Transcript
from hwrjax.results import Reading
from hwrjax.text import canonical
from hwrjax.words import box_around, words_of

_LINE_SIZE, _PAGE_SIZE = (3000, 80), (1600, 1600)
_ALTERNATIVES = 5


class Report:
    """Collects pictures and readings on the disk while the batch streams by."""

    def __init__(self) -> None:
        self._items = tempfile.TemporaryFile()  # noqa: SIM115  It lives as long as the report.
        weakref.finalize(self, self._items.close)
        self._confusions, self._pages = Confusions(), 0

    def add(self, reading: Reading, picture: Picture | None, truth: str | None = None) -> None:
        """Add one word or line, with its truth if that is known."""
        item = _item(reading, picture)
        if truth is not None and canonical(reading.text or "") != canonical(truth):
            self._confusions.add(truth, reading.text or "")
            item["truth"] = truth
        self._keep(item)

    def add_page(self, page: Transcript) -> None:
        """Add a page and its lines."""
        if page.error:
            self.add(Reading(input=page.name, error=page.error), None)
            return
        scan = _data_url(Image.fromarray(page.pixels), _PAGE_SIZE)
        self._keep({"name": page.name, "size": page.size, "scan": scan})
        for line, strip, reading in page.lines:
            place = {"page": self._pages, "region": line.region}
            self._keep(_item(reading, strip) | place | {"polygon": page.inside(line.outline)})
        self._pages += 1

    def write(self, path: Path, summary: dict[str, Any] | None = None) -> None:
        """Save the page, with the figures of an evaluation if there was one."""
        body, style, script = (
            files(__package__).joinpath(f"review.{kind}").read_text("utf-8")
            for kind in ("html", "css", "js")
        )
        allowed = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
        policy = (
            "default-src 'none'; img-src data:; style-src 'unsafe-inline'; "
            f"script-src 'sha256-{allowed}'"
        )
        opening = (
            '<!doctype html><html lang="en"><meta charset="utf-8"><title>hwrjax report</title>'
            '<meta name="viewport" content="width=device-width">'
            f'<meta http-equiv="Content-Security-Policy" content="{escape(policy)}">'
            f"<style>{style}</style>"
            + body.replace("<!--figures-->", figures(summary, self._confusions) if summary else "")
            + '<script id="items" type="application/x-ndjson">\n'
        )
        with atomic_write(path) as file:
            file.write(opening.encode(errors="replace"))
            self._items.seek(0)
            shutil.copyfileobj(self._items, file)
            file.write(f"</script><script>{script}</script>\n".encode())

    def _keep(self, item: dict[str, Any]) -> None:
        try:
            # With no "<" in it, no text can end the element that holds it.
            self._items.write(json.dumps(item).replace("<", "\\u003c").encode() + b"\n")
        except OSError as error:
            raise HwrjaxError(f"{tempfile.gettempdir()}: {error.strerror}. Free some.") from error


def _item(reading: Reading, picture: Picture | None) -> dict[str, Any]:
    hypotheses = reading.hypotheses[:_ALTERNATIVES]
    words = words_of(hypotheses[0]) if hypotheses else ()
    item = {
        "name": reading.input,
        "readings": [(one.text, round(one.confidence, 6)) for one in hypotheses],
        "words": [(word.text, round(word.confidence, 3)) for word in words],
        "note": reading.error or "Rejected" * reading.rejected,
    } | (_drawing(reading, picture) if picture else {})
    # The browser keeps a correction under this, so it outlasts a new reading of the same ink.
    identity = json.dumps([reading.input, item.get("image")]).encode()
    return item | {"key": hashlib.sha256(identity).hexdigest()[:20]}


def _drawing(reading: Reading, picture: Picture) -> dict[str, Any]:
    """The image without its wide margins, and the best hypothesis's boxes on it."""
    image, corner = Image.fromarray(picture.pixels), np.array([picture.left, picture.top] * 2)
    # The boxes of a region that was turned lie on its page, and not on its pixels.
    best = reading.hypotheses[:1] if picture.turn_back is None else ()
    characters = [c for one in best for c in one.characters if c.box and c.char != " "]
    view = np.array([0, 0, *image.size])
    if picture.outline is None and (around := box_around(characters)):
        margin = (around[3] - around[1]) * np.array([-3, -1, 3, 1])
        view = np.clip(
            around - corner + margin, [0, 0, 1, 1], np.tile(image.size, 2) - [1, 1, 0, 0]
        )
    corner += np.tile(view[:2], 2)
    image = image.crop(tuple(view.tolist()))
    return {
        "size": image.size,
        "boxes": [(one.char, *(np.array(one.box) - corner).tolist()) for one in characters],
        "image": _data_url(image, _LINE_SIZE),
    }


def _data_url(image: Image.Image, largest: tuple[int, int]) -> str:
    encoded = io.BytesIO()
    image.thumbnail(largest)
    image.save(encoded, "JPEG", quality=80, optimize=True)
    return f"data:image/jpeg;base64,{base64.b64encode(encoded.getvalue()).decode()}"
