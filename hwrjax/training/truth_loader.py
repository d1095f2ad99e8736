"""Load whatever a user has as ground truth: manifests, pages with their text, or filled forms."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path

from hwrjax.errors import HwrjaxError, warn
from hwrjax.formats.ground_truth import (
    Sample,
    Split,
    choose_split,
    is_pages_with_text,
    read_ground_truth,
    split_named,
)
from hwrjax.formats.images import Pixels, embedded_source, file_and_page
from hwrjax.formats.page_texts import is_text, pages_with_texts
from hwrjax.forms.form_truth import labelled_cells
from hwrjax.grammar.definitions import Grammar
from hwrjax.image.band import FRAMINGS
from hwrjax.image.ink import Ink, find_ink
from hwrjax.image.line_image import find_line
from hwrjax.limits import MAX_ENTRY_LENGTH
from hwrjax.models.foreign import Foreign
from hwrjax.models.line_model import LineModel
from hwrjax.models.model import Model, Recogniser
from hwrjax.models.model_files import load_model
from hwrjax.models.word_model import canvas_of
from hwrjax.pages.aligning import Tally, align_pages
from hwrjax.results import Track, no_progress
from hwrjax.text import canonical
from hwrjax.training.examples import Example, ExampleStore, Remark

File = str | os.PathLike[str]

FrontEnd = Callable[[Pixels], Ink | None]


@dataclass
class TruthLoader:
    """Loads the sets of one job.

    Attributes:
        model: Aligns pages with their text, if it reads lines. Otherwise the bundled one does.
        form: If there is one, each manifest is a spreadsheet of its filled copies.
        skipped: The rows and pages that could not be used, so far.
        grammars: With a form, the grammar of each cell so far, by its name.
        other_crops: With a form, further pictures of those cells, under the same names.
    """

    front_end: FrontEnd
    model: Model | None = None
    encoding: str | None = None
    track: Track = no_progress
    form: File | None = None
    skipped: list[Remark] = field(default_factory=list, init=False)
    grammars: dict[str, Grammar] | None = field(default=None, init=False)
    other_crops: list[Sample] = field(default_factory=list, init=False)

    def load(self, given: File | Iterable[File], split: Split) -> list[ExampleStore]:
        """A set for each manifest, and one for all the pages."""
        paths = list(map(Path, [given] if isinstance(given, str | os.PathLike) else given))
        pages = [
            path for path in paths if not self.form and is_pages_with_text(path, self.encoding)
        ]
        # A shell's * names the texts too.
        stems = {path.with_suffix("") for path in pages if path.name}
        pages += [path for path in paths if is_text(path) and path.with_suffix("") in stems]
        found = [(path, self._samples(path, split)) for path in paths if path not in pages]
        if pages:
            found.append((pages[0], self._aligned(pages, split)))
        return [self._usable(*pair) for pair in found]

    def _samples(self, path: Path, split: Split) -> list[Sample]:
        if self.form is None:
            return read_ground_truth(path, split=split, encoding=self.encoding)
        cells = labelled_cells(path, Path(self.form), encoding=self.encoding, track=self.track)
        own = {one.sample.source.name: one.grammar for one in cells}
        self.grammars = (self.grammars or {}) | own
        self.other_crops += [crop for one in cells for crop in one.other_crops]
        return [one.sample for one in cells]

    def _aligned(self, paths: list[Path], split: Split) -> list[Sample]:
        def split_of(name: str) -> Split | None:
            return split_named(file_and_page(name)[0].parent.parts[-1:])

        pages = pages_with_texts(paths)
        if len(paths) == 1:
            pages = choose_split([(split_of(one.source.name), one) for one in pages], split, *paths)
        reads_lines = self.model and isinstance(self.model.recogniser, LineModel)
        model = self.model if self.model and reads_lines else load_model()
        tally, samples = Tally(), []
        for one in align_pages(model, pages, self.encoding, self.track):
            tally.add(one)
            if error := one.page.error:
                reason = error.removeprefix(f"{one.page.name}: ")
                self.skipped.append(Remark(one.page.name, "", reason, unreadable=True))
            for row in one.rows():
                samples.append(Sample(embedded_source(row["image"], row["file_name"]), row["text"]))
        if tally.kept < tally.lines:
            warn(f"aligning {tally}. `hwrjax align --report` shows the others.")
        return samples

    def _usable(self, path: Path, samples: list[Sample]) -> ExampleStore:
        usable, others = load_examples(samples, self.track, self.front_end)
        if len(usable) < 2:
            bad = others or self.skipped[-1:] * (not samples)
            cause = f" ({bad[0].name}: {bad[0].reason})" if bad else ""
            raise HwrjaxError(f"{path}: has {len(usable)} usable rows{cause}. Give at least two.")
        self.skipped += others
        return usable


# From ground truth to examples.


def find_word(pixels: Pixels) -> Ink | None:
    """The front end of the recipes that learn from ink."""
    if ink := find_ink(pixels):
        # Each of them normalises, and that is what refuses an image of too many frames.
        canvas_of(ink)
    return ink


@cache
def line_front_end(version: int) -> FrontEnd:
    """That of the recipes that read lines."""
    return partial(find_line, framing=FRAMINGS[version])


def front_end_of(recogniser: Recogniser | None) -> FrontEnd:
    """The one that a recogniser was trained with."""
    version = recogniser and recogniser.line_front_end
    if isinstance(recogniser, Foreign):
        return recogniser.find_ink
    return line_front_end(version) if version else find_word


def load_examples(
    samples: Sequence[Sample], track: Track = no_progress, front_end: FrontEnd = find_word
) -> tuple[ExampleStore, list[Remark]]:
    """The usable samples, and why each of the others is not."""
    skipped = []

    def usable() -> Iterator[Example]:
        for index in track(range(len(samples)), "loading"):
            source, text = samples[index].source, canonical(samples[index].text)
            picture = None
            try:
                picture = source.load()
                if not 0 < len(text) <= MAX_ENTRY_LENGTH:
                    raise HwrjaxError(f"the text must have 1 to {MAX_ENTRY_LENGTH} characters")
                if (ink := front_end(picture.pixels)) is None:
                    raise HwrjaxError("the image is blank")
                yield Example(source.name, ink, text)
            except HwrjaxError as error:
                reason = str(error).removeprefix(f"{source.name}: ")
                skipped.append(Remark(source.name, text, reason, unreadable=picture is None))

    return ExampleStore(usable()), skipped
