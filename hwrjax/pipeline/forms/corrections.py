"""Give each row of the review page's export to the cell on which it was made."""

import os
from pathlib import Path

from hwrjax.errors import warn
from hwrjax.io.forms.form import Form
from hwrjax.io.forms.truth import tick_text
from hwrjax.io.truth.corrections import Edit, read_corrections
from hwrjax.page.forms.records import FilledPage


class CellCorrections:
    """An export, for one batch. Call `finish` after that."""

    def __init__(self, path: str | os.PathLike[str] | None, form: Form) -> None:
        rows = [] if path is None else read_corrections(Path(path))
        # Where exports were put end to end, the later row counts.
        self._rows = {row.ink or row.name: row for row in rows if row.edit.text is not None}
        self._path, self._unused, self._named = path, set(self._rows), form.named

    def correct(
        self, page: FilledPage, earlier: dict[str, Edit]
    ) -> tuple[FilledPage, dict[str, Edit]]:
        """The page with its edits, and those by their ink. Earlier ones stay unless overruled."""
        cells, edits = [], dict[str, Edit]()
        for cell in page.cells:
            edit = earlier.get(ink := cell.ink(page.ink))
            # A row that was typed by hand has only its cell's name.
            for key in (f"{page.name}#{cell.place}", ink):
                if row := self._rows.get(key):
                    self._unused.discard(key)
                    edit, where = row.edit, f"{self._path}, line {row.number} ({row.name})"
                    if self._named[cell.place.table][cell.place.name].tick:
                        edit = edit._replace(text=tick_text(edit.text or "", where))
            edits |= {ink: edit} if edit else {}
            cells.append(cell._replace(edit=edit))
        return page._replace(cells=cells), edits

    def finish(self) -> None:
        """Say what was left over."""
        if self._unused:
            first = min((self._rows[key] for key in self._unused), key=lambda row: row.number)
            warn(
                f"{self._path}: {len(self._unused):,} of its rows, from line {first.number} "
                f"({first.name}) on, fit no cell that was read, and were left out. Give the images "
                "and the form on which they were made, as at that time."
            )
