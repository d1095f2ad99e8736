"""A folder that gains a page's files as soon as it is read, and from which a batch can go on."""

import filecmp
import hashlib
import io
import json
import os
import re
from contextlib import ExitStack, suppress
from dataclasses import asdict, replace
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from hwrjax.errors import HwrjaxError, warn
from hwrjax.io.atomic import atomic_write, link_or_copy
from hwrjax.io.images.pixels import Pixels
from hwrjax.io.images.sources import Source
from hwrjax.io.truth.corrections import Edit
from hwrjax.output.page_xml import as_alto, as_page_xml
from hwrjax.output.pictures import ink_of
from hwrjax.output.searchable_pdf import SearchablePdf
from hwrjax.page.edits import EditedLine, place_of
from hwrjax.page.lines import Line
from hwrjax.page.sources import sources_along
from hwrjax.page.transcript import ReadLine, Transcript
from hwrjax.results import Character, Hypothesis, Reading, Word

_RECORDS = ".hwrjax"
_LONGEST_JPEG = 65_500


class PageFolder(ExitStack):
    """Use it in a `with` block, whose end completes the last PDF.

    Each page has a hidden record of its readings, of a person's edits and of the files written
    for it. `settings` stands for all that the readings depend on besides the pixels.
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

    def has_lines(self, page: Source) -> bool:
        """Whether `recall` or `edited_lines` will have them. This changes nothing in the folder."""
        with suppress(HwrjaxError):
            if record := self._record(self._stems(page.name, claim=False)[1]):
                pixels = page.load().pixels
                is_edited = any(record.get("edits", ())) and record["ink"] == ink_of(pixels)
                return is_edited or record.get("key") == self._key(pixels)
        return False

    def recall(self, name: str, pixels: Pixels) -> Transcript | None:
        """The page as an earlier run read it, if that was with the same pixels and settings."""
        record = self._record(self._stems(name)[1])
        if record.get("key") != self._key(pixels):
            return None
        lines = _lines(record)
        sources = sources_along(name, pixels, [one.line for one in lines])
        read = [
            ReadLine(line, source.load(), replace(_reading(fields), input=source.name), edit)
            for (line, edit), source, fields in zip(lines, sources, record["readings"], strict=True)
        ]
        return Transcript(name, pixels, read)

    def edited_lines(self, name: str, pixels: Pixels) -> list[EditedLine]:
        """The page's lines if a person has corrected it, whatever the settings were then."""
        record = self._record(self._stems(name)[1])
        if not any(record.get("edits", ())):
            return []
        if record["ink"] != ink_of(pixels):
            warn(
                f"{name}: has other pixels than when it was corrected, so it is read anew. "
                "Give --corrections again."
            )
            return []
        return _lines(record)

    def add(self, page: Transcript) -> None:
        """Write a page's files. One that failed gets only a blank leaf in its PDF."""
        if page.error and not re.search(r"#\d+$", page.name):
            return
        if max(page.size) > _LONGEST_JPEG:
            raise HwrjaxError(f"{page.name}: is too long for a JPEG file. Cut it up.")
        (document, stem), jpeg = self._stems(page.name), io.BytesIO()
        Image.fromarray(page.pixels).save(jpeg, "JPEG", quality=88)
        if self._pdf is None or document != self._pdf_stem:
            self.close()
            file = self.enter_context(atomic_write(self._folder / f"{document}.pdf"))
            self._pdf, self._pdf_stem = SearchablePdf(file), document
            self.callback(self._pdf.finish)
        self._pdf.add(page.corrected(), jpeg.getvalue())
        if not page.error:
            self._write_page(page, stem, jpeg.getvalue())

    def _write_page(self, page: Transcript, stem: str, jpeg: bytes) -> None:
        record, key, image = self._record(stem), self._key(page.pixels), f"{stem}.jpg"
        corrected, state = page.corrected(), _state(key, page)
        files = {
            image: jpeg,
            f"{stem}.txt": corrected.text.encode(errors="replace"),
            f"page/{stem}.xml": as_page_xml(corrected, image),
            f"alto/{stem}.xml": as_alto(corrected, image),
        }
        written = record.get("files", {})
        for name, content in files.items():
            path = self._folder / name
            if name in written and path.is_file():
                if record.get("state", record["key"]) == state:
                    continue
                if _digest(path.read_bytes()) != written[name]:
                    warn(f"{path}: was edited, so it is kept. Delete it to get the new reading.")
                    continue
            _write(path, content)
            written[name] = _digest(content)
        self._put_beside_alto(image)
        record = {
            "key": key,
            "state": state,
            "ink": ink_of(page.pixels),
            "edits": [one.edit for one in page.lines],
            "files": written,
            "lines": [(one.line.baseline.tolist(), *one.line[1:]) for one in page.lines],
            "readings": [asdict(one.reading) for one in page.lines],
        }
        _write(self._folder / _RECORDS / f"{stem}.json", _as_json(record))

    def _put_beside_alto(self, image: str) -> None:
        """kraken seeks it in the document's folder, and eScriptorium wants its name bare."""
        source, target = self._folder / image, self._folder / "alto" / image
        with suppress(OSError):
            if filecmp.cmp(source, target):
                return
            target.unlink()
        link_or_copy(source, target)

    def _stems(self, name: str, *, claim: bool = True) -> tuple[str, str]:
        """The names of a document's and of a page's files. Inputs of one name are numbered."""
        numbered = re.fullmatch(r"(.*)#(\d+)", name, re.DOTALL)
        file = Path(numbered[1] if numbered else name)
        # A relative path stays right when scans and results are moved together.
        owner = os.path.realpath(file)
        with suppress(ValueError):
            owner = os.path.relpath(owner, self._folder.resolve())
        document = self._claim(file.stem[:100], owner, claim)
        if not numbered:
            return document, document
        page = f"{document}-{numbered[2]:0>4}"
        return document, self._claim(page, f"{owner}#{numbered[2]}", claim)

    def _claim(self, wanted: str, owner: str, keep: bool) -> str:
        numbers, stem = count(2), wanted
        while (claim := self._folder / _RECORDS / f"{stem}.input").exists():
            if claim.read_bytes() == os.fsencode(owner):
                return stem
            stem = f"{wanted}_{next(numbers)}"
        if keep:
            _write(claim, os.fsencode(owner))
        return stem

    def _record(self, stem: str) -> dict[str, Any]:
        with suppress(OSError, ValueError):
            return json.loads((self._folder / _RECORDS / f"{stem}.json").read_bytes())
        return {}

    def _key(self, pixels: Pixels) -> str:
        return _digest(f"{self._settings} {pixels.shape} {_digest(pixels.tobytes())}".encode())


def _lines(record: dict[str, Any]) -> list[EditedLine]:
    edits = record.get("edits") or [None] * len(record["lines"])
    return [
        EditedLine(Line(np.array(baseline), *rest), edit and Edit(*edit))
        for (baseline, *rest), edit in zip(record["lines"], edits, strict=True)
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
