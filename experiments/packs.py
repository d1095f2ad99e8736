"""Train the default model's last stage on a machine that has neither the data nor much time.

    python -m experiments.packs make PACKS --data DIR --fonts DIR
    python -m experiments.packs train PACKS --out FILE

`make` draws lines in the stage's shares, and writes them in parts of at most 50 MB. `train` learns
from the parts that are there, on an accelerator if there is one. After eight minutes it ends with
exit code 3, and the same command goes on.
"""

import argparse
import sys
import time
import zipfile
from collections.abc import Iterator
from pathlib import Path

import cv2
import numpy as np

from experiments.curriculum import STAGES, draw_for, train_stage
from hwrjax import load_model
from hwrjax.cli.console import track
from hwrjax.models.line_model import LineModel
from hwrjax.models.model_files import save_model
from hwrjax.training.run import TrainingRun
from hwrjax.training.strips import DrawAnyLine, DrawLine, Line

PART_BYTES, UNFINISHED = 50_000_000, 3
_LAST, _QUALITY = len(STAGES) - 1, 70
_ENTRY_BYTES = 200
"""What a ZIP file spends on each entry at most, besides its content and its comment."""


def pack(draw: DrawAnyLine, lines: int, folder: Path, most: int = PART_BYTES) -> None:
    """Each part is a ZIP file of WebP images, whose comments are their texts."""
    random, done = np.random.default_rng(0), 0
    folder.mkdir(parents=True, exist_ok=True)
    waiting = None
    while done < lines:
        with zipfile.ZipFile(folder / f"from-line-{done:07}.zip", "w") as part:
            size = _ENTRY_BYTES
            while done < lines:
                waiting = waiting or _encoded(draw(random)[:2])
                size += sum(map(len, waiting)) + _ENTRY_BYTES
                if size > most and part.filelist:
                    break
                entry = zipfile.ZipInfo(f"{done}.webp")
                entry.comment = waiting[1]
                part.writestr(entry, waiting[0])
                waiting, done = None, done + 1


def unpacked(folder: Path) -> DrawLine:
    """Draws any line of any part."""
    parts = [zipfile.ZipFile(path) for path in sorted(folder.glob("*.zip"))]
    if not (entries := [(part, entry) for part in parts for entry in part.infolist()]):
        sys.exit(f"{folder}: holds no parts. Run `make` first.")

    def draw(random: np.random.Generator) -> Line:
        part, entry = entries[random.integers(len(entries))]
        canvas = cv2.imdecode(np.frombuffer(part.read(entry), np.uint8), cv2.IMREAD_GRAYSCALE)
        return np.asarray(canvas), entry.comment.decode()

    return draw


def main() -> None:
    """FILE.checkpoint holds the state between the pieces."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=("make", "train"))
    parser.add_argument("packs", type=Path)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--fonts", type=Path)
    parser.add_argument("--share", type=Path, default=Path("/usr/share"), help="fortunes, dict")
    parser.add_argument("--lines", type=int, default=100_000)
    parser.add_argument("--from", dest="start", default="neural")
    parser.add_argument("--out", type=Path, default=Path("trained.safetensors"))
    parser.add_argument("--minutes", type=float, default=8)
    options = parser.parse_args()
    deadline, model = time.monotonic() + 60 * options.minutes, load_model(options.start)
    recogniser = model.recogniser
    assert isinstance(recogniser, LineModel)
    if options.job == "make":
        if not (options.data and options.fonts):
            parser.error("make needs --data and --fonts")
        (work := options.packs / "work").mkdir(parents=True, exist_ok=True)
        folders = options.data, options.fonts, options.share, work
        pack(draw_for(_LAST, recogniser, *folders), options.lines, options.packs)
        return

    def until_the_deadline(steps: range, name: str) -> Iterator[int]:
        for step in track(steps, name):
            if time.monotonic() > deadline:
                sys.exit(UNFINISHED)
            yield step

    checkpoint = options.out.with_suffix(".checkpoint")
    run = TrainingRun(checkpoint=checkpoint, track=until_the_deadline, save_seconds=20)
    trained = train_stage(_LAST, recogniser, unpacked(options.packs), run)
    save_model(model.replace(recogniser=trained), options.out)


def _encoded(line: Line) -> tuple[bytes, bytes]:
    image = cv2.imencode(".webp", line[0], [cv2.IMWRITE_WEBP_QUALITY, _QUALITY])[1]
    return image.tobytes(), line[1].encode()


if __name__ == "__main__":
    main()
