"""A cell as the review page shows it: the page's own pixels, upright, with a little around them."""

from typing import Any

import numpy as np

from hwrjax.io.forms.form import Place
from hwrjax.io.images.page_images import Points
from hwrjax.io.images.pixels import Pixels
from hwrjax.io.images.sources import Source
from hwrjax.output.pictures import scan_url
from hwrjax.output.report import ALTERNATIVES, Report, sheet_of
from hwrjax.page.forms.records import FilledPage
from hwrjax.page.lines import Line
from hwrjax.page.strips import cut_strip
from hwrjax.results import Reading

_LINE, _MARGIN = 0.035, 0.008
"""Of the page's long side: the height of a cell that has one line, and what is shown around it."""


def add_to_report(
    report: Report, page: FilledPage, source: Source, truths: dict[Place, str] | None = None
) -> None:
    """Each cell of a filled form is a sheet by itself, with its truth if that is known."""
    if page.error:
        report.add(Reading(input=page.name, error=page.error), None)
        return
    pixels, truths = source.load().pixels, truths or {}
    shown = {cell.place for row in page.rows() for cell in row}
    for cell in (one for one in page.cells if one.place in shown or truths.get(one.place)):
        text, confidence = cell.readings[0]
        item = {
            "readings": [(own, round(sure, 6)) for own, sure in cell.readings[:ALTERNATIVES]],
            "words": [(text, round(confidence, 3))],
            "certainty": confidence - cell.rejected,
            "note": cell.note or "Rejected" * cell.rejected,
            "edit": cell.edit and cell.edit._asdict(),
            "firstKeys": [],
        }
        report.note_truth(item, text, truths.get(cell.place))
        fields = {"name": f"{page.name}#{cell.place}", "ink": cell.ink(page.ink), "cell": True}
        drawing = cell_drawing(pixels, np.array(cell.corners))
        report.add_sheet(sheet_of(fields | {"items": [item]}, [drawing]), is_named=True)


def cell_drawing(pixels: Pixels, corners: Points) -> dict[str, Any]:
    """Its `tallness` is in cells of one line."""
    foot, margin = corners[[3, 2]], _MARGIN * max(pixels.shape)
    width, height = np.linalg.norm(corners[[2, 0]] - corners[3], axis=1).clip(1)
    foot = foot + np.outer([-1, 1], foot[1] - foot[0]) * margin / width
    tallness = float(np.clip(height / (_LINE * max(pixels.shape)), 1, 4))
    # A strip has few rows, so a tall cell takes several.
    count = int(np.ceil(tallness))
    band = (height + 2 * margin) / count
    ascents = height + margin - band * np.arange(count)
    shown = np.vstack([cut_strip(pixels, Line(foot, up, band - up)).pixels for up in ascents])
    inset = round(margin * len(shown) / (height + 2 * margin))
    box = ("", inset, inset, shown.shape[1] - inset, len(shown) - inset)
    return {
        "size": shown.shape[1::-1],
        "boxes": [box],
        "image": scan_url(shown),
        "tallness": tallness,
    }
