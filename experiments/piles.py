"""Is any wrong answer accepted in a pile of forms as it comes off a scanner?

`python -m experiments.piles DATA` fills a synthetic form of two pages with real ink: DHSD's names
and the numbers of parish registers. Its marks, shifts, photocopies and streaks are synthetic.
"""

import argparse
import tempfile
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import cv2
import numpy as np
from PIL import Image, ImageDraw, ImageFont

import hwrjax
from experiments.harness.hands import manifest
from hwrjax.formats.ground_truth import Sample, read_ground_truth
from hwrjax.storage.cache import use_compilation_cache

PAGES = (
    ("Request for a plot", {"town": "Town", "house": "House number", "floor": "Floor"}),
    ("About your household", {"born": "Place of birth", "years": "Years here", "plot": "Plot"}),
)
CHOICES = (("water", "Water wanted", "yes", "no"), ("shed", "Kind of shed", "wood", "steel"))
_TOP, _PITCH = 200, 130


def main() -> None:
    """Print what became of the cells."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--split", default="test")
    parser.add_argument("--copies", type=int, default=100)
    options = parser.parse_args()
    use_compilation_cache()
    warnings.simplefilter("ignore", hwrjax.HwrjaxWarning)
    inks = [
        read_ground_truth(manifest(options.data, name, options.split))
        for name in ("dhsd", "parish_numbers")
    ]
    with tempfile.TemporaryDirectory() as name:
        form = _form(folder := Path(name), options.data / "lexicons/de-80k.txt")
        (folder / "pile").mkdir()
        truths = {}
        for number, (sheet, truth) in enumerate(_pile(inks, options.copies)):
            Image.fromarray(sheet).save(path := folder / f"pile/{number}.jpg", quality=80)
            truths[str(path)] = truth
        records = hwrjax.extract(folder / "pile", form, max_error=0.01)
    counts = Counter[str]()
    for record in records:
        counts["errors"] += bool(record.error)
        for field, cell in record.cells.items():
            text = truths[record.input].get(field)
            kind = "choices" if field in ("water", "shed") else "filled" if text else "empty"
            counts[kind] += 1
            counts[f"{kind} accepted"] += not cell.rejected
            if not cell.rejected and cell.text != text:
                counts[f"{kind} wrong"] += 1
                print(f"{Path(record.input).name} {field}: {cell.text!r} for {text!r}")
    print(dict(sorted(counts.items())))


def _blank(page: int, *, revised: bool = False) -> np.ndarray:
    """The revision asks for its last two numbers in the other order."""
    (title, fields), (_, question, *answers) = PAGES[page], CHOICES[page]
    first, *others = fields.values()
    draw = ImageDraw.Draw(image := Image.new("L", (1400, 1000), 250))
    draw.text((80, 70), title, 0, ImageFont.load_default(52))
    font = ImageFont.load_default(32)
    draw.text((80, 900), f"Riverside Allotment Society, sheet {page + 1} of 2", 0, font)
    for row, label in enumerate([first, *others[:: -1 if revised else 1]]):
        draw.text((80, _TOP + _PITCH * row + 25), label, 0, font)
        draw.rectangle(_box(row), outline=0, width=2)
    draw.text((80, 660), question, 0, font)
    for at, answer in enumerate(answers):
        draw.rectangle(_square(at), outline=0, width=2)
        draw.text((_square(at)[2] + 20, 660), answer.title(), 0, font)
    return np.array(image)


def _box(row: int) -> list[int]:
    return [400, _TOP + _PITCH * row, 700 if row else 1250, _TOP + _PITCH * row + 85]


def _square(at: int) -> list[int]:
    return [400 + 300 * at, 658, 440 + 300 * at, 698]


def _form(folder: Path, names: Path) -> Path:
    lines = []
    for page, ((_, fields), (name, _, *answers)) in enumerate(zip(PAGES, CHOICES, strict=True)):
        Image.fromarray(_blank(page)).save(folder / f"{page}.png")
        lines.append(f"[[page]]\nimage = '{page}.png'")
        for row, field in enumerate(fields):
            grammar = r"pattern = '\d{1,4}'" if row else f"lexicon = '{names.resolve()}'"
            lines.append(f"[[page.field]]\nname = '{field}'\nbox = {_box(row)}\n{grammar}")
        boxes = ", ".join(f"{answer} = {_square(at)}" for at, answer in enumerate(answers))
        lines.append(f"[[page.choice]]\nname = '{name}'\noptions = {{ {boxes} }}")
    (path := folder / "form.toml").write_text("\n".join(lines))
    return path


def _pile(inks: list[list[Sample]], copies: int) -> Iterator[tuple[np.ndarray, dict[str, str]]]:
    """Each sheet with the answers of its whole copy."""
    random = np.random.default_rng(0)
    for copy in range(copies):
        truth = dict[str, str]()
        sheets = [_filled(page, copy % 25 == 7, inks, truth, random) for page in range(2)]
        if copy % 25 == 13:
            del sheets[copy % 2]
        for sheet in sheets:
            yield _scanned(sheet, random), truth
            if copy % 5 == 0:
                yield _scanned(np.full_like(sheet, 250), random), {}


def _filled(
    page: int, revised: bool, inks: list[list[Sample]], truth: dict, random: np.random.Generator
) -> np.ndarray:
    sheet, (first, *others) = _blank(page, revised=revised), PAGES[page][1]
    for row, field in enumerate([first, *others[:: -1 if revised else 1]]):
        own, (left, top, right, _) = inks[bool(row)], _box(row)
        sample, truth[field] = own[random.integers(len(own))], ""
        if random.random() < 0.85:
            ink = Image.fromarray(sample.source.load().pixels).convert("L")
            scale = min(random.uniform(65, 85) / ink.height, (right - left - 30) / ink.width)
            grey = np.asarray(ink.resize((round(ink.width * scale), round(ink.height * scale))))
            shade = (1.08 * grey / np.median(grey)).clip(0, 1)
            view = sheet[top + random.integers(-4, 9) :, left + 15 :][: len(grey), : grey.shape[1]]
            view[:], truth[field] = view * shade, sample.text
    name, _, *answers = CHOICES[page]
    truth[name] = [*answers, ""][at := int(random.integers(3))]
    if truth[name]:
        ends = np.reshape(np.take(_square(at), [0, 1, 2, 3, 2, 1, 0, 3]), (2, 2, 2))
        strokes = (ends + random.normal(0, 5, ends.shape)).astype(np.int32)
        cv2.polylines(sheet, list(strokes), False, (60,), 2, cv2.LINE_AA)
    return sheet


def _scanned(sheet: np.ndarray, random: np.random.Generator) -> np.ndarray:
    move = cv2.getRotationMatrix2D((700, 500), random.normal(0, 1), random.uniform(0.95, 1.02))
    move = move + np.outer(random.normal(0, 12, 2), [0, 0, 1])
    sheet = cv2.warpAffine(sheet, move, (1400, 1000), borderValue=(250,))
    if random.random() < 0.25:
        blurred = cv2.GaussianBlur(sheet, (0, 0), 1.1)
        sheet = np.where((blurred < 205) | (random.random(sheet.shape) < 2e-4), 20, 250)
    if random.random() < 0.2:
        sheet[:, (at := random.integers(380, 780)) : at + 2] = 70
    return (sheet + random.normal(0, 3, sheet.shape)).clip(0, 255).astype(np.uint8)


if __name__ == "__main__":
    main()
