"""Read each cell of a page under its own grammar."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from hwrjax.errors import HwrjaxError, faults_of
from hwrjax.formats.images import Pixels, Source
from hwrjax.forms.cells import CutCell, end_to_end, line_picture
from hwrjax.forms.counting import in_order
from hwrjax.forms.cutter import Cutter, finder_for
from hwrjax.forms.form import DITTO, TICKED, FilledPage, Form, ReadCell
from hwrjax.forms.marks import Mark, judged, likeliest_answers
from hwrjax.kind import kind_of
from hwrjax.models.layers import InkKind
from hwrjax.models.model import Model
from hwrjax.models.model_files import calibrator_of
from hwrjax.reading.hypotheses import best_path_text
from hwrjax.reading.reader import Reader
from hwrjax.reading.spelled_grammars import subject_of
from hwrjax.reading.views import Prepared
from hwrjax.results import Hypothesis, Reading, words_of
from hwrjax.review.offline import ink_of
from hwrjax.runtime.jobs import Job

RIVALS = 5
_SURE_MARK, _DITTO_CONFIDENCE, _TINY = 0.9, 0.85, 1e-6
_UNLIKELY, _NEARLY_NOTHING = 0.25, -8.0
"""A reading's confidence, and the log probability that its frames spell nothing."""
_DITTO_WORDS = ("do", "d°", "dto", "ditto", "dito", "id", "idem", "desgl", "dgl")
_TWO_STROKES = re.compile(r"\W*([1il]\W*[1il]?|[unüvy4])?\W*")
"""What a network makes of a ditto mark."""
_STRUCK_OUT, _PARTLY_STRUCK_OUT = "Struck out", "Writing that is struck out was not read"
_PERHAPS_STRUCK_OUT, _NO_WRITING = "It may be struck out", "Its marks were taken for no writing"

Lines = list[tuple[Reading, Prepared]]
Verdict = tuple[list[tuple[str, float]], bool, str]
"""The readings, whether they are rejected, and a note."""


class FormReader(Job[FilledPage]):
    """Read each page's cells. Workers get the line finder too, so they download nothing."""

    def __init__(
        self, model: Model, form: Form, max_error: float | None = None, top: int = RIVALS
    ) -> None:
        self.model, self.form, self.max_error = model, form, max_error
        self.finder, self._top = finder_for(form), top
        self._calibrator = calibrator_of(model)

    def start(self) -> Callable[[Iterable[Source]], Iterator[FilledPage]]:
        """`Job.start`."""
        grammars = {id(field.grammar): field.grammar for field in self.form.all_fields}
        readers = {
            key: Reader(self.model, grammar, top=self._top, max_error=self.max_error).ready()
            for key, grammar in grammars.items()
        }
        return partial(map, partial(self._read_or_fail, readers, Cutter(self.form, self.finder)))

    def failed(self, source: Source, error: str) -> FilledPage:
        """`Job.failed`."""
        return FilledPage(source.name, "", [], [], error=error)

    def _read_or_fail(
        self, readers: dict[int, Reader], cutter: Cutter, source: Source
    ) -> FilledPage:
        try:
            with faults_of(source.name):
                return self._read(readers, cutter, source)
        except HwrjaxError as error:
            return self.failed(source, str(error))

    def _read(self, readers: dict[int, Reader], cutter: Cutter, source: Source) -> FilledPage:
        picture = source.load()
        cells, remarks = cutter(picture.pixels, source.name)
        lines: list[Lines] = [[] for _ in cells]
        for grammar, reader in readers.items():
            pictures = [
                (own, Source(str(cell.place), partial(line_picture, pixels)))
                for cell, own in zip(cells, lines, strict=True)
                if id(cell.field.grammar) == grammar and cell.is_seen
                for pixels in _pictures(cell)
            ]
            stream = reader.stream((line for _, line in pictures), warns=False)
            for (own, _), read in zip(pictures, stream, strict=True):
                own.append(read)
        shares = judged([patch for cell in cells for patch in cell.patches])
        marks = np.split(shares, np.cumsum([len(cell.patches) for cell in cells]))
        read_cells, columns = list(map(self._cell, cells, lines, marks)), defaultdict(list)
        for at, cell in enumerate(cells):
            if cell.field.order:
                columns[cell.copy, cell.place.table, cell.place.name].append(at)
        for rows in columns.values():
            column = in_order([read_cells[at] for at in rows], cells[rows[0]].field)
            for at, ordered in zip(rows, column, strict=True):
                read_cells[at] = ordered
        if struck := [one.place for one in read_cells if one.note == _PARTLY_STRUCK_OUT]:
            remarks.append(f"passed over what is struck out in {', '.join(map(str, struck))}")
        return FilledPage(
            source.name, ink_of(picture.pixels), read_cells, remarks, picture.file_scale
        )

    def _cell(self, cell: CutCell, lines: Lines, marks: np.ndarray) -> ReadCell:
        try:
            with faults_of(str(cell.place)):
                readings, rejected, note = self._verdict(cell, lines, marks)
                rejected, note = rejected or bool(cell.doubt), cell.doubt or note
        except HwrjaxError as error:
            readings, rejected, note = [("", 0.0)], True, str(error)
        # A row that was found may have another number when another finder is used.
        is_found = self.form.is_found(cell.field)
        anchor = str((cell.corners[0] // 16).astype(int).tolist() if is_found else cell.field.box)
        best = [reading.hypotheses[0] for reading, _ in lines if reading.hypotheses]
        words = [(x.text, round(x.confidence, 3)) for one in best for x in words_of(one)]
        is_prose = not _has_one_answer(cell) and [x for x, _ in words] == readings[0][0].split()
        corners = cell.corners.round(1).tolist()
        read = ReadCell(cell.place, readings, rejected, corners, anchor, note)
        return read._replace(
            words=words * is_prose, copy=cell.copy, page=cell.page, repeats=cell.field.ditto
        )

    def _verdict(self, cell: CutCell, lines: Lines, marks: np.ndarray) -> Verdict:
        if not cell.is_seen:
            return [("", 0.0)], True, "Outside the picture"
        if cell.patches:
            return self._marked(cell, marks)
        if self._is_ditto(cell, lines):
            # Nothing but its size tells the mark from a small 11.
            numbers = [(x.text, 0.3) for x, _ in lines[:1] if x.text in ("11", "1", "4")]
            sure = _DITTO_CONFIDENCE - 0.3 * len(numbers)
            return [(DITTO, sure), *numbers], self._doubts(sure), "A ditto mark"
        if _has_one_answer(cell) and lines:
            crops, lines = lines, [_voted(lines)]
            if (best := lines[0][0]).hypotheses and self._is_stray(best, crops):
                rivals = [(one.text, one.confidence) for one in best.hypotheses]
                return [("", 0.5), *rivals], True, _NO_WRITING
        kinds = {kind for _, prepared in lines for kind in prepared.kinds}
        is_struck = InkKind.STRUCK_OUT in kinds
        # Bare rules and the back of the sheet leave a cell empty.
        has_marks, lines = bool(lines), [one for one in lines if one[1].instead is None]
        unread = [one.error or "Nothing fits" for one, own in lines if _is_unread(one, own)]
        read = [reading for reading, _ in lines if reading.hypotheses]
        if not read:
            if is_struck or unread:
                return [("", 0.0)], True, _STRUCK_OUT if is_struck else unread[0]
            empty = 0.5 if has_marks else cell.empty
            note = _NO_WRITING if empty < _SURE_MARK else ""
            return [("", empty)], empty < 0.5 or self._doubts(empty), note
        readings, threshold = _joined(read), 0.0
        if self.max_error is not None:
            threshold = self._calibrator[subject_of(cell.field.grammar)].threshold(self.max_error)
        doubts = unread + [_PERHAPS_STRUCK_OUT] * (InkKind.PERHAPS_STRUCK_OUT in kinds)
        doubts += ["It may show through from the back"] * (InkKind.PERHAPS_MIRRORED in kinds)
        if cell.characters:
            readings, fits = _in_comb(readings, cell)
            doubts += [f"{cell.characters} of its boxes have ink"] * (not fits)
        note = next(iter(doubts), _PARTLY_STRUCK_OUT * is_struck)
        return readings, bool(doubts) or readings[0][1] < threshold, note

    def _marked(self, cell: CutCell, marks: np.ndarray) -> Verdict:
        readings = likeliest_answers([name for name, _ in cell.field.options] or [TICKED], marks)
        note = "A mark is scribbled out" if marks[:, Mark.SCRIBBLED_OUT].max() > 0.3 else ""
        if (marks[:, Mark.TICK] > 0.5).sum() > cell.field.most:
            note = "It has too many marks"
        return readings, bool(note) or self._doubts(readings[0][1]), note

    def _is_ditto(self, cell: CutCell, lines: Lines) -> bool:
        """By the network alone, as a list or a pattern would make something else of it."""
        if not cell.is_ditto and not (cell.field.ditto and len(cell.lines) == 1):
            return False
        texts = [best_path_text(frames, self.model.alphabet) for frames in self._frames(lines)]
        texts = [text.lower().strip(" .,:-") for text in texts]
        if cell.is_ditto and all(_TWO_STROKES.fullmatch(text) for text in texts[:1]):
            return True
        # A list of codes may have ID.
        is_answer = _has_one_answer(cell) and lines[0][0].confidence > _SURE_MARK
        return cell.field.ditto and not is_answer and any(text in _DITTO_WORDS for text in texts)

    def _is_stray(self, best: Reading, crops: Lines) -> bool:
        """The arc of a ring or a neighbour's tail fits no answer, and hardly shows a character."""
        nothing = [np.log(frames[:, 0] + _TINY).sum() for frames in self._frames(crops)]
        return best.confidence < _UNLIKELY and bool(nothing) and np.mean(nothing) > _NEARLY_NOTHING

    def _frames(self, lines: Lines) -> Iterator[np.ndarray]:
        posteriors_of = self.model.recogniser.posteriors_of
        found = (posteriors_of(one.observation.inputs) for _, one in lines if one.observation)
        return (frames for frames in found if frames is not None)

    def _doubts(self, confidence: float) -> bool:
        """For answers that are not read, whose confidence no labels have fitted."""
        return self.max_error is not None and confidence < _SURE_MARK


def _pictures(cell: CutCell) -> tuple[Pixels, ...]:
    """A picture of each line, or else several crops of the one answer."""
    return (end_to_end(cell.lines), *cell.other_crops) if _has_one_answer(cell) else cell.lines


def _has_one_answer(cell: CutCell) -> bool:
    """An entry of a list, or the match of a pattern, runs on through all the cell's lines."""
    return bool(cell.lines) and kind_of(cell.field.grammar).is_closed


def _voted(crops: Lines) -> tuple[Reading, Prepared]:
    """The crops' confidences averaged, each weighted by the odds of its best reading.

    Only the first and cleanest crop can tell a strike from a rule, or writing from a scrap.
    """
    (clean, prepared), votes = crops[0], defaultdict[str, float](float)
    if not clean.hypotheses or prepared.has_strike:
        return crops[0]
    readings = [one for one, own in crops if one.hypotheses and not own.has_strike]
    odds = [(one.confidence + _TINY) / (1 - one.confidence + _TINY) for one in readings]
    for reading, weight in zip(readings, odds, strict=True):
        for one in reading.hypotheses:
            votes[one.text] += one.confidence * weight / sum(odds)
    best = sorted(votes.items(), key=lambda vote: -vote[1])[: len(clean.hypotheses)]
    rivals = (Hypothesis(text=text, score=math.log(x + _TINY), confidence=x) for text, x in best)
    return replace(clean, hypotheses=tuple(rivals)), prepared


def _in_comb(readings: list[tuple[str, float]], cell: CutCell) -> tuple[list, bool]:
    """Those with a character for each inked box come first. Also says whether the best has."""

    def fits(reading: tuple[str, float]) -> bool:
        # A date's strokes may be printed between the boxes.
        return cell.characters in (
            len(reading[0].replace(" ", "")),
            sum(map(str.isalnum, reading[0])),
        )

    return sorted(readings, key=lambda one: not fits(one)), fits(readings[0])


def _is_unread(reading: Reading, line: Prepared) -> bool:
    return not reading.hypotheses and (line.observation is not None or reading.error is not None)


def _joined(lines: list[Reading]) -> list[tuple[str, float]]:
    """The rivals differ in the least certain line."""
    weakest = min(lines, key=lambda line: line.confidence)
    choices = [
        [rival if line is weakest else line.hypotheses[0] for line in lines]
        for rival in weakest.hypotheses
    ]
    joined = defaultdict[str, float](float)
    for parts in choices:
        text = " ".join(one.text.strip() for one in parts)
        joined[text] += math.prod(one.confidence for one in parts)
    return sorted(joined.items(), key=lambda one: -one[1])
