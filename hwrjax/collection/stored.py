"""A folder of results as it stands on the disk. Nothing here needs the scans or a model."""

import json
import os
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from hwrjax.errors import HwrjaxError
from hwrjax.formats.images import Pixels, file_and_page, read_image
from hwrjax.forms.form import FilledPage
from hwrjax.line_finder.finder import line_id
from hwrjax.line_finder.lines import Line, cut_strip
from hwrjax.pages.folder import RECORDS, store_of
from hwrjax.pages.records import PageRecord, parsed
from hwrjax.results import Reading
from hwrjax.review.edits import Work, merged, place_of
from hwrjax.review.transcript import ReadLine, Transcript
from hwrjax.storage.outputs import atomic_write, real_path, sole_writer

SETUP, FORM, ANSWERS = "setup", "setup/form.toml", "answers.xlsx"
"""Where a folder has its lists, its form and its models, and where a form's answers go."""
KINDS = ("any", "language", "list", "pattern", "form")


@dataclass(frozen=True)
class Settings:
    """What a person has chosen in the application.

    Attributes:
        kind: One of `KINDS`, or empty until they have chosen.
        choice: A language's code, a list's name or a pattern.
        model: The one that reads until it is taught.
        taught: The files of the models that were taught, the one in use last.
        round: Rises whenever all pages are to be read again.
        lessons: How often they have asked for teaching.
    """

    kind: str = ""
    choice: str = ""
    model: str = ""
    taught: list[str] = field(default_factory=list)
    round: int = 0
    lessons: int = 0


class Collection:
    """A folder that `--out` or `serve` has made."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        self.hidden, self.store = self.folder / RECORDS, store_of(self.folder)
        if not self.hidden.is_dir():
            raise HwrjaxError(f"{folder}: holds no results. Give a folder of --out or of serve.")

    def own_file(self, name: str) -> Path:
        """One of the application's, where it cannot be taken for a page's."""
        (folder := self.hidden / "application").mkdir(exist_ok=True)
        return folder / name

    def load(self, name: str) -> dict[str, Any]:
        """What `keep` wrote."""
        with suppress(OSError, ValueError):
            return dict(json.loads(self.own_file(name).read_bytes()))
        return {}

    def keep(self, name: str, fields: dict[str, Any]) -> None:
        """As JSON."""
        with atomic_write(self.own_file(name)) as file:
            file.write(json.dumps(fields).encode())

    @property
    def settings(self) -> Settings:
        """As they are now."""
        return Settings(**self.load("settings.json"))

    def change(self, **changes: Any) -> None:
        """Some of the settings. The server and its worker both may."""
        lock = self.own_file("settings.lock")
        with sole_writer(self.folder, lock, wait=True, quiet=True):
            self.keep("settings.json", asdict(replace(self.settings, **changes)))

    @property
    def record_suffix(self) -> str:
        """That of its pages' records."""
        return ".cells" if self.settings.kind == "form" else ".json"

    def holds(self, path: Path) -> bool:
        """Whether a path stays within the folder, links and all."""
        return real_path(path).is_relative_to(real_path(self.folder))


class StoredPage:
    """One page with its latest corrections. Its words have boxes only `with_characters`."""

    def __init__(
        self, collection: Collection, record: str, *, with_characters: bool = True
    ) -> None:
        self._with_characters = with_characters
        self._collection, self._path = collection, collection.hidden / record
        self.stem, self.is_form = self._path.stem, self._path.suffix == ".cells"

    @cached_property
    def owner(self) -> str:
        """The way from the folder to its scan, with the number of a page."""
        with suppress(OSError):
            return os.fsdecode((self._collection.hidden / f"{self.stem}.input").read_bytes())
        return self.stem

    @property
    def name(self) -> str:
        """Without its folders."""
        return Path(self.owner).name.encode(errors="replace").decode()

    @property
    def scan(self) -> Path:
        """The file that it was read from, which may be gone."""
        return self._collection.folder / file_and_page(self.owner)[0]

    @property
    def image(self) -> Path:
        """The folder's copy of it."""
        path = self._collection.folder / f"{self.stem}.jpg"
        if not self._collection.holds(path):
            raise HwrjaxError(f"{path}: leads out of its folder. Put the image itself there.")
        return path

    @cached_property
    def pixels(self) -> Pixels:
        """Those of that copy."""
        return read_image(self.image)

    @cached_property
    def record(self) -> PageRecord:
        """Of a page of lines."""
        return parsed(self._path.read_bytes(), with_characters=self._with_characters)

    @cached_property
    def filled(self) -> FilledPage:
        """Of a form."""
        page = FilledPage.from_json(json.loads(self._path.read_bytes()), self.name)
        return page.corrected(self._collection.store[page.ink])

    @property
    def ink(self) -> str:
        """That of the scan."""
        return self.filled.ink if self.is_form else self.record.ink

    @cached_property
    def work(self) -> Work:
        """Its lines or cells, and their edits."""
        if self.is_form:
            return self.filled.work
        return merged(self.record.work, self._collection.store[self.ink])

    @cached_property
    def readings(self) -> list[Reading]:
        """The model's, for each line. One that a person has just drawn has no hypothesis yet."""
        known = {place_of(line): reading for line, reading in self.record.known}
        return [
            replace(
                known.get(place_of(line), Reading(input="")), input=f"{self.name}#{line_id(at)}"
            )
            for at, (line, _) in enumerate(self.work.lines)
        ]

    def transcript(self, *, with_pixels: bool = True) -> Transcript:
        """Without its pixels it is blank, which serves for texts and boxes."""
        if with_pixels:
            pixels = self.pixels
        else:
            with Image.open(self.image) as image:
                pixels = np.zeros(image.size[::-1], np.uint8)

        def read(line: Line, reading: Reading, *edit: Any) -> ReadLine:
            return ReadLine(line, cut_strip(pixels, line), reading, *edit)

        (lines, aside, arranged), readings = self.work, self.readings
        own = [read(line, x, edit) for (line, edit), x in zip(lines, readings, strict=True)]
        places = {place_of(line) for line, _ in lines}
        spare = [read(*one) for one in self.record.known if place_of(one[0]) not in places]
        return Transcript(self.name, pixels, own, None, (1, 1), aside, arranged, spare, self.ink)
