"""From image files to results, and from a cold command line to one result."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from experiments.harness.study import Row, Study
from experiments.harness.timing import in_turns, seconds
from hwrjax import Lexicon, load_model, read
from hwrjax.formats.ground_truth import Sample
from hwrjax.runtime.runner import usable_cores


def against_rapidocr(study: Study, samples: Sequence[Sample], grammar: Lexicon | None) -> list[Row]:
    """Our whole path against RapidOCR's recognition step alone, on images already in memory."""
    files = [sample.source.name for sample in samples]
    runs: dict[str, Callable[[], object]] = {
        name: partial(read, files, load_model(name), grammar) for name in ("neural", "fast")
    }
    peers = _rapidocr(samples) if find_spec("onnxruntime") else {}
    if not peers:
        study.note("onnxruntime is not installed, so RapidOCR is left out.")
    times = in_turns(runs | peers, 2)
    fastest = min((times[name].seconds for name in peers), default=np.nan)
    return [
        {
            "reader": name,
            "ms an image": 1000 * seconds / len(files),
            "times RapidOCR's speed": fastest / seconds,
            "compile s": round(compiling, 1),
        }
        for name, (_, seconds, compiling) in times.items()
    ]


def _rapidocr(samples: Sequence[Sample]) -> dict[str, Callable[[], object]]:
    from rapidocr import RapidOCR
    from rapidocr.ch_ppocr_rec import TextRecInput

    threads = {"EngineConfig.onnxruntime.intra_op_num_threads": usable_cores()}
    recogniser = RapidOCR(params=threads | {"Global.log_level": "error"})._load_rec_model()
    pixels = [np.atleast_3d(sample.source.load().pixels)[..., ::-1] for sample in samples]
    images = [np.ascontiguousarray(np.broadcast_to(one, (*one.shape[:2], 3))) for one in pixels]
    return {
        "RapidOCR, its own batches": lambda: recogniser(TextRecInput(img=images)),
        "RapidOCR, one at a time": lambda: [recogniser(TextRecInput(img=[x])) for x in images],
    }


def start_up(study: Study, lines: Sequence[Sample]) -> list[Row]:
    """Each command with an empty cache, and then again."""
    with tempfile.TemporaryDirectory() as folder:
        words = Path(folder, "words.txt")
        words.write_text("\n".join(study.corpus.entries), "utf-8")
        word, files = study.corpus.samples("test")[0].source.name, [x.source.name for x in lines]
        commands = {
            "one word, with the list": [word, "--lexicon", str(words)],
            f"{len(files)} lines": files,
        }
        rows = []
        for number, (name, arguments) in enumerate(commands.items()):
            run = partial(_recognize, arguments, Path(folder, str(number)))
            first, second = seconds(run), seconds(run)
            rows.append(
                {"job": name, "first s": first, "second s": second, "times": first / second}
            )
    return rows


def _recognize(arguments: list[str], cache: Path) -> None:
    command = [sys.executable, "-m", "hwrjax", "recognize", *arguments]
    environment = os.environ | {"HWRJAX_CACHE": str(cache)}
    subprocess.run(command, env=environment, check=True, capture_output=True)
