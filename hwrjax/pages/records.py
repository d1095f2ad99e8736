"""What a folder of results keeps of each page: its lines, their readings and a person's edits."""

import hashlib
import json
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from hwrjax.errors import warn
from hwrjax.formats.exports import Edit
from hwrjax.formats.images import Pixels
from hwrjax.line_finder.lines import Line
from hwrjax.results import Character, Hypothesis, Reading, Word
from hwrjax.review.edits import EditedLine, Work, place_of
from hwrjax.review.offline import ink_of
from hwrjax.review.transcript import Transcript

_CHARACTERS = re.compile(rb'"characters": \[(?:\{"char": "(?:[^"\\]|\\.)*+"[^}]*+\}(?:, )?)*+\], ')


class PageRecord(NamedTuple):
    """`key` stands for a page's pixels and the settings of its readings.

    Attributes:
        readings: One for each line of `work`.
        spare: Lines that an edit has replaced, and that an undo may bring back.
    """

    key: str = ""
    state: str = ""
    ink: str = ""
    work: Work = Work()
    readings: Sequence[Reading] = ()
    spare: Sequence[tuple[Line, Reading]] = ()
    digests: tuple[str, ...] = ()

    @property
    def is_edited(self) -> bool:
        """Whether a person has worked on it."""
        return bool(self.work.edits)

    @property
    def known(self) -> list[tuple[Line, Reading]]:
        """Every line that it has a reading of."""
        lines = (one.line for one in self.work.lines)
        return [*self.spare, *zip(lines, self.readings, strict=False)]


class Earlier(NamedTuple):
    """What a folder knows of a page.

    Attributes:
        settings: Stands for all that its readings depend on besides the pixels. With None they
            stay, whatever they were made with.
        records: Its own, and those of any corrected scans that had its name before.
    """

    settings: str | None = ""
    records: tuple[bytes, ...] = (b"",)

    def recall(self, pixels: Pixels) -> PageRecord | None:
        """Its record, if that was made with the same pixels and settings."""
        record = parsed(self.records[0])
        return record if record.key and record.key == self.key(pixels) else None

    def work_on(self, name: str, pixels: Pixels) -> Work | None:
        """Its lines if a person has corrected it, whatever the settings were then."""
        edited = [one for one in map(parsed, self.records) if one.is_edited]
        work = next((one.work for one in edited if one.ink == ink_of(pixels)), None)
        if not work and parsed(self.records[0]).is_edited:
            warn(
                f"{name}: has other pixels than when it was corrected, so it is read anew. The "
                "folder keeps those corrections for the earlier scan. Give --corrections again."
            )
        return work

    def key(self, pixels: Pixels) -> str:
        """Stands for the pixels and the settings."""
        if self.settings is None and (own := parsed(self.records[0])).ink == ink_of(pixels):
            return own.key
        return digest(f"{self.settings} {pixels.shape} {digest(pixels.tobytes())}".encode())


def record_of(page: Transcript, key: str) -> bytes:
    """As `parsed` reads it."""

    def listed(line: Line) -> tuple:
        return line.baseline.tolist(), *line[1:]

    fields = {
        "key": key,
        "state": state_of(key, page),
        "ink": page.ink,
        "edits": [one.edit for one in page.lines],
        "lines": [listed(one.line) for one in page.lines],
        "readings": [asdict(one.reading) for one in page.lines],
        "spare": [(listed(one.line), asdict(one.reading)) for one in page.spare],
        "work": page.work._replace(lines=()).as_json(),
    }
    # A line that was just found may have NumPy's own numbers in it.
    return json.dumps(fields, default=lambda number: number.item()).encode()


@lru_cache(1)
def parsed(content: bytes, *, with_characters: bool = True) -> PageRecord:
    """One that is damaged counts as none, but for the corrections that it still has.

    Its characters take nine tenths of the time.
    """
    record = PageRecord()
    with suppress(ValueError, LookupError, TypeError, AttributeError, RecursionError):
        fields = json.loads(content if with_characters else _CHARACTERS.sub(b"", content))
        record = PageRecord(digests=tuple(map(str, fields.get("files", {}).values())))
        record = record._replace(ink=str(fields.get("ink")), work=_work(fields))
        readings = [_reading(one) for one in fields["readings"]]
        spare = [(_line(*line), _reading(one)) for line, one in fields.get("spare", ())]
        if len(readings) == len(record.work.lines):
            key = str(fields["key"])
            state = fields.get("state", key)
            record = record._replace(key=key, state=state, readings=readings, spare=spare)
    return record


def state_of(key: str, page: Transcript) -> str:
    """Stands for all that a page's files depend on."""
    if not page.work.edits:
        return key
    lines = [(place_of(line), line.region, edit and edit[:2]) for line, _, _, edit in page.lines]
    return digest(json.dumps([key, lines], default=int).encode())


def digest(content: bytes) -> str:
    """Its SHA-256."""
    return hashlib.sha256(content).hexdigest()


def _work(record: dict[str, Any]) -> Work:
    edits = [edit and Edit(*edit) for edit in record.get("edits") or [None] * len(record["lines"])]
    lines = [EditedLine(_line(*x), edit) for x, edit in zip(record["lines"], edits, strict=True)]
    if "work" in record:
        return Work.from_json(record["work"])._replace(lines=lines)
    # Releases up to 0.3 did not note when the lines were arranged.
    return Work(lines, arranged=max((edit.time for edit in edits if edit), default=0))


def _line(baseline: list, ascent: float, descent: float, *rest: int) -> Line:
    return Line(np.array(baseline, float).reshape(-1, 2), float(ascent), float(descent), *rest)


def _reading(fields: dict[str, Any]) -> Reading:
    def build(kind: type, fields: dict[str, Any]) -> Any:
        return kind(**{name: restore(name, value) for name, value in fields.items()})

    def restore(name: str, value: Any) -> Any:
        kind = {"hypotheses": Hypothesis, "characters": Character, "words": Word}.get(name)
        if not isinstance(value, list):
            return value
        return tuple(build(kind, one) if kind else one for one in value)

    return build(Reading, fields)
