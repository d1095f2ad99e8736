"""How much of one hard hand does a model learn from few labels or none, and what does it forget?

Run `python -m experiments.learning JOB...`, where a job is one of these:

- A number: `train` on so many lines of hooker/train, page by page.
- `adapt`: on the images of hooker/train, as running English text.
- `sheets`: `adapt --form` on the score sheets of valid.

Each job is the real command in a process of its own, so its time and memory are a user's.
"""

import argparse
import csv
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import hwrjax
from hwrjax.runtime.runner import usable_cores
from hwrjax.storage.cache import use_compilation_cache

_MAX_ERROR = 0.01


def main() -> None:
    """Print the figures of the model as it comes, and then after each job."""
    parser = argparse.ArgumentParser(prog="python -m experiments.learning", description=__doc__)
    parser.add_argument("jobs", nargs="+")
    parser.add_argument("--model", default="neural")
    parser.add_argument("--split", default="test", choices=("valid", "test"))
    parser.add_argument("--data", type=Path, default=Path("../shared/data"), metavar="DIR")
    parser.add_argument("--out", type=Path, default=Path("results"), metavar="DIR")
    parser.add_argument("--words", action="store_true", help="also the confidence, under a list")
    arguments = parser.parse_args()
    use_compilation_cache()
    arguments.out.mkdir(parents=True, exist_ok=True)
    if set(arguments.jobs) - {"sheets"}:
        _measure("before", arguments.model, arguments, adapted="adapt" in arguments.jobs)
    for job in arguments.jobs:
        out = arguments.out / f"learned-{job}.safetensors"
        if job == "sheets":
            _sheets(arguments, out)
            continue
        rows = _rows(arguments.data / "hands/hooker/train.csv")
        if job == "adapt":
            images = [row["file_name"] for row in rows]
            english = "--running-text", "--language", "en"
            _run("adapt", *images, *english, "--model", arguments.model, "--out", out)
        else:
            with (manifest := out.with_suffix(".csv")).open("w", encoding="utf-8") as file:
                chosen = [(row["file_name"], row["text"]) for row in rows[: int(job)]]
                csv.writer(file).writerows([("file_name", "text"), *chosen])
            print(f"{job} lines come from {len({row['page'] for row in rows[: int(job)]})} pages")
            _run("train", manifest, "--from", arguments.model, "--out", out)
        _measure(f"after {job}", out, arguments, adapted=job == "adapt")


def _rows(manifest: Path) -> list[dict[str, str]]:
    with manifest.open(encoding="utf-8") as file:
        rows = sorted(csv.DictReader(file), key=lambda row: row["page"])
    return [row | {"file_name": str(manifest.parent.resolve() / row["file_name"])} for row in rows]


def _run(*words: Any) -> None:
    start = time.monotonic()
    command = [sys.executable, "-m", "hwrjax", *map(str, words)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if os.waitstatus_to_exitcode(status) not in (0, 1):
        sys.exit(f"hwrjax {words[0]} failed")
    print(
        f"{words[0]}: {(time.monotonic() - start) / 60:.1f} minutes on {usable_cores()} cores, "
        f"{(usage.ru_utime + usage.ru_stime) / 60:.1f} CPU-minutes, "
        f"{usage.ru_maxrss / 2**20:.2f} GB",
        flush=True,
    )


def _measure(title: str, name: str | Path, arguments: argparse.Namespace, *, adapted: bool) -> None:
    model, hands, split = hwrjax.load_model(name), arguments.data / "hands", arguments.split
    tasks: dict[str, tuple[Path, Any]] = {
        own: (hands / own / f"{split}.csv", None) for own in ("hooker", "gnhk_lines")
    }
    if adapted:
        english = hwrjax.RunningText(hwrjax.common_words("en"))
        tasks["hooker as running text"] = tasks["hooker"][0], english
    if arguments.words:
        words = hwrjax.load_lexicon(arguments.data / "lexicons/en-80k.txt")
        tasks["gnhk_words"] = hands / "gnhk_words" / f"{split}-lower.csv", words
    for task, (manifest, grammar) in tasks.items():
        figures = hwrjax.evaluate(manifest, model, grammar, max_error=_MAX_ERROR)
        print(
            f"{title}, {task}: {figures['character_error_rate']:.1%} character errors; at "
            f"{_MAX_ERROR}, {figures['accepted']:.1%} accepted and "
            f"{figures['accepted_error']:.1%} of those wrong",
            flush=True,
        )


def _sheets(arguments: argparse.Namespace, out: Path) -> None:
    folder = arguments.data / "forms/scoresheets"
    with (folder / "valid.csv").open(encoding="utf-8") as file:
        images = sorted({folder / row["file_name"] for row in csv.DictReader(file)})
    form = "--form", folder / "form.toml"
    _run("adapt", *images, *form, "--model", arguments.model, "--out", out)
    for model in (arguments.model, out):
        command = ["evaluate", folder / "test.csv", *form, "--model", model]
        command += ["--max-error", _MAX_ERROR]
        subprocess.run([sys.executable, "-m", "hwrjax", *map(str, command)], check=False)


if __name__ == "__main__":
    main()
