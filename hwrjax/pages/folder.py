"""A folder that gains a page's files as soon as it is read, and from which a batch can go on."""

import filecmp
import io
import os
import re
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from functools import cached_property
from itertools import chain, count
from pathlib import Path
from typing import NamedTuple, Self

from PIL import Image

from hwrjax.errors import HwrjaxError, warn
from hwrjax.formats.images import Picture, Source, file_and_page
from hwrjax.pages.page_xml import as_alto, as_page_xml
from hwrjax.pages.records import Earlier, digest, parsed, record_of, state_of
from hwrjax.pages.searchable_pdf import PdfLeaf, SearchablePdf, leaf_of, seems_untouched
from hwrjax.review.edits import WorkStore
from hwrjax.review.offline import ink_of
from hwrjax.review.transcript import Transcript
from hwrjax.storage.outputs import atomic_write, digest_of, link_or_copy, path_from, sole_writer

RECORDS, SCANS = ".hwrjax", "scans"
"""The hidden part of a folder, and where `serve` puts the files that it is given."""
_LONGEST_JPEG = 65_500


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
    leaf: PdfLeaf | None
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
    files = {f"{stem}.jpg": jpeg.getvalue()} | text_files(corrected, stem)
    old, key = parsed(earlier.records[0]), earlier.key(page.pixels)
    return PageFiles(
        source.document,
        stem,
        leaf,
        files,
        record_of(page, key),
        is_unchanged=old.state == state_of(key, page),
        set_aside=old.ink if old.is_edited and old.ink != page.ink else None,
        recorded=old.digests,
    )


def text_files(corrected: Transcript, stem: str) -> dict[str, bytes]:
    """A page's text and XML, by their names."""
    return {
        f"{stem}.txt": corrected.text.encode(errors="replace"),
        f"page/{stem}.xml": as_page_xml(corrected, f"{stem}.jpg"),
        f"alto/{stem}.xml": as_alto(corrected, f"{stem}.jpg"),
    }


def store_of(folder: Path) -> WorkStore:
    """Where a folder keeps its corrections."""
    return WorkStore(folder / RECORDS / "corrections")


class PageFolder(ExitStack):
    """Use it in a `with` block, whose end writes the last PDF. Other commands wait for that.

    Each page has a hidden record, and a list of the digests of all files written for it.

    Attributes:
        store: Its corrections.
    """

    def __init__(self, folder: Path, settings: str | None) -> None:
        super().__init__()
        self._folder, self._hidden, self._settings = folder, folder / RECORDS, settings
        self._pdf: SearchablePdf | None = None
        self._pdf_stem, self.store = "", store_of(folder)
        try:
            visible = (one for one in folder.glob("*") if not one.name.startswith("."))
            if not self._hidden.is_dir() and any(visible):
                raise HwrjaxError(
                    f"{folder}: holds other files, which might be lost. Name a new one."
                )
            for name in (RECORDS, "page", "alto"):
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
        is_numbered = bool(re.search(r"#[1-9]\d*$", page.name))
        if owner not in self._stems and not is_slip:
            self._follow_renaming(page, owner, number if is_numbered else None)
        document = stem = self._claim(file.stem[:100], owner, keep=not is_slip)
        if is_numbered:
            stem = self._claim(f"{document}-{number + 1:04}", f"{owner}#{number + 1}", not is_slip)
        paths = [self._hidden / f"{stem}.json", *(self._hidden / f"{stem}.earlier").glob("*.json")]
        earlier = Earlier(self._settings, tuple(map(_content_of, paths)))
        return PageSource(page.name, page.load, file, document, stem, earlier)

    def add(self, page: PageFiles) -> None:
        """Write a page's files, but for those that a person has changed or put there."""
        if page.leaf and (self._pdf is None or page.document != self._pdf_stem):
            self._write_pdf()
            self._pdf, self._pdf_stem = SearchablePdf(), page.document
            if page.recorded and not self._digests(page.document).exists():
                self._note_unlisted_pdf(page.document, page.leaf)
        if page.leaf and self._pdf:
            self._pdf.add(page.leaf)
        if not page.files:
            return
        wanted = {
            name: content
            for name, content in page.files.items()
            if not (page.is_unchanged and (self._folder / name).is_file())
        }
        self._note(page.stem, *page.recorded, *map(digest, wanted.values()))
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
            record.replace(aside / f"{digest(page.set_aside.encode())[:20]}.json")
        _write(record, page.record)

    def put(self, name: str, content: bytes, stem: str) -> None:
        """Write one more file of a page, by the same rule."""
        self._note(stem, digest(content))
        if self._may_replace(name, stem):
            _write(self._folder / name, content)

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

    def _note_unlisted_pdf(self, document: str, leaf: PdfLeaf) -> None:
        """Releases up to 0.3 kept no digest of a PDF."""
        with suppress(OSError), (self._folder / f"{document}.pdf").open("rb") as file:
            if seems_untouched(file, leaf.original):
                self._note(document, digest_of(file))

    def _claim(self, wanted: str, owner: str, keep: bool) -> str:
        if owner in self._stems:
            return self._stems[owner]
        stems = chain([wanted], (f"{wanted}_{number}" for number in count(2)))
        stem = next(one for one in stems if not (self._hidden / f"{one}.input").exists())
        if keep:
            self._give(stem, owner)
        return stem

    def _give(self, stem: str, owner: str) -> None:
        _write(self._hidden / f"{stem}.input", os.fsencode(owner))
        self._stems[owner] = stem

    @cached_property
    def _stems(self) -> dict[str, str]:
        """By the way from the folder to each input, with the number of a page."""
        claims = self._hidden.glob("*.input")
        return {
            os.fsdecode(claim.read_bytes()): claim.name.removesuffix(".input") for claim in claims
        }

    @cached_property
    def _orphans(self) -> dict[tuple[str, int | None], str]:
        """The inputs that are gone, by the ink and the number of each of their pages."""
        orphans = {}
        for owner, stem in self._stems.items():
            file, number = file_and_page(owner)
            record = self._hidden / f"{stem}.json"
            if not os.path.lexists(self._folder / file) and record.exists():
                page = number if str(file) != str(Path(owner)) else None
                orphans[parsed(record.read_bytes(), with_characters=False).ink, page] = (
                    owner.rpartition("#")[0] if page is not None else owner
                )
        return orphans

    def _follow_renaming(self, page: Source, owner: str, number: int | None) -> None:
        """A scan that was moved or renamed keeps its files, so that no page is there twice."""
        with suppress(HwrjaxError):
            if old := self._orphans and self._orphans.pop((ink_of(page.load().pixels), number), ""):
                for own in [x for x in self._stems if re.fullmatch(rf"{re.escape(old)}(#\d+)?", x)]:
                    self._give(self._stems.pop(own), owner + own.removeprefix(old))

    def _digests(self, stem: str) -> Path:
        return self._hidden / f"{stem}.written"


def _content_of(path: Path) -> bytes:
    with suppress(OSError):
        return path.read_bytes()
    return b""


def _write(path: Path, content: bytes) -> None:
    with atomic_write(path) as file:
        file.write(content)
