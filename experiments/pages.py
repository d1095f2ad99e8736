"""How well are whole pages read, beside their published lines and RapidOCR?

Run `python -m experiments.pages PAGES`.

PAGES is a folder of images with PAGE XML or ALTO. A word is right if the page's truth holds it,
and counts as often as it does, so no reader is judged by its order or its outlines. `--memory`
measures PDFs of 10 and 100 copies of the page with the fewest lines instead.
"""

import argparse
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
from PIL import Image

from experiments.harness.timing import in_own_process, peak_gigabytes
from hwrjax import load_model
from hwrjax.formats.layout import LayoutPage
from hwrjax.pages.scoring import read_true_pages
from hwrjax.pages.transcribing import read_pages, transcribe
from hwrjax.reading.reader import Reader
from hwrjax.runtime.runner import usable_cores
from hwrjax.storage.cache import use_compilation_cache
from hwrjax.text import canonical

PageReader = Callable[[LayoutPage], list[str]]


def main() -> None:
    """Print a table."""
    parser = argparse.ArgumentParser(prog="python -m experiments.pages", description=__doc__)
    parser.add_argument("pages", type=Path)
    parser.add_argument("--memory", action="store_true")
    arguments = parser.parse_args()
    use_compilation_cache()
    (memory if arguments.memory else compare)(read_true_pages(arguments.pages))


def compare(pages: list[LayoutPage]) -> None:
    """Each reader takes each page in turn. A pass that had to compile is timed again."""
    readers, events = _readers(), set[str]()
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.add(event))
    readers["RapidOCR"](pages[0])
    totals = {name: np.zeros(3) for name in readers}
    for page in pages:
        truth = _words([line.whole.text for line in page.lines])
        row = []
        for name, read in readers.items():
            events.clear()
            lines, seconds = _timed(read, page)
            if any("backend_compile" in event for event in events):
                lines, seconds = _timed(read, page)
            right = (_words(lines) & truth).total()
            totals[name] += len(lines), right, seconds
            row.append(f"{right} from {len(lines)} lines in {seconds:.1f} s")
        print(f"{page.image.file.name}, {truth.total()} words:", "; ".join(row), flush=True)
    print("\n| Reader | Lines | Right words | Seconds a page |\n|---|---|---|---|")
    for name, (count, words, spent) in totals.items():
        print(f"| {name} | {count:,.0f} | {words:,.0f} | {spent / len(pages):.1f} |")


def memory(pages: list[LayoutPage]) -> None:
    """Each PDF is read in a fresh process, with every kind of output."""
    image = Image.fromarray(min(pages, key=lambda page: len(page.lines)).image.load()[0])
    with tempfile.TemporaryDirectory() as folder:
        # The single page fills the cache, since compiling has a peak of its own.
        for count in (1, 10, 100):
            path = Path(folder, f"{count}.pdf")
            image.save(path, save_all=True, append_images=[image] * (count - 1), resolution=200)
            print(f"{count} pages: {in_own_process(_peak, path):.3f} GB", flush=True)


def _peak(pdf: Path) -> float:
    use_compilation_cache()
    transcribe(pdf, out=pdf.with_suffix(""), report=pdf.with_suffix(".html"))
    return peak_gigabytes()


def _readers() -> dict[str, PageReader]:
    from rapidocr import RapidOCR

    model = load_model()
    reader = Reader(model, None)
    # By default RapidOCR drops the lines that it doubts, which would cost it right words.
    settings = {"Global.text_score": 0, "Global.log_level": "error"}
    peer = RapidOCR(
        params=settings | {"EngineConfig.onnxruntime.intra_op_num_threads": usable_cores()}
    )

    def published(page: LayoutPage) -> list[str]:
        lines = reader.stream(line.whole.source for line in page.lines)
        return [reading.text or "" for reading, _ in lines]

    def found(page: LayoutPage) -> list[str]:
        return [line.text or "" for line in next(read_pages(page.image.file, model)).lines]

    return {
        "hwrjax, published lines": published,
        "hwrjax, found lines": found,
        "RapidOCR": lambda page: list(getattr(peer(page.image.file), "txts", None) or ()),
    }


def _timed(read: PageReader, page: LayoutPage) -> tuple[list[str], float]:
    start = time.process_time()
    return read(page), time.process_time() - start


def _words(lines: list[str]) -> Counter[str]:
    return Counter(canonical(" ".join(lines)).split())


if __name__ == "__main__":
    main()
