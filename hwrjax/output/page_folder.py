"""A folder that gains a page's files as soon as it is read, and from which a batch can go on."""

import filecmp
import hashlib
import io
import json
import os
import re
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import asdict, replace
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from PIL import Image

from hwrjax.errors import HwrjaxError, warn
from hwrjax.io.atomic import atomic_write, digest_of, link_or_copy, path_from, sole_writer
from hwrjax.io.images.pixels import Pixels
from hwrjax.io.images.sources import Source, file_and_page
from hwrjax.io.truth.corrections import Edit
from hwrjax.output.page_xml import as_alto, as_page_xml
from hwrjax.output.pictures import ink_of
from hwrjax.output.searchable_pdf import SearchablePdf, seems_untouched
from hwrjax.page.edits import EditedLine, place_of
from hwrjax.page.lines import Line
from hwrjax.page.sources import sources_along
from hwrjax.page.transcript import ReadLine, Transcript
from hwrjax.results import Character, Hypothesis, Reading, Word

_RECORDS = ".hwrjax"
LONGEST_JPEG = 65_500


class _Record(NamedTuple):
    """What is kept of a page. `key` stands for its pixels and the settings of its readings."""

    key: str = ""
    state: str = ""
    ink: str = ""
    lines: Sequence[EditedLine] = ()
    readings: Sequence[Reading] = ()
    files: Mapping[str, str] = {}

    @property
    def is_edited(self) -> bool:
        return any(one.edit for one in self.lines)


class PageFolder(ExitStack):
    """Use it in a `with` block, whose end writes the last PDF. Other commands wait for that.

    Each page has a hidden record of its readings and of a person's edits, and a list of the digests
    of all files written for it. `settings` stands for all that the readings depend on besides the
    pixels.
    """

    def __init__(self, folder: Path, settings: str) -> None:
        super().__init__()
        self._folder, self._settings = folder, settings
        self._pdf: SearchablePdf | None = None
        self._pdf_stem = ""
        try:
            visible = (one for one in folder.glob("*") if not one.name.startswith("."))
            if not (folder / _RECORDS).is_dir() and any(visible):
                raise HwrjaxError(
                    f"{folder}: holds other files, which might be lost. Name a new one."
                )
            for name in (_RECORDS, "page", "alto"):
                (folder / name).mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise HwrjaxError(
                f"{folder}: cannot be made ({error.strerror}). Name another."
            ) from error

    def __enter__(self) -> Self:
        self.enter_context(sole_writer(self._folder, self._folder / _RECORDS / ".lock", wait=True))
        self.push(lambda error, *_: None if error else self._write_pdf())
        return self

    def has_lines(self, page: Source) -> bool:
        """Whether `recall` or `edited_lines` will have them. This changes nothing in the folder."""
        with suppress(HwrjaxError):
            if (record := self._record(stem := self._stems(page.name, claim=False)[1])).key:
                pixels = page.load().pixels
                return record.key == self._key(pixels) or bool(self._edited(stem, pixels))
        return False

    def recall(self, name: str, pixels: Pixels) -> Transcript | None:
        """The page as an earlier run read it, if that was with the same pixels and settings."""
        record = self._record(self._stems(name)[1])
        if record.key != self._key(pixels):
            return None
        sources = sources_along(name, pixels, [one.line for one in record.lines])
        read = [
            ReadLine(line, strip.load(), replace(reading, input=strip.name), edit)
            for (line, edit), strip, reading in zip(
                record.lines, sources, record.readings, strict=True
            )
        ]
        return Transcript(name, pixels, read)

    def edited_lines(self, name: str, pixels: Pixels) -> list[EditedLine]:
        """The page's lines if a person has corrected it, whatever the settings were then."""
        stem = self._stems(name)[1]
        if not (lines := self._edited(stem, pixels)) and self._record(stem).is_edited:
            warn(
                f"{name}: has other pixels than when it was corrected, so it is read anew. The "
                "folder keeps those corrections for the earlier scan. Give --corrections again."
            )
        return lines

    def add(self, page: Transcript) -> None:
        """Write a page's files. One that failed gets only a blank leaf in its PDF."""
        if page.error and not re.search(r"#\d+$", page.name):
            return
        if max(page.size) > LONGEST_JPEG:
            raise HwrjaxError(f"{page.name}: is too long for a JPEG file. Cut it up.")
        (document, stem), jpeg = self._stems(page.name), io.BytesIO()
        Image.fromarray(page.pixels).save(jpeg, "JPEG", quality=88)
        if self._pdf is None or document != self._pdf_stem:
            self._write_pdf()
            self._pdf, self._pdf_stem = SearchablePdf(), document
            # Releases up to 0.3 kept no digest of a PDF.
            if self._record(stem).files and not self._digests(document).exists():
                self._note_unlisted_pdf(document, page.name)
        self._pdf.add(page.corrected(), jpeg.getvalue())
        if not page.error:
            self._write_page(page, stem, jpeg.getvalue())

    def _write_pdf(self) -> None:
        """That of the document whose pages came last."""
        pdf, self._pdf, name = self._pdf, None, f"{self._pdf_stem}.pdf"
        if pdf and self._may_replace(name, self._pdf_stem) and pdf.can_be_written():
            with atomic_write(self._folder / name) as file:
                pdf.write(file)
                self._note(self._pdf_stem, digest_of(file))

    def _write_page(self, page: Transcript, stem: str, jpeg: bytes) -> None:
        record, key, image = self._record(stem), self._key(page.pixels), f"{stem}.jpg"
        corrected, state, ink = page.corrected(), _state(key, page), ink_of(page.pixels)
        files = {
            image: jpeg,
            f"{stem}.txt": corrected.text.encode(errors="replace"),
            f"page/{stem}.xml": as_page_xml(corrected, image),
            f"alto/{stem}.xml": as_alto(corrected, image),
        }
        written = dict(record.files)
        for name, content in files.items():
            path = self._folder / name
            if name in written and record.state == state and path.is_file():
                continue
            if self._may_replace(name, stem, *written.values(), digest := _digest(content)):
                self._note(stem, digest)
                _write(path, content)
                written[name] = digest
        # kraken seeks it in the document's folder, and eScriptorium wants its name bare.
        source, beside = self._folder / image, self._folder / "alto" / image
        is_there = beside.is_file() and filecmp.cmp(source, beside)
        if not is_there and self._may_replace(f"alto/{image}", stem, *record.files.values()):
            beside.unlink(missing_ok=True)
            link_or_copy(source, beside)
        if record.is_edited and record.ink != ink:
            self._record_path(stem).replace(self._record_path(f"{stem}.{record.ink}"))
        fields = {
            "key": key,
            "state": state,
            "ink": ink,
            "edits": [one.edit for one in page.lines],
            "files": written,
            "lines": [(one.line.baseline.tolist(), *one.line[1:]) for one in page.lines],
            "readings": [asdict(one.reading) for one in page.lines],
        }
        _write(self._record_path(stem), _as_json(fields))

    def _may_replace(self, name: str, stem: str, *also_ours: str) -> bool:
        """Whether there is nothing to lose. If there is, the user hears of it."""
        if not (path := self._folder / name).exists():
            return True
        with suppress(OSError), path.open("rb") as file:
            if (digest := digest_of(file)) in also_ours:
                return True
            if digest.encode() in self._digests(stem).read_bytes():
                return True
        warn(
            f"{path}: was edited, or was not written by hwrjax, so it is kept. Delete it to get "
            "the new reading."
        )
        return False

    def _note(self, stem: str, digest: str) -> None:
        """Before the file is in its place, so that no stop leaves a file that is not known."""
        earlier = path.read_bytes() if (path := self._digests(stem)).exists() else b""
        if digest.encode() not in earlier:
            _write(path, earlier + f"{digest}\n".encode())

    def _note_unlisted_pdf(self, document: str, name: str) -> None:
        with suppress(OSError), (self._folder / f"{document}.pdf").open("rb") as file:
            if seems_untouched(file, file_and_page(name)[0]):
                self._note(document, digest_of(file))

    def _stems(self, name: str, *, claim: bool = True) -> tuple[str, str]:
        """The names of a document's and of a page's files. Inputs of one name are numbered."""
        file, number = file_and_page(name)
        owner = path_from(self._folder, file)
        document = self._claim(file.stem[:100], owner, claim)
        if not re.search(r"#[1-9]\d*$", name):
            return document, document
        return document, self._claim(f"{document}-{number + 1:04}", f"{owner}#{number + 1}", claim)

    def _claim(self, wanted: str, owner: str, keep: bool) -> str:
        numbers, stem = count(2), wanted
        while (claim := self._folder / _RECORDS / f"{stem}.input").exists():
            if claim.read_bytes() == os.fsencode(owner):
                return stem
            stem = f"{wanted}_{next(numbers)}"
        if keep:
            _write(claim, os.fsencode(owner))
        return stem

    def _edited(self, stem: str, pixels: Pixels) -> list[EditedLine]:
        """The record of a corrected page is set aside when another scan takes its name."""
        ink = ink_of(pixels)
        records = map(self._record, (stem, f"{stem}.{ink}"))
        return next((list(one.lines) for one in records if one.is_edited and one.ink == ink), [])

    def _record(self, stem: str) -> _Record:
        """One that is damaged counts as none, but for the corrections that it still has."""
        record = _Record()
        with suppress(OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
            fields = json.loads(self._record_path(stem).read_bytes())
            record = _Record(files={str(k): str(v) for k, v in fields.get("files", {}).items()})
            record = record._replace(ink=str(fields.get("ink")), lines=_lines(fields))
            readings = [_reading(one) for one in fields["readings"]]
            if len(readings) == len(record.lines):
                key = str(fields["key"])
                record = record._replace(key=key, state=fields.get("state", key), readings=readings)
        return record

    def _record_path(self, stem: str) -> Path:
        return self._folder / _RECORDS / f"{stem}.json"

    def _digests(self, stem: str) -> Path:
        return self._folder / _RECORDS / f"{stem}.written"

    def _key(self, pixels: Pixels) -> str:
        return _digest(f"{self._settings} {pixels.shape} {_digest(pixels.tobytes())}".encode())


def _lines(record: dict[str, Any]) -> list[EditedLine]:
    edits = record.get("edits") or [None] * len(record["lines"])
    return [
        EditedLine(
            Line(np.array(baseline, float).reshape(-1, 2), float(ascent), float(descent), *rest),
            edit and Edit(*edit),
        )
        for (baseline, ascent, descent, *rest), edit in zip(record["lines"], edits, strict=True)
    ]


def _state(key: str, page: Transcript) -> str:
    """Stands for all that a page's files depend on."""
    if not any(one.edit for one in page.lines):
        return key
    lines = [(place_of(line), line.region, edit and edit[:2]) for line, _, _, edit in page.lines]
    return _digest(json.dumps([key, lines]).encode())


def _as_json(record: dict[str, Any]) -> bytes:
    """A line that was just found may have NumPy's own numbers in it."""
    return json.dumps(record, default=lambda number: number.item()).encode()


def _write(path: Path, content: bytes) -> None:
    with atomic_write(path) as file:
        file.write(content)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _reading(fields: dict[str, Any]) -> Reading:
    def build(kind: type, fields: dict[str, Any]) -> Any:
        return kind(**{name: restore(name, value) for name, value in fields.items()})

    def restore(name: str, value: Any) -> Any:
        kind = {"hypotheses": Hypothesis, "characters": Character, "words": Word}.get(name)
        if not isinstance(value, list):
            return value
        return tuple(build(kind, one) if kind else one for one in value)

    return build(Reading, fields)
