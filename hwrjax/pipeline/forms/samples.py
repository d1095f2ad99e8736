"""The cells of filled forms as words and lines to learn from."""

from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np

from hwrjax.core.progress import Track, no_progress
from hwrjax.errors import HwrjaxError, faults_of, warn
from hwrjax.grammar.kinds import Grammar
from hwrjax.io.forms.form import Form
from hwrjax.io.forms.form_file import load_form
from hwrjax.io.forms.truth import TruePage, read_form_truth
from hwrjax.io.images.pixels import Pixels
from hwrjax.io.images.sources import Picture, Source
from hwrjax.io.truth.ground_truth import Sample
from hwrjax.page.forms.cells import CutCell, end_to_end, line_picture
from hwrjax.page.forms.cutter import Cutter

_LEAST_AGREEMENT = 0.8


class LabelledCell(NamedTuple):
    """A cell's clean picture with its text, its grammar, and its other crops."""

    sample: Sample
    grammar: Grammar
    other_crops: list[Sample]


def labelled_cells(
    truth: Path, form: Path, *, encoding: str | None = None, track: Track = no_progress
) -> list[LabelledCell]:
    """The cells that have writing and a text. A bad page warns, and is left out."""
    loaded = load_form(form)
    (pages, names), cutter, samples = read_form_truth(truth, loaded, encoding), Cutter(loaded), []
    for index in track(range(len(pages)), "cutting"):
        source, texts = page = pages[index]
        cells = [cell for cell in _written(cutter, source) if cell.place.name in names]
        astray = _numbered_otherwise(cells, page, loaded)
        for table in sorted(astray):
            warn(
                f"{source.name}: the rows of {table!r} that were found are not those of {truth}, "
                "so they were left out. Number them as extract does."
            )
        samples += [
            _labelled(source.name, cell, texts[cell.place])
            for cell in cells
            if cell.place in texts and cell.place.table not in astray
        ]
    if not samples:
        raise HwrjaxError(f"{truth}: none of its cells was found. Check its files, and {form}.")
    return samples


def filled_cells(pages: Iterable[Source], form: Path) -> Iterator[tuple[Source, Grammar]]:
    """Lazily, the cells that have writing. A bad page warns, and is left out."""
    cutter = Cutter(load_form(form))
    return (
        (_source(page.name, cell, end_to_end(cell.lines)), cell.field.grammar)
        for page in pages
        for cell in _written(cutter, page)
    )


def _written(cutter: Cutter, page: Source) -> list[CutCell]:
    try:
        with faults_of(page.name):
            cells, remarks = cutter(page.load().pixels, page.name)
    except HwrjaxError as error:
        warn(f"left out {error}")
        return []
    for remark in remarks:
        warn(f"{page.name}: {remark}.")
    return [cell for cell in cells if cell.lines and cell.is_seen]


def _numbered_otherwise(cells: list[CutCell], page: TruePage, form: Form) -> set[str]:
    """One row more or less would give every later cell its neighbour's text."""
    astray = set()
    for table in {one.name for one in form.tables if one.rows is None}:
        found = {cell.place for cell in cells if cell.place.table == table}
        stated = {place for place in page.texts if place.table == table}
        if found and stated:
            last_found, last_stated = (max(one.row or 0 for one in own) for own in (found, stated))
            is_alike = len(found & stated) >= _LEAST_AGREEMENT * len(stated)
            astray |= set() if is_alike and last_found == last_stated else {table}
    return astray


def _labelled(name: str, cell: CutCell, text: str) -> LabelledCell:
    crops = end_to_end(cell.lines), *cell.other_crops
    clean, *others = (Sample(_source(name, cell, pixels), text) for pixels in crops)
    return LabelledCell(clean, cell.field.grammar, others)


def _source(name: str, cell: CutCell, pixels: Pixels) -> Source:
    packed = cv2.imencode(".png", pixels)[1]
    return Source(f"{name}#{cell.place}", partial(_unpacked, packed))


def _unpacked(packed: np.ndarray) -> Picture:
    return line_picture(np.asarray(cv2.imdecode(packed, cv2.IMREAD_UNCHANGED)))
