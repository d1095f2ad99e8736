"""How soon does the command start, how well does it spread, and what does the small finder lose?

Run `python -m experiments.deployment QUESTION DATA` on a quiet Linux machine. DATA is the folder
of the studies' data, and QUESTION is `start-up`, `cores`, `cluster` or `finders`.
"""

import argparse
import compileall
import json
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack
from itertools import cycle, islice
from pathlib import Path
from statistics import median

import psutil

from hwrjax import load_model
from hwrjax.line_finder.maps import line_finder, small_finder
from hwrjax.models.model_files import BUNDLED_FOLDER
from hwrjax.pages.page_reading import read_page
from hwrjax.pages.scoring import page_source, read_true_pages
from hwrjax.reading.reader import Reader
from hwrjax.text import canonical

_HWRJAX = (sys.executable, "-m", "hwrjax")
_RAPIDOCR = (
    "import sys; from rapidocr import RapidOCR; "
    "print(RapidOCR()(sys.argv[1], use_det=False, use_cls=False).txts)"
)


def main() -> None:
    """Print the answer to one question."""
    questions = {"start-up": start_up, "cores": cores, "cluster": cluster, "finders": finders}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("question", choices=questions)
    parser.add_argument("data", type=Path)
    parser.add_argument("--pages", type=int, default=30, help="For cores and cluster.")
    parser.add_argument("--split", default="test", help="For finders.")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        questions[arguments.question](arguments, Path(folder))


def start_up(arguments: argparse.Namespace, folder: Path) -> None:
    """Whole processes for one word: ours against 80,000 entries, and RapidOCR's recogniser."""
    word, lexicon = BUNDLED_FOLDER / "demo/1.png", arguments.data / "lexicons/de-80k.txt"
    ours = (*_HWRJAX, "recognize", word, "--lexicon", lexicon)
    theirs = (sys.executable, "-c", _RAPIDOCR, word)
    os.environ["HWRJAX_CACHE"] = str(folder)
    # pip compiles the modules that it installs, but not those of an editable install.
    compileall.compile_dir(BUNDLED_FOLDER.parent, quiet=1)
    _run(*theirs)
    first = [_run(*ours)[1:]]
    later, peer = zip(*((_run(*ours)[1:], _run(*theirs)[1:]) for _ in range(3)), strict=True)
    for at, clock in enumerate(("wall", "processor")):
        cold, warm, other = (median(one[at] for one in runs) for runs in (first, later, peer))
        print(
            f"{clock} time: RapidOCR {other:.2f} s; with an empty cache {cold:.2f} s, "
            f"{cold / other:.1f} times that; later {warm:.2f} s, {warm / other:.1f} times"
        )


def cores(arguments: argparse.Namespace, folder: Path) -> None:
    """The whole command with `--out`, on one core and on two, once its programs are compiled."""
    command, allowed = _pages_command(arguments, folder), sorted(os.sched_getaffinity(0))
    if len(allowed) < 2:
        sys.exit("This needs two cores.")
    _run(*command)
    runs = []
    for count in (1, 2):
        os.sched_setaffinity(0, allowed[:count])
        runs.append(run := _run(*command, "--out", folder / f"read-{count}"))
        print(f"{count} cores: {run[1]:.1f} s, and {run[2]:.1f} s of processor time", flush=True)
    print(f"{runs[0][1] / runs[1][1]:.2f} times as fast; same output: {runs[0][0] == runs[1][0]}")


def cluster(arguments: argparse.Namespace, folder: Path) -> None:
    """Two workers on this machine, of which one is killed halfway."""
    command, named = _pages_command(arguments, folder), folder / "scheduler.json"
    expected = _run(*command)[0]
    local = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    worker = ("worker", "--nthreads", "1", "--no-nanny")
    with ExitStack() as stack:
        for words in (("scheduler", "--port", "0"), worker, worker):
            dask = (sys.executable, "-m", "dask", *words, *local, "--scheduler-file", str(named))
            last = stack.enter_context(subprocess.Popen(dask, stderr=subprocess.DEVNULL))
            stack.callback(last.kill)
        while not (named.exists() and named.read_text().endswith("}")):
            time.sleep(0.2)
        address = json.loads(named.read_text())["address"]
        lines: list[bytes] = []
        shared = [*map(str, command), "--scheduler", address, "--out", str(folder / "read")]
        with subprocess.Popen(shared, stdout=subprocess.PIPE) as client:
            for line in client.stdout or ():
                if not lines:
                    starting = sum(psutil.Process(client.pid).cpu_times()[:2])
                lines.append(line)
                if len(lines) == expected.count(b"\n") // 2:
                    last.kill()
            own = os.wait4(client.pid, 0)[2]
    written = sum(file.stat().st_size for file in folder.glob("read/*") if file.is_file())
    written += sum(file.stat().st_size for file in folder.glob("read/*/*") if file.suffix != ".jpg")
    later = (own.ru_utime + own.ru_stime - starting) / (arguments.pages - 1)
    print(
        f"same output: {b''.join(lines) == expected}; the command itself took {starting:.1f} s of "
        f"processor time until its first page, and then for each page {later:.3f} s, and wrote "
        f"{written / arguments.pages / 1e6:.1f} MB"
    )


def finders(arguments: argparse.Namespace, folder: Path) -> None:
    """A word is right if the page's truth holds it, as in `experiments.pages`."""
    model, totals = load_model("neural"), Counter[str]()
    if line_finder().is_small:
        sys.exit("This needs the pretrained detector.")
    for page in read_true_pages(arguments.data / "pages" / arguments.split):
        truth, right = _words([line.whole.text for line in page.lines]), Counter[str]()
        for name, finder in (("pretrained", line_finder()), ("small", small_finder())):
            read = read_page(page_source(page), Reader(model, None), finder).result()
            right[name] = (_words([line.text or "" for line in read.lines]) & truth).total()
        print(page.image.file.name, dict(right), flush=True)
        totals += right
    print(f"right words: {dict(totals)}, or {totals['small'] / totals['pretrained']:.1%}")


def _pages_command(arguments: argparse.Namespace, folder: Path) -> tuple:
    pages = sorted(arguments.data.glob("pages/test/*.jpg"))
    (scans := folder / "scans").mkdir()
    for number, page in enumerate(islice(cycle(pages), arguments.pages)):
        shutil.copy(page, scans / f"{number}.jpg")
    return (*_HWRJAX, "recognize", scans, "--page", "--format", "json")


def _run(*command: object) -> tuple[bytes, float, float]:
    """Its output, its wall time and its processor time."""
    before, start = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    output = subprocess.run(list(map(str, command)), capture_output=True, check=True).stdout
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return output, time.perf_counter() - start, sum(after[:2]) - sum(before[:2])


def _words(lines: list[str]) -> Counter[str]:
    return Counter(canonical(" ".join(lines)).split())


if __name__ == "__main__":
    main()
