"""A person's work on a page, and the one rule by which two versions of it are merged.

An edit belongs to the place of its ink. Of two edits of one place the later counts, and an undo is
an edit that withdraws the earlier ones. The lines are ordered as they were last arranged. So the
order in which versions arrive does not matter. The offline page has to merge with no Python at
hand, and a test holds `merge` of browser/work.js to this rule.
"""

import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import cv2
import numpy as np
from jaxtyping import Float

from hwrjax.errors import HwrjaxError
from hwrjax.formats.exports import Edit, band_of
from hwrjax.limits import MAX_CELLS
from hwrjax.line_finder.lines import Line
from hwrjax.storage.outputs import atomic_write, sole_writer
from hwrjax.text import tidy

_SAME_CELL = 0.5
"""The least overlap of two boxes, as a share of their union."""


class EditedLine(NamedTuple):
    """A line or a cell, with None if nobody has touched it."""

    line: Line
    edit: Edit | None = None


class Work(NamedTuple):
    """A page's lines in reading order, with their edits.

    Attributes:
        aside: The withdrawals, and the edits that fit no line any more.
        arranged: When a person last changed the lines or their order.
    """

    lines: Sequence[EditedLine] = ()
    aside: Sequence[EditedLine] = ()
    arranged: float = 0.0

    @property
    def edits(self) -> list[tuple[Line, Edit]]:
        """All of them, whether they fit or not."""
        return [(line, edit) for line, edit in (*self.lines, *self.aside) if edit]

    @property
    def strays(self) -> list[str]:
        """The texts that fit no line."""
        return [edit.text for _, edit in self.aside if edit and edit.text]

    def as_json(self) -> dict[str, Any]:
        """As the browser and the folder hold it."""

        def entries(lines: Iterable[EditedLine]) -> list[dict[str, Any]]:
            return [placed(line) | {"edit": edit and edit._asdict()} for line, edit in lines]

        return {
            "lines": entries(self.lines),
            "aside": entries(self.aside),
            "arranged": self.arranged,
        }

    @classmethod
    def from_json(cls, fields: Any) -> "Work":
        """Raises `ValueError` for anything but what `as_json` gives."""

        def entry(one: dict[str, Any]) -> EditedLine:
            line = Line(*band_of(one["band"] | {"region": one.get("region") or 0}))
            if not (edit := one.get("edit")):
                return EditedLine(line)
            text, time = edit["text"], _finite(edit["time"])
            return EditedLine(
                line,
                Edit(text and tidy(text), bool(edit["checked"]), time, bool(edit.get("undone"))),
            )

        try:
            if len(fields["lines"]) + len(fields["aside"]) > 2 * MAX_CELLS:
                raise ValueError("it has too many lines")
            lines, aside = (list(map(entry, fields[name])) for name in ("lines", "aside"))
            return cls(lines, aside, _finite(fields["arranged"]))
        except (KeyError, TypeError, AttributeError, IndexError) as error:
            raise ValueError(f"it is damaged at {error}") from error


def placed(line: Line) -> dict[str, Any]:
    """Its band in tenths of a pixel, and its region."""
    sizes = {name: getattr(line, name) for name in ("baseline", "ascent", "descent")}
    band = {name: (np.rint(10 * size) / 10).tolist() for name, size in sizes.items()}
    return {"band": band, "region": int(line.region)}


def place_of(line: Line) -> tuple[int, ...]:
    """Equal for a line and for its copy on the review page."""
    numbers = np.array([*line.baseline[0], *line.baseline[-1], line.ascent, line.descent])
    return tuple(np.rint(10 * numbers).astype(int).tolist())


def merged(*versions: Work) -> Work:
    """An edit whose line is not there takes the place of those that it covers, if none is newer."""
    layout = max(versions, key=lambda one: (bool(one.lines), one.arranged))
    # A line that was not changed keeps its full precision, and with that its reading.
    exact = {place_of(one.line): one.line for one in versions[0].lines}
    places = [place_of(one.line) for one in layout.lines]
    lines = [
        EditedLine(exact.get(place, line)._replace(region=line.region))
        for place, (line, _) in zip(places, layout.lines, strict=True)
    ]
    aside = []
    for line, edit in _standing(versions):
        if edit.undone:
            aside.append(EditedLine(line, edit))
        elif (place := place_of(line)) in places:
            at = places.index(place)
            lines[at] = lines[at]._replace(edit=edit)
        else:
            covered = [at for at, other in enumerate(lines) if _overlap(line, other.line)]
            if any(lines[at].edit for at in covered):
                aside.append(EditedLine(line, edit))
                continue
            first, region = _opening(line, [other.line for other in lines], covered)
            for at in reversed(covered):
                del lines[at], places[at]
            lines.insert(first, EditedLine(exact.get(place, line)._replace(region=region), edit))
            places.insert(first, place)
    return Work(lines, aside, max(one.arranged for one in versions))


def on_cells(cells: Sequence[Line], *versions: Work) -> Work:
    """The same for a form, whose cells stay as they are. An edit goes to the one it lies on."""
    boxes = np.array([_box(cell) for cell in cells]).reshape(-1, 4)
    latest, aside = dict[int, Edit](), list[EditedLine]()
    for line, edit in _standing(versions):
        low, high = np.minimum(boxes, _box(line)), np.maximum(boxes, _box(line))
        shared = (low[:, 2:] - high[:, :2]).clip(0).prod(1)
        areas = (boxes[:, 2:] - boxes[:, :2]).prod(1) + np.ptp(line.outline, axis=0).prod()
        overlaps = np.append(shared / np.maximum(areas - shared, 1e-9), _SAME_CELL)
        if (at := int(overlaps.argmax())) < len(cells):
            latest.setdefault(at, edit)
        if edit.undone or at == len(cells):
            aside.append(EditedLine(line, edit))
    edits = ({at: edit for at, edit in latest.items() if not edit.undone}).get
    return Work([EditedLine(cell, edits(at)) for at, cell in enumerate(cells)], aside)


def _standing(versions: Iterable[Work]) -> list[tuple[Line, Edit]]:
    """For each place its last withdrawal, and its last edit since. The newest comes first."""
    kept: dict[tuple, tuple[Line, Edit]] = {}
    edits = [edit for one in reversed(list(versions)) for edit in one.edits]
    for line, edit in sorted(edits, key=lambda pair: -pair[1].time):
        if (True, place := place_of(line)) in kept:
            continue
        newer = kept.setdefault((edit.undone, place), (line, edit))[1]
        # A line that was only moved does not lose the text that was typed elsewhere.
        if not edit.undone and newer.text is None and edit.text is not None:
            kept[False, place] = line, edit
    return list(kept.values())


def _opening(line: Line, lines: list[Line], covered: list[int]) -> tuple[int, int]:
    """The place in the reading order, and the region, for a line that is new."""
    if covered:
        return covered[0], lines[covered[0]].region
    if not lines:
        return 0, 0
    steps = np.array([_centre(line) - _centre(other) for other in lines])
    nearest = int(np.linalg.norm(steps, axis=1).argmin())
    along, down = steps[nearest] @ line.direction, -steps[nearest] @ _up(line)
    follows = (along if abs(down) < line.height / 2 else down) > 0
    return nearest + int(follows), lines[nearest].region


def _overlap(first: Line, second: Line) -> bool:
    """Whether the middle of either lies within the other."""
    return any(
        cv2.pointPolygonTest(one.outline.astype(np.float32), _centre(other).tolist(), False) > 0
        for one, other in ((first, second), (second, first))
    )


def _centre(line: Line) -> Float[np.ndarray, " 2"]:
    return line.outline.mean(0)


def _up(line: Line) -> Float[np.ndarray, " 2"]:
    return line.direction[::-1] * (1, -1)


def _box(line: Line) -> Float[np.ndarray, " 4"]:
    return np.r_[line.outline.min(0), line.outline.max(0)]


def _finite(number: Any) -> float:
    if not np.isfinite(float(number)):
        raise ValueError(f"{number} is no time")
    return float(number)


class WorkStore:
    """A folder's record of corrections: a file for each page, named by its ink."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def __contains__(self, ink: str) -> bool:
        return self.path(ink).exists()

    def __getitem__(self, ink: str) -> Work:
        if ink not in self:
            return Work()
        try:
            return Work.from_json(json.loads(self.path(ink).read_bytes()))
        except ValueError as error:
            raise HwrjaxError(
                f"{self.path(ink)}: holds a page's corrections, and is damaged. Restore it from a "
                "backup, or move it away."
            ) from error

    def add(self, ink: str, work: Work, *, has_cells: bool = False) -> Work:
        """Merge a version in. It is on the disk when this returns."""
        self.folder.mkdir(parents=True, exist_ok=True)
        with sole_writer(self.path(ink), self.folder / ".lock", wait=True, quiet=True):
            versions = (earlier := self[ink]), work
            whole = unplaced(*versions) if has_cells else merged(*versions)
            if whole.edits and (fields := whole.as_json()) != earlier.as_json():
                with atomic_write(self.path(ink)) as file:
                    file.write(json.dumps(fields, separators=(",", ":")).encode())
        return whole

    def path(self, ink: str) -> Path:
        """That of a page's file."""
        return self.folder / f"{ink}.json"


def unplaced(*versions: Work) -> Work:
    """The edits alone, as they are kept for a form, whose cells may change."""
    return on_cells([], *versions)
