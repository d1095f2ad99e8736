"""How well are real forms read, from whole pages to cells?

python -m experiments.forms sheets|turned|registers|spreads|time|memory --data DATA [--split valid]

`sheets` reads photos of chess score sheets, and `turned` the same photos upside down, turned by 10
degrees and at half their size. `registers` reads notaries' registers with one form file, and
compares the cells with the published lines. `spreads` sets two of those pages side by side, moves
them apart and adds a banner. `time` compares `extract` with `recognize --page`.
"""

import argparse
import csv
import json
import re
import resource
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

import cv2
import numpy as np
from PIL import Image
from rapidfuzz.distance import Levenshtein

import hwrjax
from hwrjax.formats.images import Source, file_source
from hwrjax.formats.layout import LayoutLine, read_layout
from hwrjax.forms.form import Record
from hwrjax.forms.form_file import load_form
from hwrjax.forms.form_reader import FormReader
from hwrjax.reading.reader import Reader
from hwrjax.storage.cache import use_compilation_cache
from hwrjax.text import canonical

COLUMNS = ("number", "date", "brevet", "minute", "parties", "registered", "duty")
_LEAF = 1500
_BOX = ("HPOS", "VPOS", "WIDTH", "HEIGHT")
REGISTER = """
image = {image}

[[table]]
name = "acts"
box = [138, 292, 1290, 1930]
column = [
  {{ name = "number", x = [138, 218], starts_row = true }},
  {{ name = "date", x = [218, 292] }},
  {{ name = "brevet", x = [292, 446] }},
  {{ name = "minute", x = [446, 596] }},
  {{ name = "parties", x = [596, 1145] }},
  {{ name = "registered", x = [1145, 1195] }},
  {{ name = "duty", x = [1195, 1290] }},
]
"""
"""Drawn on the first page of valid, which is a filled copy. No column has a grammar."""
CHANGES: dict[str, Callable[[Image.Image], Image.Image]] = {
    "as taken": lambda image: image,
    "upside down": lambda image: image.rotate(180),
    "turned by 10 degrees": lambda image: image.rotate(
        10, Image.Resampling.BICUBIC, expand=True, fillcolor=(120, 110, 100)
    ),
    "at half the size": lambda image: image.reduce(2),
}


def sheets(data: Path, split: str, model: hwrjax.Model, most: int) -> None:
    """The figures of `hwrjax evaluate --form`."""
    folder = data / "forms" / "scoresheets"
    form = folder / "form.toml"
    summary = hwrjax.evaluate(folder / f"{split}.csv", model, form=form, max_error=0.01)
    print({key: round(value, 4) for key, value in summary.items() if key != "rejection_curve"})


def turned(data: Path, split: str, model: hwrjax.Model, most: int) -> None:
    """The share of filled cells that are right, after each change to the photos."""
    folder = data / "forms" / "scoresheets"
    with (folder / f"{split}.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    names = list(dict.fromkeys(row["file_name"] for row in rows))[:most]
    for label, change in CHANGES.items():
        images = (change(Image.open(folder / name)) for name in names)
        records = hwrjax.extract(images, folder / "form.toml", model)
        read = {(one.input, one.row, k): v.text for one in records for k, v in one.cells.items()}
        right = [
            read.get((f"image {names.index(row['file_name'])}", int(row["row"]), key)) == row[key]
            for row in rows
            for key in ("white", "black")
            if row["file_name"] in names and row[key]
        ]
        failed = sum(one.error is not None for one in records)
        print(f"{label}: {np.mean(right):.1%} of {len(right)} right, {failed} failed", flush=True)


def registers(data: Path, split: str, model: hwrjax.Model, most: int) -> None:
    """A record is found if a row's cell of parties starts at its first line."""
    with tempfile.TemporaryDirectory() as folder:
        image = json.dumps(str((data / "pages" / "valid" / "lectaurep-01.jpg").resolve()))
        (form := Path(folder) / "form.toml").write_text(REGISTER.format(image=image))
        read, counts = FormReader(model, load_form(form)).start(), Counter[str]()
    for path in sorted((data / "pages" / split).glob("lectaurep-*.xml"))[:most]:
        records = next(read([file_source(path.with_suffix(".jpg"))])).records()
        print(
            path.name, dict(own := score_register(path, records, Reader(model, None))), flush=True
        )
        counts += own
    print(
        f"{counts['found']} of {counts['records']} records found, and {counts['extra']} more. "
        f"Character errors in their cells: {counts['errors'] / counts['characters']:.1%}. "
        f"In the published lines: {counts['published'] / counts['characters']:.1%}."
    )


def spreads(data: Path, split: str, model: hwrjax.Model, most: int) -> None:
    """How many of the records that single pages give are lost? The spreads are synthetic."""
    first, random = data / "pages/valid/lectaurep-01.jpg", np.random.default_rng(0)
    pages = sorted((data / "pages" / split).glob("lectaurep-*.jpg"))[:most]
    with tempfile.TemporaryDirectory() as name:
        single, double = Path(name, "page.toml"), Path(name, "spread.toml")
        single.write_text(text := REGISTER.format(image=json.dumps(str(first.resolve()))))
        Image.fromarray(_spread([first, first], 0, random)).save(Path(name, "spread.png"))
        table = text[text.index("[[table]]") :].replace("292, 1290, 1930", "392, 1290, 2030")
        right = re.sub(r"(?<=\[)\d+|\d+(?=\]|, 2030)", lambda x: str(int(x[0]) + _LEAF), table)
        double.write_text(f"image = 'spread.png'\n{table}{right.replace('3530', '2030')}")
        alone = Counter(one.input for one in hwrjax.extract(pages, single, model) if one.cells)
        read, lost, wanted = FormReader(model, load_form(double)).start(), 0, 0
        for pair in zip(pages, [*pages[1:], pages[0]], strict=True):
            Image.fromarray(_spread(pair, 0.03, random)).save(path := Path(name, "scan.png"))
            (page,), count = read([file_source(path)]), sum(alone[str(one)] for one in pair)
            found = sum(bool(one.cells) for one in page.records())
            print(f"{found} of {count} records", page.error or "", *page.remarks, flush=True)
            lost, wanted = lost + max(count - found, 0), wanted + count
    print(f"{lost} of {wanted} records lost")


def _spread(pages: Sequence[Path], apart: float, random: np.random.Generator) -> np.ndarray:
    scan = np.full((2200, 2 * _LEAF + 100), 60, np.uint8)
    for side, path in enumerate(pages):
        image = Image.open(path).convert("L")
        leaf = np.asarray(image.resize((2000 * image.width // image.height, 2000)))
        move = cv2.getRotationMatrix2D((_LEAF / 2, 1000), random.normal(0, 20 * apart), 1)
        shift = random.uniform([0, -0.25], [0.5, 0.25]) * [2 * side - 1, 1] * apart * 2 * _LEAF
        move = move + np.outer(shift + np.array([side * _LEAF, 100]), [0, 0, 1])
        cv2.warpAffine(leaf, move, scan.shape[::-1], scan, borderMode=cv2.BORDER_TRANSPARENT)
    scan[:90] = 255
    banner = f"Archives, volume {random.integers(9999)}, view {random.integers(999)}"
    cv2.putText(scan, banner, (int(random.integers(1500)), 65), 0, 2, (0,), 3)
    return scan


def score_register(path: Path, records: list[Record], reader: Reader) -> Counter[str]:
    """The counts of one page."""
    firsts, cells = true_records(path)
    tops = [one.cells["parties"].box[1] if one.cells else -np.inf for one in records]
    counts = Counter(records=len(firsts))
    for first, own in zip(firsts, cells, strict=True):
        # A box starts above its first baseline, by less than one and a half lines.
        rise, height = first.baseline[:, 1].min() - np.array(tops), _usual_height(firsts)
        if not (near := np.flatnonzero((rise > 0.1 * height) & (rise < 1.1 * height))).size:
            continue
        record = records[at := near[abs(rise[near] - 0.6 * height).argmin()]]
        tops[at] = -np.inf
        counts["found"] += 1
        for name, lines in zip(COLUMNS, own, strict=True):
            truth = canonical(" ".join(line.whole.text for line in lines))
            published = _read(reader, [line.whole.source for line in lines])
            counts["characters"] += len(truth)
            counts["errors"] += Levenshtein.distance(canonical(record.cells[name].text), truth)
            counts["published"] += Levenshtein.distance(published, truth)
    counts["extra"] = sum(
        np.isfinite(top) and bool(one.cells["number"].text)
        for one, top in zip(records, tops, strict=True)
    )
    return counts


def true_records(path: Path) -> tuple[list[LayoutLine], list[list[list[LayoutLine]]]]:
    """Each record's first line, and its lines in each column."""
    layout = read_layout(path)
    labels = {tag.get("ID"): tag.get("LABEL", "") for tag in layout.root.iter("{*}OtherTag")}
    lines = [line for line in layout.lines if len(line.baseline) and line.whole.text.strip()]
    kinds = [labels.get(line.whole.element.get("TAGREFS"), "") for line in lines]
    firsts = [line for line, kind in zip(lines, kinds, strict=True) if kind == "First_line"]
    firsts.sort(key=lambda line: line.baseline[0, 1])
    slope = np.median([np.divide(*(line.baseline[-1] - line.baseline[0])[::-1]) for line in firsts])

    def level(line: LayoutLine) -> float:
        return float(line.baseline.mean(0) @ [-slope, 1])

    def block_around(line: LayoutLine) -> str:
        """Some pages have their columns drawn, but their lines filed under none of them."""
        x, y = line.baseline.mean(0)
        for block in layout.root.iterfind(".//{*}TextBlock[@HPOS]"):
            left, top, width, height = (float(block.attrib[key]) for key in _BOX)
            if left <= x < left + width and top <= y < top + height:
                return labels.get(block.get("TAGREFS"), "")
        return ""

    starts = np.array(list(map(level, firsts))) - 0.3 * _usual_height(firsts)
    cells: list[list[list[LayoutLine]]] = [[[] for _ in COLUMNS] for _ in firsts]
    for line, kind in sorted(zip(lines, kinds, strict=True), key=lambda pair: level(pair[0])):
        block = labels.get(line.whole.element.getparent().get("TAGREFS")) or block_around(line)
        record = int(np.searchsorted(starts, level(line))) - 1
        if block.startswith("Col_") and record >= 0 and kind != "printed":
            cells[record][int(block[4]) - 1].append(line)
    return firsts, cells


def _usual_height(lines: list[LayoutLine]) -> float:
    return float(np.median([np.ptp(line.whole.outline[:, 1]) for line in lines]))


def _read(reader: Reader, sources: list[Source]) -> str:
    return canonical(" ".join(one.text or "" for one, _ in reader.stream(sources, warns=False)))


def timing(data: Path, split: str, model: hwrjax.Model, most: int) -> None:
    """CPU seconds a page, on a second run, when all is compiled."""
    folder = data / "forms" / "scoresheets"
    pages, form = sorted((folder / split).iterdir())[:most], folder / "form.toml"
    grammar = load_form(form).tables[0].columns[0].grammar
    jobs: dict[str, Callable[[], object]] = {
        "extract": lambda: hwrjax.extract(pages, form, model),
        "recognize --page": lambda: list(hwrjax.read_pages(pages, model, grammar)),
    }
    for label, job in jobs.items():
        job()
        start = time.process_time()
        job()
        print(f"{label}: {(time.process_time() - start) / len(pages):.2f} s a page", flush=True)


def memory(data: Path, split: str, model: hwrjax.Model, most: int) -> None:
    """The command's peak, for 20 pages and then for 200. Each page is trimmed to be a new one."""
    source = data / "forms" / "scoresheets"
    photos = sorted((source / split).iterdir())
    for count in (20, 200):
        with tempfile.TemporaryDirectory() as name:
            (pages := Path(name) / "pages").mkdir()
            for number in range(count):
                image, trim = Image.open(photos[number % len(photos)]), number // len(photos)
                image.crop((0, 0, image.width, image.height - trim)).save(pages / f"{number}.jpg")
            command = ["extract", pages, "--form", source / "form.toml", "--out", f"{pages}.xlsx"]
            subprocess.run([sys.executable, "-m", "hwrjax", *map(str, command)], check=False)
        peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
        print(f"{count} pages: {peak / 1024:.0f} MB", flush=True)


def main() -> None:
    """Run the studies that are named."""
    studies = {one.__name__: one for one in (sheets, turned, registers, spreads, memory)} | {
        "time": timing
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=studies)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--split", default="test")
    parser.add_argument("--model", default="neural")
    parser.add_argument("--pages", type=int, default=16, help="For turned, registers and time.")
    options = parser.parse_args()
    use_compilation_cache()
    for name in options.studies:
        studies[name](options.data, options.split, hwrjax.load_model(options.model), options.pages)


if __name__ == "__main__":
    main()
