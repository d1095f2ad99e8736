"""From image files to results, and from a cold command line to one result."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from experiments.harness.study import Row, Study
from experiments.harness.timing import seconds
from hwrjax import load_lexicon, load_model, read
from hwrjax.runtime.overlap import usable_cores


def against_rapidocr(study: Study) -> list[Row]:
    """Our whole path against RapidOCR's recognition step alone, on images already in memory."""
    samples, model, lexicon = (
        study.corpus.samples("test"),
        load_model(),
        load_lexicon(study.corpus.entries),
    )
    files = [sample.source.name for sample in samples]
    runs: dict[str, Callable[[], object]] = {
        "hwrjax, default model": lambda: read(files, model, lexicon)
    }
    if find_spec("rapidocr"):
        from rapidocr import RapidOCR
        from rapidocr.ch_ppocr_rec import TextRecInput

        threads = {"EngineConfig.onnxruntime.intra_op_num_threads": usable_cores()}
        recogniser = RapidOCR(params=threads | {"Global.log_level": "error"})._load_rec_model()
        images = [
            np.ascontiguousarray(sample.source.load().pixels[..., ::-1]) for sample in samples
        ]
        runs["RapidOCR, its own batches"] = lambda: recogniser(TextRecInput(img=images))
        runs["RapidOCR, one at a time"] = lambda: [
            recogniser(TextRecInput(img=[one])) for one in images
        ]
    else:
        study.note("rapidocr is not installed, so it is left out.")
    rows = []
    for name, run in runs.items():
        first, second = seconds(run), seconds(run)
        rows.append(
            {
                "reader": name,
                "words a second": len(files) / second,
                "first pass, extra s": round(max(0, first - second), 1),
            }
        )
    return rows


def start_up(study: Study) -> list[Row]:
    """The median of five runs of each command, after a first run that fills an empty cache."""
    with tempfile.TemporaryDirectory() as folder:
        words = Path(folder, "words.txt")
        words.write_text("\n".join(study.corpus.entries), "utf-8")
        image, environment = (
            study.corpus.samples("test")[0].source.name,
            os.environ | {"HWRJAX_CACHE": folder},
        )
        commands = {
            "import jax, flax.linen": ["-c", "import jax, flax.linen"],
            "hwrjax recognize": ["-m", "hwrjax", "recognize", image, "--lexicon", str(words)],
        }

        def run(arguments: list[str]) -> float:
            return seconds(
                lambda: subprocess.run(
                    [sys.executable, *arguments], env=environment, check=True, capture_output=True
                )
            )

        times = np.array([[run(command) for command in commands.values()] for _ in range(6)])
    later = np.median(times[1:], axis=0)
    return [
        {
            "command": name,
            "first s": first,
            "later s": usual,
            "times the import": usual / later[0],
        }
        for name, first, usual in zip(commands, times[0], later, strict=True)
    ]
