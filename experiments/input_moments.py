"""What do the bundled neural model's layers see of everyday handwriting?

`python -m experiments.input_moments --data DIR --out FILE` measures the moments with which tuning
keeps that knowledge. Run it again whenever the bundled model has changed.
"""

import argparse
from pathlib import Path

import numpy as np

from experiments.curriculum import mixture
from experiments.harness.hands import examples
from hwrjax import load_model
from hwrjax.models.line_model import LineModel
from hwrjax.training.run import TrainingRun
from hwrjax.training.strips import STRIP_FRAMES, DrawLine, Line
from hwrjax.training.tuning import input_moments, save_moments

SHARES = {
    "gnhk_lines": 32,
    "gnhk_words": 20,
    "csafe": 6,
    "dhsd": 14,
    "codeocr": 5,
    "cremma20": 5,
    "poilus": 10,
    "lectaurep": 8,
}
"""Each training set's percentage of the columns. Modern hands are the first to be forgotten."""
CREDIT = (
    "Measured on GNHK, CSAFE, DHSD, CodeOCR and French sets of HTR-United. "
    "docs/models.md of hwrjax names their makers and licences."
)
_ROWS_A_SHARE, _STRIPS = 20, 96


def main() -> None:
    """It takes about a minute."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--out", type=Path, required=True)
    arguments = parser.parse_args()
    model, run = load_model("neural").recogniser, TrainingRun()
    assert isinstance(model, LineModel)

    def draws_from(name: str) -> DrawLine:
        rows = _ROWS_A_SHARE * SHARES[name]
        lines = examples(arguments.data, name, "train", model.front_end, rows)

        def draw(random: np.random.Generator) -> Line:
            return lines[int(random.integers(len(lines)))].ink.pixels, ""

        return draw

    draw = mixture(list(map(draws_from, SHARES)), list(SHARES.values()), run)
    moments = input_moments(model, draw, STRIP_FRAMES, _STRIPS, run.random("moments"))
    save_moments(moments, arguments.out, CREDIT)


if __name__ == "__main__":
    main()
