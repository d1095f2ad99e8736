"""Does the application stay quick in a large collection?

`python -m experiments.collection PAGE` reads one real page, and fills folders with copies of its
results. It then asks a real server, which is reading further scans all the while.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from statistics import median
from urllib.request import ProxyHandler, build_opener

import psutil

import hwrjax
from experiments.harness.study import Report, Row
from hwrjax.collection.index import Index, folded
from hwrjax.collection.stored import Collection


def grown(read: Path, folder: Path, pages: int) -> Collection:
    """Each copy has a name and an ink of its own."""
    (folder / ".hwrjax").mkdir(parents=True)
    (record,), (image,) = read.glob(".hwrjax/*.json"), read.glob("*.jpg")
    fields = json.loads(record.read_bytes())
    for number in range(pages):
        own = json.dumps(fields | {"ink": f"{number:020x}"})
        (folder / f".hwrjax/{number}.json").write_text(own)
        os.link(image, folder / f"{number}.jpg")
    return Collection(folder)


def measured(collection: Collection, scan: Path) -> Row:
    """Seconds for each request: the median of five, and for an edit the slowest of twenty."""
    start, index = time.perf_counter(), Index(collection)
    index.update()
    row: Row = {"pages": len(index.pages()), "first listing": time.perf_counter() - start}
    page = index.page(identifier := index.pages()[-1].id)
    words = folded(page.transcript().text)
    (scans := collection.folder / "scans").mkdir()
    for number in range(50):
        shutil.copy(scan, scans / f"new {number}{scan.suffix}")
    collection.change(kind="any")
    command = [sys.executable, "-m", "hwrjax", "serve", str(collection.folder), "--no-browser"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        assert server.stdout
        address, opener = server.stdout.readline().strip(), build_opener(ProxyHandler({}))

        def seconds(path: str, body: bytes | None = None) -> float:
            start = time.perf_counter()
            opener.open(address + path, body).read()
            return time.perf_counter() - start

        def edit(number: int) -> float:
            work = page.work.as_json()
            work["lines"][0]["edit"] = {"text": str(number), "checked": True, "time": number + 1}
            return seconds(f"work?id={identifier}", json.dumps(work).encode())

        while not (collection.folder / "new 0.txt").exists():
            time.sleep(0.5)
        requests = {
            "list": "state",
            "page": f"page?id={identifier}",
            "search, commonest word": f"search?q={max(words, key=words.count)}",
            "search, longest word": f"search?q={max(words, key=len)}",
        }
        for name, ask in ((name, partial(seconds, path)) for name, path in requests.items()):
            row[name] = median(ask() for _ in range(5))
        row["edit"] = max(map(edit, range(20)))
        process = psutil.Process(server.pid)
        for name, one in (("server MB", process), ("reader MB", process.children()[0])):
            row[name] = one.memory_info().rss // 10**6
        server.terminate()
    return row


def main() -> None:
    """Write the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("page", type=Path)
    parser.add_argument("--pages", type=int, nargs="+", default=[200, 2000])
    parser.add_argument("--out", type=Path, default=Path("results"))
    options = parser.parse_args()
    report = Report("collection", options.out, "Copies of one real page.", False)
    with tempfile.TemporaryDirectory() as name:
        hwrjax.transcribe(options.page, out=(read := Path(name, "read")), top=5)
        folders = (grown(read, Path(name, str(pages)), pages) for pages in options.pages)
        report.table("Seconds", [measured(one, options.page) for one in folders])


if __name__ == "__main__":
    main()
