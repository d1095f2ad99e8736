"""Read several fields at once against a table of valid records, so that one settles another."""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import cv2
import jax
import numpy as np
from jaxtyping import Array, Float, Int, UInt8

from hwrjax.errors import HwrjaxError, warn
from hwrjax.formats.images import Picture, Source
from hwrjax.formats.tabular import body, find_header, first_full_row, read_table
from hwrjax.formats.workbooks import warn_of_formats
from hwrjax.image.ink import darkness, ink_on_light_paper
from hwrjax.lexicon.entries import make_lexicon
from hwrjax.lexicon.shards import shard_lexicon
from hwrjax.lexicon.tree import Tree
from hwrjax.limits import check_top
from hwrjax.models.model import Model, Observation
from hwrjax.models.model_files import calibrator_of
from hwrjax.reading.spelled_grammars import sharded
from hwrjax.reading.views import prepare
from hwrjax.recognize import recognize
from hwrjax.rescoring.calibrator import Subject
from hwrjax.rescoring.confidence import features, share_out
from hwrjax.results import Box
from hwrjax.search.dispatch import exact_step
from hwrjax.search.tree_search import score_all
from hwrjax.text import tidy

_COMPARED = 5


class Records(NamedTuple):
    """A table's headings and distinct rows, and for each field the columns written in it."""

    name: str
    headings: list[str]
    rows: list[tuple[str, ...]]
    fields: list[list[int]]


class RecordMatch(NamedTuple):
    """A record and the sum of its fields' log scores.

    Attributes:
        share: Of the likelihood of all the table's records.
        confidence: The probability that it was written, which allows for one that the table lacks.
    """

    record: dict[str, str]
    score: float
    share: float
    confidence: float


def load_records(path: Path, fields: Sequence[str], encoding: str | None = None) -> Records:
    """A CSV or xlsx table with a header. A field is a heading, or several joined by +."""
    rows = read_table(path, encoding)
    wanted = [field.split("+") for field in fields]
    found = find_header(rows, *([name] for names in wanted for name in names))
    header = found[0] if found and wanted else first_full_row(rows)
    if len(rows) < header + 2:
        raise HwrjaxError(f"{path}: has no records. Give a header, and one record a row.")
    headings = rows[header].cells
    if found is None:
        raise HwrjaxError(f"{path}: lacks one of {list(fields)}. Choose from {headings}.")
    columns = iter(found[1])
    chosen = [[next(columns) for _ in names] for names in wanted] or [
        [c] for c in range(len(headings))
    ]
    used = [row.cell(c) for row in rows[header + 1 :] for own in chosen for c in own]
    warn_of_formats(used, path)
    records = {
        tuple(tidy(row.cell(c)) for c in range(len(headings))): None
        for row in body(rows, header, path)
    }
    return Records(str(path), headings, list(records), chosen)


def line_sources(block: Source) -> list[Source]:
    """Each line of a block."""
    pixels, sources = block.load().pixels, []
    for number, ((left, top, right, bottom), _) in enumerate(split_block(pixels), 1):
        left, top = max(0, left - 2), max(0, top - 2)
        line = Picture(pixels[top : bottom + 2, left : right + 2], left, top)
        sources.append(Source(f"{block.name}#line {number}", partial(Picture, *line)))
    return sources


class RecordReader:
    """Scores every value of every field, so the best records are exact."""

    def __init__(self, model: Model, records: Records) -> None:
        letters = partial("".join, map("".join, records.rows))
        model = model.replace(recogniser=model.recogniser.narrowed(letters))
        self._recogniser, self._records = jax.device_put(model.recogniser), records
        self._fields, self._confidence = [], calibrator_of(model)[Subject.ENTRY]
        for columns in records.fields:
            texts = [tidy(" ".join(row[column] for column in columns)) for row in records.rows]
            name = f"{records.name}, column {records.headings[columns[0]]}"
            lexicon = make_lexicon(((text, None) for text in texts), name)
            place = {entry: index for index, entry in enumerate(lexicon.entries)}
            entries = np.array([place.get(text, -1) for text in texts])
            self._fields.append((sharded(lexicon, model.alphabet, 1), len(lexicon), entries))

    def __call__(self, sources: Sequence[Source], top: int) -> list[RecordMatch]:
        """The best records for one image a field."""
        check_top(top)
        if len(sources) != len(self._fields):
            raise HwrjaxError(
                f"{self._records.name}: {len(self._fields)} fields were asked for, and "
                f"{len(sources)} images or lines found. Name each one's column with --field."
            )
        seen = [(index, self._observed(source)) for index, source in enumerate(sources)]
        fields = [(index, one) for index, one in seen if one]
        if not (written := [self._scores(index, one) for index, one in fields]):
            return []
        total = np.sum(written, axis=0)
        order = np.argsort(-total, kind="stable")[: max(top, _COMPARED)]
        if not (best := [row for row in order if np.isfinite(total[row])]):
            return []
        evidence = np.logaddexp.reduce(total)
        confidences = share_out(self._judged(fields, best[0], total[best]), total[best])
        headings, rows = self._records.headings, self._records.rows
        return [
            RecordMatch(
                dict(zip(headings, rows[row], strict=True)),
                float(total[row]),
                float(np.exp(total[row] - evidence)),
                float(confidence),
            )
            for row, confidence in zip(best[:top], confidences, strict=False)
        ]

    def field_scores(self, field: int, source: Source) -> Float[np.ndarray, " records"] | None:
        """Each record's log score for one field, or None if that field was left blank."""
        seen = self._observed(source)
        return seen and self._scores(field, seen)

    def _observed(self, source: Source) -> Observation | None:
        (prepared,) = prepare(self._recogniser, [source])
        if prepared.error:
            raise HwrjaxError(prepared.error)
        if prepared.observation is None:
            warn(f"{source.name}: is blank, so the other fields decide.")
        return prepared.observation

    def _judged(self, fields: list[tuple[int, Observation]], row: int, scores: np.ndarray) -> float:
        """Each field is judged as an entry of a list, with the whole record's lead over others."""
        model, confidence = Model(self._recogniser, np.float32(0), None), 1.0  # type: ignore[arg-type]
        for field, seen in fields:
            cells = (self._records.rows[row][column] for column in self._records.fields[field])
            alone = make_lexicon([(" ".join(cells), None)], self._records.name)
            (shard,) = shard_lexicon(alone, model.alphabet).shards
            inputs = self._recogniser.padded(seen.inputs, growth=2)
            ranking = jax.device_get(recognize(model, shard, inputs, top=1))
            led = scores - scores[0] + ranking.first_pass_scores[0]
            ranking = ranking._replace(
                entries=np.arange(len(led)), scores=led, first_pass_scores=led
            )
            confidence *= float(self._confidence(features(ranking))) * seen.legibility
        return confidence

    def _scores(self, field: int, seen: Observation) -> Float[np.ndarray, " records"]:
        spelled, count, entries = self._fields[field]
        inputs = self._recogniser.padded(seen.inputs, growth=2)
        by_spelling = np.asarray(_score_all(self._recogniser, spelled.shards[0].tree, inputs))
        # The spare last place is for the records in which this field is empty.
        by_entry = np.full(count + 1, -np.inf)
        sizes = np.diff(spelled.starts)
        np.maximum.at(by_entry, spelled.owners, np.repeat(by_spelling[: len(sizes)], sizes))
        return by_entry[entries]


@jax.jit
def _score_all(recogniser: Any, tree: Tree, inputs: Any) -> Float[Array, " spellings"]:
    return score_all(exact_step(recogniser.first_level(inputs), tree.depth, tree.backward), tree)


# Split a clean, level block of handwriting, such as an address, into lines and words.


_FAINT, _GAP_IN_HEIGHTS, _GAP_IN_GAPS = 0.12, 0.38, 1.3


class BlockLine(NamedTuple):
    """A line's box, and its words' boxes from left to right."""

    box: Box
    words: list[Box]


def split_block(image: UInt8[np.ndarray, "height width *colours"]) -> list[BlockLine]:
    """The lines from top to bottom. A blank image has none."""
    contrast = darkness(ink_on_light_paper(image))
    strokes = (contrast > _FAINT * contrast.max()).astype(np.uint8)
    _, _, stats, centres = cv2.connectedComponentsWithStats(strokes)
    if len(stats) < 2:
        return []
    left, top, width, height, area = stats[1:].T
    size = float(np.quantile(height, 0.5, weights=area, method="inverted_cdf"))
    is_rule = (width > 2 * size) & (height < 0.3 * size) | (height > 2 * size) & (
        width < 0.2 * size
    )
    boxes = np.stack([left, top, left + width, top + height], axis=1)[~is_rule]
    line_of = np.searchsorted(
        _line_edges(boxes, area[~is_rule], len(strokes), size), centres[1:, 1][~is_rule]
    )
    lines = (_words(boxes[line_of == line]) for line in np.unique(line_of))
    return [BlockLine(_union(np.array(words)), words) for words in lines if words]


def _line_edges(boxes: np.ndarray, areas: np.ndarray, rows: int, size: float) -> list[int]:
    """The valleys between peaks of ink, which each component spreads over its own rows."""
    from scipy.signal import find_peaks

    changes = np.zeros(rows + 1)
    density = areas / (boxes[:, 3] - boxes[:, 1])
    np.add.at(changes, boxes[:, 1], density)
    np.add.at(changes, boxes[:, 3], -density)
    profile = cv2.GaussianBlur(np.pad(changes.cumsum(), 1)[None], (0, 0), 0.2 * size, borderType=0)[
        0
    ]
    peaks, found = find_peaks(np.pad(profile, 1)[1:], height=0.03 * profile.max(), prominence=0)
    peaks = peaks[found["prominences"] > 0.6 * found["peak_heights"]]
    return [
        int(a + np.median(np.flatnonzero(profile[a:b] <= profile[a:b].min() + 1e-6)))
        for a, b in pairwise(peaks)
    ]


def _words(boxes: Int[np.ndarray, "components 4"]) -> list[Box]:
    """Break a line where a gap is wide, both for its letters' height and for its other gaps."""
    boxes = boxes[boxes[:, 0].argsort()]
    heights = boxes[:, 3] - boxes[:, 1]
    size = np.quantile(
        heights, 0.5, weights=heights * (boxes[:, 2] - boxes[:, 0]), method="inverted_cdf"
    )
    gaps = boxes[1:, 0] - np.maximum.accumulate(boxes[:-1, 2])
    usual = min(np.median(gaps[gaps > 0]), 0.5 * size) if (gaps > 0).any() else 0
    breaks = np.flatnonzero(gaps > _GAP_IN_HEIGHTS * size + _GAP_IN_GAPS * usual) + 1
    words = [_union(group) for group in np.split(boxes, breaks)]
    return [word for word in words if word[3] - word[1] >= max(4, 0.35 * size)]


def _union(boxes: Int[np.ndarray, "boxes 4"]) -> Box:
    (left, top), (right, bottom) = boxes[:, :2].min(0).tolist(), boxes[:, 2:].max(0).tolist()
    return left, top, right, bottom
