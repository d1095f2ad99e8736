"""A folder that gains a page's files as soon as it is read, and from which a batch can go on."""

import filecmp
import hashlib
import io
import json
import os
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import asdict
from functools import lru_cache
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from PIL import Image

from hwrjax.errors import HwrjaxError, warn
from hwrjax.formats.exports import Edit
from hwrjax.formats.images import Picture, Pixels, Source, file_and_page
from hwrjax.line_finder.lines import Line
from hwrjax.pages.page_xml import as_alto, as_page_xml
from hwrjax.pages.searchable_pdf import PdfLeaf, SearchablePdf, leaf_of, seems_untouched
from hwrjax.results import Character, Hypothesis, Reading, Word
from hwrjax.review.offline import ink_of
from hwrjax.review.transcript import EditedLine, Transcript, place_of
from hwrjax.storage.outputs import atomic_write, digest_of, link_or_copy, path_from, sole_writer

_RECORDS = ".hwrjax"
_LONGEST_JPEG = 65_500


class _Record(NamedTuple):
    """What is kept of a page. `key` stands for its pixels and the settings of its readings."""

    key: str = ""
    state: str = ""
    ink: str = ""
    lines: Sequence[EditedLine] = ()
    readings: Sequence[Reading] = ()
    digests: tuple[str, ...] = ()

    @property
    def is_edited(self) -> bool:
        return any(one.edit for one in self.lines)


class Earlier(NamedTuple):
    """What a folder knows of a page.

    Attributes:
        settings: Stands for all that its readings depend on besides the pixels.
        records: Its own, and those of any corrected scans that had its name before.
    """

    settings: str = ""
    records: tuple[bytes, ...] = (b"",)

    def recall(self, pixels: Pixels) -> _Record | None:
        """Its record, if that was made with the same pixels and settings."""
        record = _parsed(self.records[0])
        return record if record.key and record.key == self.key(pixels) else None

    def edited_lines(self, name: str, pixels: Pixels) -> list[EditedLine]:
        """Its lines if a person has corrected it, whatever the settings were then."""
        edited = [one for one in map(_parsed, self.records) if one.is_edited]
        lines = next((list(one.lines) for one in edited if one.ink == ink_of(pixels)), [])
        if not lines and _parsed(self.records[0]).is_edited:
            warn(
                f"{name}: has other pixels than when it was corrected, so it is read anew. The "
                "folder keeps those corrections for the earlier scan. Give --corrections again."
            )
        return lines

    def key(self, pixels: Pixels) -> str:
        """Stands for the pixels and the settings."""
        return _digest(f"{self.settings} {pixels.shape} {_digest(pixels.tobytes())}".encode())


class PageSource(NamedTuple):
    """A `Source`, with all that a worker needs to make its files.

    Attributes:
        file: Its own, by a path that does not depend on a worker's folder.
        document, stem: The names of its PDF and of its other files.
    """

    name: str
    load: Callable[[], Picture]
    file: Path = Path()
    document: str = ""
    stem: str = ""
    earlier: Earlier | None = None


class PageFiles(NamedTuple):
    """A page's files, ready to be written. One that failed has only a blank leaf for its PDF.

    Attributes:
        is_unchanged: Whether the folder's files were made of the same readings and edits.
        set_aside: The ink of another scan of this name, whose corrected record is to be kept.
        recorded: The digests of the files that releases up to 0.3 wrote for it.
    """

    document: str
    stem: str
    leaf: PdfLeaf
    files: Mapping[str, bytes] = {}
    record: bytes = b""
    is_unchanged: bool = False
    set_aside: str | None = None
    recorded: tuple[str, ...] = ()


def files_of(page: Transcript, source: PageSource) -> PageFiles | None:
    """None for a whole file that failed."""
    if page.error and not re.search(r"#\d+$", page.name):
        return None
    if max(page.size) > _LONGEST_JPEG:
        raise HwrjaxError(f"{page.name}: is too long for a JPEG file. Cut it up.")
    corrected, stem, earlier = page.corrected(), source.stem, source.earlier or Earlier()
    Image.fromarray(page.pixels).save(jpeg := io.BytesIO(), "JPEG", quality=88)
    leaf = leaf_of(corrected, source.file, jpeg.getvalue())
    if page.error:
        return PageFiles(source.document, stem, leaf)
    files = {
        (image := f"{stem}.jpg"): jpeg.getvalue(),
        f"{stem}.txt": corrected.text.encode(errors="replace"),
        f"page/{stem}.xml": as_page_xml(corrected, image),
        f"alto/{stem}.xml": as_alto(corrected, image),
    }
    old = _parsed(earlier.records[0])
    return PageFiles(
        source.document,
        stem,
        leaf,
        files,
        record_of(page, earlier),
        is_unchanged=old.state == _state(earlier.key(page.pixels), page),
        set_aside=old.ink if old.is_edited and old.ink != ink_of(page.pixels) else None,
        recorded=old.digests,
    )


def record_of(page: Transcript, earlier: Earlier) -> bytes:
    """Its lines, its readings and a person's edits, under these settings."""
    fields = {
        "key": (key := earlier.key(page.pixels)),
        "state": _state(key, page),
        "ink": ink_of(page.pixels),
        "edits": [one.edit for one in page.lines],
        "lines": [(one.line.baseline.tolist(), *one.line[1:]) for one in page.lines],
        "readings": [asdict(one.reading) for one in page.lines],
    }
    # A line that was just found may have NumPy's own numbers in it.
    return json.dumps(fields, default=lambda number: number.item()).encode()


class PageFolder(ExitStack):
    """Use it in a `with` block, whose end writes the last PDF. Other commands wait for that.

    Each page has a hidden record, and a list of the digests of all files written for it.
    """

    def __init__(self, folder: Path, settings: str) -> None:
        super().__init__()
        self._folder, self._hidden, self._settings = folder, folder / _RECORDS, settings
        self._pdf: SearchablePdf | None = None
        self._pdf_stem = ""
        try:
            visible = (one for one in folder.glob("*") if not one.name.startswith("."))
            if not self._hidden.is_dir() and any(visible):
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
        self.enter_context(sole_writer(self._folder, self._hidden / ".lock", wait=True))
        self.push(lambda error, *_: None if error else self._write_pdf())
        return self

    def source(self, page: Source) -> PageSource:
        """Give a page the names of its files. Inputs of one name are numbered."""
        file, number = file_and_page(page.name)
        owner = path_from(self._folder, file)
        is_slip = bool(file.suffix) and not os.path.lexists(file)
        document = stem = self._claim(file.stem[:100], owner, keep=not is_slip)
        if re.search(r"#[1-9]\d*$", page.name):
            stem = self._claim(f"{document}-{number + 1:04}", f"{owner}#{number + 1}", not is_slip)
        paths = [self._hidden / f"{stem}.json", *(self._hidden / f"{stem}.earlier").glob("*.json")]
        earlier = Earlier(self._settings, tuple(map(_content_of, paths)))
        return PageSource(page.name, page.load, file, document, stem, earlier)

    def add(self, page: PageFiles) -> None:
        """Write a page's files, but for those that a person has changed or put there."""
        if self._pdf is None or page.document != self._pdf_stem:
            self._write_pdf()
            self._pdf, self._pdf_stem = SearchablePdf(), page.document
            if page.recorded and not self._digests(page.document).exists():
                self._note_unlisted_pdf(page)
        self._pdf.add(page.leaf)
        if not page.files:
            return
        wanted = {
            name: content
            for name, content in page.files.items()
            if not (page.is_unchanged and (self._folder / name).is_file())
        }
        self._note(page.stem, *page.recorded, *map(_digest, wanted.values()))
        for name, content in wanted.items():
            if self._may_replace(name, page.stem):
                _write(self._folder / name, content)
        # kraken seeks the image in the document's folder, and eScriptorium wants its name bare.
        image, beside = self._folder / f"{page.stem}.jpg", f"alto/{page.stem}.jpg"
        is_there = (self._folder / beside).is_file() and filecmp.cmp(image, self._folder / beside)
        if not is_there and self._may_replace(beside, page.stem):
            (self._folder / beside).unlink(missing_ok=True)
            link_or_copy(image, self._folder / beside)
        record = self._hidden / f"{page.stem}.json"
        if page.set_aside:
            (aside := self._hidden / f"{page.stem}.earlier").mkdir(exist_ok=True)
            record.replace(aside / f"{_digest(page.set_aside.encode())[:20]}.json")
        _write(record, page.record)

    def _write_pdf(self) -> None:
        """That of the document whose pages came last."""
        pdf, self._pdf, name = self._pdf, None, f"{self._pdf_stem}.pdf"
        if pdf and self._may_replace(name, self._pdf_stem) and pdf.can_be_written():
            with atomic_write(self._folder / name) as file:
                pdf.write(file)
                self._note(self._pdf_stem, digest_of(file))

    def _may_replace(self, name: str, stem: str) -> bool:
        """Whether there is nothing to lose. If there is, the user hears of it."""
        if not (path := self._folder / name).exists():
            return True
        with suppress(OSError), path.open("rb") as file:
            if digest_of(file).encode() in _content_of(self._digests(stem)):
                return True
        warn(
            f"{path}: was edited, or was not written by hwrjax, so it is kept. Delete it to get "
            "the new reading."
        )
        return False

    def _note(self, stem: str, *digests: str) -> None:
        """Before the files are in their places, so that no stop leaves one that is not known."""
        known = _content_of(self._digests(stem))
        if new := [f"{one}\n".encode() for one in digests if one.encode() not in known]:
            _write(self._digests(stem), known + b"".join(new))

    def _note_unlisted_pdf(self, page: PageFiles) -> None:
        """Releases up to 0.3 kept no digest of a PDF."""
        with suppress(OSError), (self._folder / f"{page.document}.pdf").open("rb") as file:
            if seems_untouched(file, page.leaf.original):
                self._note(page.document, digest_of(file))

    def _claim(self, wanted: str, owner: str, keep: bool) -> str:
        numbers, stem = count(2), wanted
        while (claim := self._hidden / f"{stem}.input").exists():
            if claim.read_bytes() == os.fsencode(owner):
                return stem
            stem = f"{wanted}_{next(numbers)}"
        if keep:
            _write(claim, os.fsencode(owner))
        return stem

    def _digests(self, stem: str) -> Path:
        return self._hidden / f"{stem}.written"


def _content_of(path: Path) -> bytes:
    with suppress(OSError):
        return path.read_bytes()
    return b""


@lru_cache(1)
def _parsed(content: bytes) -> _Record:
    """One that is damaged counts as none, but for the corrections that it still has."""
    record = _Record()
    with suppress(ValueError, LookupError, TypeError, AttributeError, RecursionError):
        fields = json.loads(content)
        record = _Record(digests=tuple(map(str, fields.get("files", {}).values())))
        record = record._replace(ink=str(fields.get("ink")), lines=_lines(fields))
        readings = [_reading(one) for one in fields["readings"]]
        if len(readings) == len(record.lines):
            key = str(fields["key"])
            record = record._replace(key=key, state=fields.get("state", key), readings=readings)
    return record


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
