"""Read several fields at once against a table of valid records, so that one settles another."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from hwrjax.core.limits import check_top
from hwrjax.core.text import tidy
from hwrjax.errors import HwrjaxError, warn
from hwrjax.io.images.sources import Picture, Source
from hwrjax.io.tabular.cell_formats import warn_of_formats
from hwrjax.io.tabular.tables import body, find_header, first_full_row, read_table
from hwrjax.lexicon.tree import Tree
from hwrjax.lexicon.words import make_lexicon
from hwrjax.models.model import Model
from hwrjax.page.blocks import split_block
from hwrjax.pipeline.reading.preparing import prepare
from hwrjax.runtime.lexicons import sharded
from hwrjax.search.level_building import score_all
from hwrjax.search.steps import exact_step


class Records(NamedTuple):
    """A table's headings and distinct rows, and for each field the columns written in it."""

    name: str
    headings: list[str]
    rows: list[tuple[str, ...]]
    fields: list[list[int]]


class Match(NamedTuple):
    """A record, the sum of its fields' log scores, and its share of all records' likelihood."""

    record: dict[str, str]
    score: float
    share: float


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
        self._recogniser, self._records = jax.device_put(model.recogniser), records
        self._fields = []
        for columns in records.fields:
            texts = [tidy(" ".join(row[column] for column in columns)) for row in records.rows]
            name = f"{records.name}, column {records.headings[columns[0]]}"
            lexicon = make_lexicon(((text, None) for text in texts), name)
            place = {entry: index for index, entry in enumerate(lexicon.entries)}
            entries = np.array([place.get(text, -1) for text in texts])
            self._fields.append((sharded(lexicon, model.alphabet, 1), len(lexicon), entries))

    def __call__(self, sources: Sequence[Source], top: int) -> list[Match]:
        """The best records for one image a field."""
        check_top(top)
        if len(sources) != len(self._fields):
            raise HwrjaxError(
                f"{self._records.name}: {len(self._fields)} fields were asked for, and "
                f"{len(sources)} images or lines found. Name each one's column with --field."
            )
        scores = [self.field_scores(index, source) for index, source in enumerate(sources)]
        written = [one for one in scores if one is not None]
        if not written:
            return []
        total = np.sum(written, axis=0)
        best = [row for row in np.argsort(-total, kind="stable")[:top] if np.isfinite(total[row])]
        evidence = np.logaddexp.reduce(total)
        headings, rows = self._records.headings, self._records.rows
        return [
            Match(
                dict(zip(headings, rows[row], strict=True)),
                float(total[row]),
                float(np.exp(total[row] - evidence)),
            )
            for row in best
        ]

    def field_scores(self, field: int, source: Source) -> Float[np.ndarray, " records"] | None:
        """Each record's log score for one field, or None if that field was left blank."""
        (prepared,) = prepare(self._recogniser, [source])
        if prepared.error:
            raise HwrjaxError(prepared.error)
        if prepared.observation is None:
            warn(f"{source.name}: is blank, so the other fields decide.")
            return None
        spelled, count, entries = self._fields[field]
        inputs = self._recogniser.padded(prepared.observation.inputs, growth=2)
        by_spelling = np.asarray(_score_all(self._recogniser, spelled.shards[0].tree, inputs))
        # The spare last place is for the records in which this field is empty.
        by_entry = np.full(count + 1, -np.inf)
        sizes = np.diff(spelled.starts)
        np.maximum.at(by_entry, spelled.owners, np.repeat(by_spelling[: len(sizes)], sizes))
        return by_entry[entries]


@jax.jit
def _score_all(recogniser: Any, tree: Tree, inputs: Any) -> Float[Array, " spellings"]:
    return score_all(exact_step(recogniser.first_level(inputs), tree.depth, tree.backward), tree)
