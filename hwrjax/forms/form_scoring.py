"""Measure a model on filled forms, against a corrected spreadsheet."""

from collections import Counter, defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from rapidfuzz.distance import Indel

from hwrjax.errors import warn
from hwrjax.formats.images import Source
from hwrjax.forms.copies import sheets_of_copy
from hwrjax.forms.extraction import add_to_report
from hwrjax.forms.form import FilledPage, Form, Place, ReadCell, as_meant
from hwrjax.forms.form_reader import FormReader
from hwrjax.forms.form_truth import once_a_scan, read_form_truth
from hwrjax.models.model import Model
from hwrjax.reading.metrics import summarise
from hwrjax.results import Hypothesis, Reading, Track
from hwrjax.review.report import Report

_TOP, _SAME_ROW = 10, 0.35
Texts = dict[Place, str]


def evaluate_forms(
    truth: Path,
    form: Form,
    model: Model,
    max_error: float | None,
    encoding: str | None,
    review: Report | None,
    track: Track,
    complain: Callable[[str], None],
) -> dict[str, Any]:
    """The rates are those of the cells that the truth fills. A bad page's are all missed."""
    pages, names = read_form_truth(truth, form, encoding)
    read, counts = FormReader(model, form, max_error, _TOP).start(), Counter[str]()
    readings, truths, known = [], [], {page.source.name for page in pages}
    shown: dict[str, tuple[FilledPage, Source, dict[str, str]]] = {}

    @once_a_scan
    def cells_on(scan: Source) -> list[ReadCell]:
        (page,) = read([scan])
        if page.error:
            complain(page.error)
        for remark in page.remarks:
            warn(f"{page.name}: {remark}.")
        counts.update(unreadable=int(page.error is not None))
        if review is not None:
            shown.setdefault(scan.name, (page, scan, {}))
        return page.cells

    for index in track(range(len(pages)), "reading"):
        sheets = list(sheets_of_copy(pages[index].source, form, cells_on, known))
        cells = {place: cell for _, own in sheets for place, cell in own.items()}
        cells = dict(zip(cells, as_meant(cells.values()), strict=True))
        texts = _renumbered(pages[index].texts, cells, form)
        cells = {place: cell for place, cell in cells.items() if place.name in names}
        for place, text in texts.items():
            cell = cells.get(place)
            rivals = cell.readings if cell and cell.text else []
            hypotheses = tuple(Hypothesis(text=t, score=0, confidence=c) for t, c in rivals)
            readings.append(
                Reading(input="", hypotheses=hypotheses, rejected=not cell or cell.rejected)
            )
            truths.append(text)
        extra = [cell for place, cell in cells.items() if cell.text and place not in texts]
        rows = {place[:2] for place in texts if place.table}
        counts.update(
            rows=len(rows),
            rows_found=len(rows & {place[:2] for place, cell in cells.items() if cell.text}),
            extra_cells=len(extra),
            extra_accepted=sum(not cell.rejected for cell in extra),
        )
        for scan, own in sheets if review is not None else ():
            shown[scan.name][2].update({own[x].name: texts.get(x, "") for x in own if x in cells})
    if review is not None:
        for one in shown.values():
            add_to_report(review, *one)
    summary = summarise(readings, truths)
    del summary["top1_first_pass"]
    return {"pages": len(pages)} | summary | counts


def _renumbered(texts: Texts, cells: dict[Place, ReadCell], form: Form) -> Texts:
    """Rows that are found from the writing go by their content, as one more would shift the rest.

    A true row that was not found gets a negative number.
    """
    for table in {one.name for one in form.all_tables if one.rows is None}:
        true = _row_texts(texts, table)
        read = _row_texts({place: cell.text for place, cell in cells.items()}, table)
        pairs = matched_in_order(list(true.values()), list(read.values()))
        numbers = {list(true)[a]: list(read)[b] for a, b in pairs}
        texts = {
            one._replace(row=numbers.get(one.row, -one.row))
            if one.table == table and one.row
            else one: text
            for one, text in texts.items()
        }
    return texts


def _row_texts(texts: Texts, table: str) -> dict[int, str]:
    rows = defaultdict[int, str](str)
    for place in sorted(place for place in texts if place.table == table):
        rows[place.row or 0] += texts[place]
    return rows


def matched_in_order(first: list[str], second: list[str]) -> list[tuple[int, int]]:
    """The pairs of places with the most likeness in all, of those that keep both orders."""
    best = np.zeros((len(first) + 1, len(second) + 1))
    for a, b in np.ndindex(len(first), len(second)):
        gain = Indel.normalized_similarity(first[a], second[b]) - _SAME_ROW
        best[a + 1, b + 1] = max(best[a, b] + gain, best[a, b + 1], best[a + 1, b])
    pairs, a, b = [], len(first), len(second)
    while a and b:
        if best[a, b] == best[a - 1, b]:
            a -= 1
        elif best[a, b] == best[a, b - 1]:
            b -= 1
        else:
            a, b = a - 1, b - 1
            pairs.append((a, b))
    return pairs[::-1]
