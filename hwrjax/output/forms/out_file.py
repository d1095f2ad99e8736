"""A spreadsheet that grows as pages are read, and the journal from which a batch can go on."""

import hashlib
import json
import os
import pickle
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, BinaryIO

from hwrjax.errors import HwrjaxError
from hwrjax.io.atomic import atomic_write
from hwrjax.io.forms.form import Place
from hwrjax.io.truth.corrections import Edit
from hwrjax.output.forms.sheets import Sheet
from hwrjax.page.forms.records import FilledPage, ReadCell, Record

_KINDS = {".xlsx": "xlsx", ".csv": "csv", ".json": "json", ".jsonl": "json"}
_GROWTH = 1.1
"""The file is written anew whenever the batch has grown by so much, which takes linear time."""


class OutFile(ExitStack):
    """Use it in a `with` block, whose end writes the file for the last time.

    A hidden journal beside the file has a line for each page, for each correction and for each
    version of the file. `settings` stands for all that a reading depends on besides the pixels.

    Attributes:
        edits: The corrections that it remembers, by their cell's ink.
    """

    def __init__(self, path: Path, sheet: Sheet, settings: str) -> None:
        super().__init__()
        if path.suffix.lower() not in _KINDS:
            raise HwrjaxError(f"{path}: is of no known kind. End its name in .xlsx, .csv or .json.")
        self._path, self._sheet, self._settings = path, sheet, settings
        self._journal = path.with_name(f".{path.name}.hwrjax")
        self._offsets, self._versions, self.edits = dict[str, int](), set[str](), dict[str, Edit]()
        self._pages = self._written = 0
        self._read_journal()
        self._check_untouched()
        self._records = self.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        self._has_news = False
        self.push(self._finish)

    @property
    def has_pages(self) -> bool:
        """Whether there is anything to recall."""
        return bool(self._offsets)

    def recall(self, name: str, ink: str) -> FilledPage | None:
        """The page as it was read before, if that was with the same pixels and settings."""
        if ink not in self._offsets:
            return None
        with self._journal.open("rb") as journal:
            journal.seek(self._offsets[ink])
            entry = json.loads(journal.readline())
        cells = [ReadCell(Place(*place), *rest) for place, *rest in entry["cells"]]
        return FilledPage(name, ink, cells, entry["remarks"], tuple(entry["file_scale"]))

    def add(self, page: FilledPage, corrected: FilledPage, edits: dict[str, Edit]) -> None:
        """Keep a page as it was read, and put its corrected records into the file."""
        is_new = page.error is None and page.ink not in self._offsets
        self._has_news |= is_new
        if is_new:
            self._offsets[page.ink] = self._append(page._asdict() | {"settings": self._settings})
        if fresh := {ink: edit for ink, edit in edits.items() if self.edits.get(ink) != edit}:
            self._append({"edits": fresh})
        try:
            pickle.dump(corrected.records(), self._records)
        except OSError as error:
            raise HwrjaxError(f"{tempfile.gettempdir()}: {error.strerror}. Free some.") from error
        self._pages += 1
        if is_new and self._pages >= _GROWTH * self._written:
            self._write()

    def _finish(self, error: type[BaseException] | None, *_: Any) -> None:
        """A run that stops while it still recalls must not leave less than it found."""
        if error is None or self._has_news:
            self._write()

    def _write(self) -> None:
        if self._pages == self._written:
            return
        self._written = self._pages
        self._check_untouched()
        try:
            with tempfile.TemporaryFile() as draft:
                self._sheet.write(draft, self._all_records(), _KINDS[self._path.suffix.lower()])
                self._versions.add(version := _digest(draft))
                self._append({"version": version})
                draft.seek(0)
                with atomic_write(self._path) as file:
                    shutil.copyfileobj(draft, file)
        except OSError as error:
            raise HwrjaxError(f"{tempfile.gettempdir()}: {error.strerror}. Free some.") from error
        except KeyboardInterrupt:
            self._written = 0
            raise

    def _all_records(self) -> Iterator[Record]:
        self._records.seek(0)
        for _ in range(self._pages):
            yield from pickle.load(self._records)

    def _check_untouched(self) -> None:
        """A spreadsheet that a person has corrected is worth more than any reading."""
        with suppress(OSError), self._path.open("rb") as file:
            if self._path.stat().st_size and _digest(file) not in self._versions:
                raise HwrjaxError(
                    f"{self._path}: was edited, or was not written by extract, and would be lost. "
                    "Rename or delete it, or name another file."
                )

    def _read_journal(self) -> None:
        with suppress(OSError), self._journal.open("rb") as journal:
            offset = 0
            for line in journal:
                # A stop may have cut a line short.
                with suppress(ValueError, LookupError, TypeError, AttributeError):
                    entry = json.loads(line)
                    self._versions.add(entry.get("version"))
                    self.edits |= {ink: Edit(*one) for ink, one in entry.get("edits", {}).items()}
                    if entry.get("settings") == self._settings:
                        self._offsets[entry["ink"]] = offset
                offset += len(line)

    def _append(self, entry: dict[str, Any]) -> int:
        """Returns where the entry starts."""
        try:
            with self._journal.open("ab") as journal:
                offset = journal.tell() + 1
                journal.write(b"\n" + json.dumps(entry, separators=(",", ":")).encode())
                journal.flush()
                os.fsync(journal.fileno())
        except OSError as error:
            raise HwrjaxError(
                f"{self._journal}: cannot be written ({error.strerror}). Free some space, and run "
                "the same command again."
            ) from error
        return offset


def _digest(file: BinaryIO) -> str:
    file.seek(0)
    return hashlib.file_digest(file, "sha256").hexdigest()  # type: ignore[call-overload]
