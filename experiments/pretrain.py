"""Build the bundled neural model: python -m experiments.pretrain --fonts DIR --out FILE"""

import argparse
from pathlib import Path

from experiments import finishing
from experiments.curriculum import SHARES, Collection, sources_of, train_stage
from experiments.harness import hands
from experiments.synthetic.words import Writer
from hwrjax.cli.console import track
from hwrjax.first_level.alphabets import LATIN
from hwrjax.io.models import save_model
from hwrjax.recipes.lines import Lines
from hwrjax.training.lines import untrained
from hwrjax.training.run import TrainingRun

CREDIT = (
    "Builds on PP-OCRv6 small (PaddleOCR, Apache-2.0), whose weights are not in this file. Trained "
    "on DHSD, GNHK, CSAFE, CodeOCR, the French and English sets of HTR-United and HTRomance, "
    "EMNIST, UJI Pen Characters, Pendigits and openly licensed fonts. docs/models.md of hwrjax "
    "names their makers and licences."
)


def main() -> None:
    """Also writes the first stage's model, which has seen nothing of GNHK, as FILE.stranger."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fonts", type=Path, required=True)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--share", type=Path, default=Path("/usr/share"), help="fortunes, dict")
    parser.add_argument("--out", type=Path, required=True)
    arguments = parser.parse_args()
    data, out = arguments.data, arguments.out

    real = {name: _collection(data, name) for name in SHARES.keys() - {"synthetic", "illegible"}}
    sources = sources_of(real, Writer(arguments.fonts, data / "glyphs"), arguments.share)
    run = TrainingRun(checkpoint=out.with_suffix(".checkpoint"), fingerprint="bundled", track=track)

    recogniser = train_stage(0, untrained(LATIN, run.seed), sources, run)
    stranger = finishing.with_rescorer(0, recogniser, data, run)
    outcomes = finishing.outcomes(finishing.STRANGERS, stranger, data, run)
    save_model(finishing.with_confidence(stranger, outcomes), out.with_suffix(".stranger"), CREDIT)
    outcomes += finishing.outcomes(finishing.GNHK, stranger, data, run)

    params = train_stage(1, recogniser, sources, run).params
    assert isinstance(stranger.recogniser, Lines)
    model = finishing.with_rescorer(1, stranger.recogniser.replace(params=params), data, run)
    outcomes += finishing.outcomes(finishing.VALID, model, data, run)
    save_model(finishing.with_confidence(model, outcomes), out, CREDIT)


def _collection(data: Path, name: str) -> Collection:
    examples, writers = hands.examples(data, name, "train"), hands.writers(data, name, "train")
    rows = [row for row, text in enumerate(examples.texts) if set(text) <= set(LATIN)]
    return Collection(
        lambda index: ((one := examples[rows[index]]).ink.pixels, one.text),
        [writers[row] for row in rows],
    )


if __name__ == "__main__":
    main()
