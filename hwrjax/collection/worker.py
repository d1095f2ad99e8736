"""The process behind `serve`: it reads, brings the files up to date, and teaches.

All that it has to do follows from the folder, so after any stop it goes on where it was.
"""

import io
import json
import os
import sys
import threading
import time
import warnings
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from PIL import Image

from hwrjax.collection.index import Index
from hwrjax.collection.stored import ANSWERS, FORM, SETUP, Collection, Settings, StoredPage
from hwrjax.errors import HwrjaxError, HwrjaxWarning, faults_of
from hwrjax.formats.images import Source, file_and_page, files_below, is_image, sources_of
from hwrjax.forms.extraction import stream_forms
from hwrjax.forms.form_file import load_form
from hwrjax.forms.form_reader import FormReader
from hwrjax.line_finder.lines import cut_strip
from hwrjax.models.model import Model
from hwrjax.models.model_files import DEFAULT, load_model, name_of
from hwrjax.pages.folder import SCANS, PageFiles, PageFolder, text_files
from hwrjax.pages.records import record_of
from hwrjax.pages.transcribing import settings_key, stream_pages
from hwrjax.reading.grammar_options import grammar_of
from hwrjax.reading.reader import Reader
from hwrjax.review.offline import scan_url
from hwrjax.storage.cache import use_compilation_cache
from hwrjax.storage.outputs import atomic_write, path_from
from hwrjax.training.api import train

FEWEST_TO_TEACH = 10
_TOP, _MOST_TRIES, _MOST_NOTES = 5, 3, 5
_PAUSE, _QUIET_SECONDS = 0.3, 1.5
"""Between two looks at the folder, and after a page's last edit before its files are made anew."""


class Readers:
    """What one choice of settings reads with. Each part is loaded when it is first needed."""

    def __init__(self, collection: Collection, settings: Settings) -> None:
        self._folder, self.settings = collection.folder, settings

    @cached_property
    def model(self) -> Model:
        """The last that was taught."""
        return load_model(self.file_of([self.settings.model or DEFAULT, *self.settings.taught][-1]))

    def file_of(self, model: str) -> str | Path:
        """A bundled model's name stays as it is."""
        return self._folder / SETUP / model if model.endswith(".safetensors") else model

    @cached_property
    def lines(self) -> Reader:
        """For pages."""
        kind, choice = self.settings.kind, self.settings.choice
        lexicon = self._folder / SETUP / choice if kind == "list" else None
        language, pattern = (choice if kind == name else None for name in ("language", "pattern"))
        grammar = grammar_of(lexicon, None, language, pattern, kind == "language", None, None)
        return Reader(self.model, grammar, top=_TOP).ready()

    @cached_property
    def key(self) -> str:
        """That which the command has for the same model and grammar."""
        return settings_key(self.model, self.lines.lexicon, _TOP, None)

    @cached_property
    def forms(self) -> FormReader:
        """For filled forms."""
        if not (self._folder / FORM).exists():
            raise HwrjaxError("there is no form yet. Draw it, and the scans will be read.")
        return FormReader(self.model, load_form(self._folder / FORM))


class Worker:
    """Its `progress` is all that the server shows of it.

    That has the round in which each scan was last read, the notes on each, and the last lesson.
    """

    def __init__(self, collection: Collection) -> None:
        self._collection, self._index = collection, Index(collection)
        self._readers = Readers(collection, collection.settings)
        empty: dict[str, Any] = {"rounds": {}, "tries": {}, "notes": {}, "lesson": {"number": 0}}
        self.progress = empty | collection.load("progress.json")
        self._refreshed: dict[str, str] = {}
        self._failed: Settings | None = None

    def step(self) -> bool:
        """Do the next thing. False if there is none."""
        settings = self._collection.settings
        if settings != self._readers.settings:
            self._readers = Readers(self._collection, settings)
        self._index.update()
        waiting = self._unread(settings) if settings.kind and settings != self._failed else []
        if settings.lessons > self.progress["lesson"]["number"]:
            self._teach(settings)
        elif behind := self._behind():
            self._refresh(behind)
        elif waiting:
            self._read_anew(waiting, settings)
        else:
            if self.progress.get("doing"):
                self._report("")
            return False
        return True

    def _report(self, doing: str, **fields: Any) -> None:
        self.progress |= {"doing": doing} | fields
        self._collection.keep("progress.json", self.progress)

    def _unread(self, settings: Settings) -> list[Path]:
        """A scan that a command has read counts as read in the first round."""
        folder, rounds = self._collection.folder, self.progress["rounds"]
        scans = [path for path in files_below(folder / SCANS) if is_image(path)]
        if settings.round and self.progress.get("listed") != settings.round:
            for claim in self._collection.hidden.glob("*.input"):
                rounds.setdefault(str(file_and_page(os.fsdecode(claim.read_bytes()))[0]), 0)
            self.progress["listed"] = settings.round
        names = dict.fromkeys([*(str(path.relative_to(folder)) for path in scans), *rounds])
        waiting = (name for name in names if rounds.get(name, -1) < settings.round)
        return [folder / name for name in waiting if (folder / name).is_file()]

    def _read_anew(self, waiting: list[Path], settings: Settings) -> None:
        self._report("Getting ready", problem="")
        try:
            with self._noting(""):
                _ = self._readers.forms if settings.kind == "form" else self._readers.key
        except HwrjaxError as error:
            self._failed = settings
            return self._report("", problem=str(error))
        scan, tries = waiting[0], self.progress["tries"]
        name, more = os.path.relpath(scan, self._collection.folder), len(waiting) - 1
        tries[name] = tries.get(name, 0) + 1
        doing = f"Reading {scan.name}{{}}" + f", with {more:,} more files to go" * bool(more)
        self._report(doing.replace("{}", ""))
        with suppress(HwrjaxError), self._noting(name) as notes:
            if tries[name] > _MOST_TRIES:
                raise HwrjaxError(f"{scan.name}: has stopped hwrjax {_MOST_TRIES} times. Split it.")
            for number, fault in enumerate(self._read(scan, is_anew=True), 2):
                notes += filter(None, [fault])
                tries[name] = 1
                self._report(doing.replace("{}", f", page {number}"))
                if self._collection.settings != settings:
                    return None
        self.progress["rounds"][name] = settings.round
        del tries[name]
        return self._report("Reading" * bool(more))

    def _read(self, scan: Path, *, is_anew: bool) -> Iterator[str | None]:
        """Each page's error, if it has one. Unless it `is_anew`, the readings stay."""
        folder, store = self._collection.folder, self._collection.store
        if self._readers.settings.kind != "form":
            with PageFolder(folder, self._readers.key if is_anew else None) as files:
                pages = stream_pages(self._readers.lines, sources_of(scan), files, processes=False)
                yield from (page.error for page in pages)
            return
        with PageFolder(folder, None) as files:
            filled = stream_forms(
                self._readers.forms, iter([scan]), folder / ANSWERS, None, None, None, store
            )
            with closing(filled):
                for page, source in zip(filled, sources_of(scan), strict=True):
                    if page.cells:
                        self._keep_cells(files, source, page)
                    yield page.error

    def _keep_cells(self, files: PageFolder, source: Source, page: Any) -> None:
        """The corrections that `extract` was given join the folder's own."""
        stem, jpeg = files.source(source).stem, io.BytesIO()
        self._collection.store.add(page.ink, page.work, has_cells=True)
        as_read = page._replace(cells=[x._replace(edit=None) for x in page.cells], aside=())
        record, content = self._collection.hidden / f"{stem}.cells", json.dumps(as_read._asdict())
        if not record.exists() or record.read_text() != content:
            Image.fromarray(source.load().pixels).save(jpeg, "JPEG", quality=88)
            files.put(f"{stem}.jpg", jpeg.getvalue(), stem)
            with atomic_write(record) as file:
                file.write(content.encode())

    def _behind(self) -> list[tuple[StoredPage, str]]:
        """The pages of one scan whose files lack a correction."""
        pages = [
            (x, stamp) for x, stamp in self._index.behind() if self._refreshed.get(x.stem) != stamp
        ]
        quiet = time.time() - _QUIET_SECONDS
        first = next((x for x, stamp in pages if int(stamp.split()[1]) / 1e9 < quiet), None)
        return [(x, stamp) for x, stamp in pages if first and x.scan == first.scan]

    def _refresh(self, behind: list[tuple[StoredPage, str]]) -> None:
        scan = behind[0][0].scan
        self._refreshed |= {page.stem: stamp for page, stamp in behind}
        self._report(f"Writing the files of {scan.name}")
        name = path_from(self._collection.folder, scan)
        with suppress(HwrjaxError), self._noting(name, keeps=True) as notes:
            if scan.is_file():
                notes += filter(None, self._read(scan, is_anew=False))
                return
            with PageFolder(self._collection.folder, None) as files:
                for page in (page for page, _ in behind if not page.is_form):
                    whole = page.transcript(with_pixels=False)
                    texts, record = (
                        text_files(whole.corrected(), page.stem),
                        record_of(whole, page.record.key),
                    )
                    files.add(PageFiles(page.stem, page.stem, None, texts, record))
            notes.append(f"{scan.name}: is gone, so its PDF lacks the latest corrections.")

    @contextmanager
    def _noting(self, name: str, *, keeps: bool = False) -> Iterator[list[str]]:
        """Warnings and an error become the notes on a file."""
        notes = list(self.progress["notes"].get(name, [])) if keeps else []
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", HwrjaxWarning)
            try:
                with faults_of(name):
                    yield notes
            except HwrjaxError as error:
                notes += [str(error)] * bool(name)
                raise
            finally:
                notes += [str(one.message) for one in caught if one.category is HwrjaxWarning]
                own = (
                    note.replace(f"{self._collection.folder / SCANS}{os.sep}", "") for note in notes
                )
                self.progress["notes"][name] = list(dict.fromkeys(own))[:_MOST_NOTES]

    def _teach(self, settings: Settings) -> None:
        """Always from the first model, on all the checked lines."""
        name, lesson = f"taught-{settings.lessons}.safetensors", {"number": settings.lessons}
        truth, out = (
            self._collection.own_file(f"{name}.jsonl"),
            self._collection.folder / SETUP / name,
        )
        self._report("Teaching: gathering the checked lines")

        def track(steps: range, doing: str) -> Iterable[int]:
            shown = 0.0
            for step in steps:
                if time.monotonic() - shown > 1:
                    self._report(f"Teaching: {doing}, {100 * step // steps.stop}%")
                    shown = time.monotonic()
                yield step

        try:
            with faults_of("teaching"):
                if not truth.exists():
                    with atomic_write(truth) as file:
                        file.writelines(self._checked_rows())
                if (count := truth.read_bytes().count(b"\n")) < FEWEST_TO_TEACH:
                    raise HwrjaxError(
                        f"Only {count} lines are checked. Check a page or more first."
                    )
                out.parent.mkdir(exist_ok=True)
                start = self._readers.file_of(settings.model) or name_of(load_model().recogniser)
                errors = train(truth, out, start=start, progress=track).held_out
            assert errors
            lesson |= errors._asdict() | {"lines": count, "is_used": errors.after <= errors.before}
            if lesson["is_used"] and name not in (now := self._collection.settings).taught:
                self._collection.change(
                    taught=[*now.taught, name], round=now.round + 1, kind=now.kind or "any"
                )
        except HwrjaxError as error:
            lesson |= {"error": str(error)}  # type: ignore[dict-item]
        self._report("", lesson=lesson)
        truth.unlink(missing_ok=True)

    def _checked_rows(self) -> Iterator[bytes]:
        for page in (self._index.page(one.id) for one in self._index.pages() if one.checked):
            ticks = [x.is_tick for x in page.filled.cells] if page.is_form else []
            for at, (line, edit) in enumerate(page.work.lines):
                if edit and edit.checked and edit.text and not (ticks and ticks[at]):
                    image = scan_url(cut_strip(page.pixels, line).pixels)
                    row = {"file_name": f"{page.name}#l{at + 1}", "text": edit.text, "image": image}
                    yield json.dumps(row).encode() + b"\n"


def main() -> None:
    """Work on the folder that is named, until the server's end of standard input closes."""

    def end_with_the_server() -> None:
        # Python's own reader would hold a lock that starting a process needs.
        os.read(0, 1)
        os._exit(0)

    threading.Thread(target=end_with_the_server, daemon=True).start()
    # Saving an edit comes first.
    with suppress(AttributeError, OSError):
        os.nice(5)
    use_compilation_cache()
    worker = Worker(Collection(sys.argv[1]))
    with suppress(KeyboardInterrupt):
        while True:
            if not worker.step():
                time.sleep(_PAUSE)


if __name__ == "__main__":
    main()
