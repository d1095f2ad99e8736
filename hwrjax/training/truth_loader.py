"""Load whatever a user has as ground truth: manifests, pages with their text, or filled forms."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from hwrjax.core.progress import Track, no_progress
from hwrjax.errors import HwrjaxError, warn
from hwrjax.grammar.kinds import Grammar
from hwrjax.io.images.sources import embedded_source, file_and_page
from hwrjax.io.storage.models import load_model
from hwrjax.io.truth.ground_truth import Sample, is_pages_with_text, read_ground_truth
from hwrjax.io.truth.page_texts import is_text, pages_with_texts
from hwrjax.io.truth.splits import Split, choose_split, split_named
from hwrjax.models.lines.model import LineModel
from hwrjax.models.model import Model
from hwrjax.pipeline.aligning.pages import Tally, align_pages
from hwrjax.pipeline.forms.samples import labelled_cells
from hwrjax.training.examples import Remark
from hwrjax.training.loading import FrontEnd, load_examples
from hwrjax.training.spool import Spool

File = str | os.PathLike[str]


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

    def load(self, given: File | Iterable[File], split: Split) -> list[Spool]:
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

    def _usable(self, path: Path, samples: list[Sample]) -> Spool:
        usable, others = load_examples(samples, self.track, self.front_end)
        if len(usable) < 2:
            bad = others or self.skipped[-1:] * (not samples)
            cause = f" ({bad[0].name}: {bad[0].reason})" if bad else ""
            raise HwrjaxError(f"{path}: has {len(usable)} usable rows{cause}. Give at least two.")
        self.skipped += others
        return usable
