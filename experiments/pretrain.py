"""Build the bundled neural model: python -m experiments.pretrain --fonts DIR --out FILE"""

import argparse
from collections.abc import Sequence
from pathlib import Path

from experiments import finishing
from experiments.curriculum import STAGES, shares_in, train_stage
from experiments.harness.kept import kept
from experiments.sources import TRAINED_ON, Sources
from experiments.spelling import letter_model
from hwrjax import load_model
from hwrjax.cli.console import track
from hwrjax.first_level.alphabets import LATIN
from hwrjax.grammar.letter_model import LetterModel
from hwrjax.io.storage.models import save_model
from hwrjax.models.lines.model import LineModel
from hwrjax.training.lines.recipe import untrained, with_front_end
from hwrjax.training.nbest_lists import Outcomes
from hwrjax.training.run import TrainingRun

CREDIT = (
    "Builds on PP-OCRv6 small (PaddleOCR, Apache-2.0), whose weights are not in this file. "
    + TRAINED_ON
)


def main() -> None:
    """FILE.work keeps a checkpoint and `stage N.safetensors` for each stage.

    The run goes on from the last stage whose model is there.
    """
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fonts", type=Path, required=True)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--share", type=Path, default=Path("/usr/share"), help="fortunes, dict")
    parser.add_argument("--out", type=Path, required=True)
    arguments = parser.parse_args()
    data, work = arguments.data, arguments.out.with_suffix(".work")
    work.mkdir(exist_ok=True)

    files = [work / f"stage {index}.safetensors" for index in range(len(STAGES))]
    done = max((index + 1 for index, file in enumerate(files) if file.exists()), default=0)
    recogniser = load_model(files[done - 1]).recogniser if done else untrained(LATIN, seed=0)
    for index in range(done, len(STAGES)):
        assert isinstance(recogniser, LineModel)
        run = TrainingRun(checkpoint=work / f"stage {index}.checkpoint", track=track)
        start = with_front_end(recogniser, STAGES[index].front_end)
        sources = Sources(start, data, arguments.fonts, arguments.share, work, shares_in(index))
        trained = train_stage(index, start, sources, run)
        model = finishing.with_rescorer(trained, sources, list(shares_in(index)), data, run)
        save_model(model, files[index])
        recogniser = model.recogniser

    assert isinstance(recogniser, LineModel)
    sources = Sources(recogniser, data, arguments.fonts, arguments.share, work, ())
    letters = kept(work / "letters.pickle", lambda: letter_model(sources, arguments.share))
    outcomes = _outcomes(files[finishing.HELD_OUT_STAGE], letters, finishing.HELD_OUT, data)
    outcomes += _outcomes(files[-1], letters, finishing.VALID, data)
    model = load_model(files[-1]).replace(letters=letters)
    save_model(finishing.with_confidence(model, outcomes), arguments.out, CREDIT)


def _outcomes(
    file: Path, letters: LetterModel, parts: Sequence[finishing.Part], data: Path
) -> list[tuple[finishing.Part, Outcomes]]:
    """They are kept beside the stage's model."""
    model, run = load_model(file).replace(letters=letters), TrainingRun(track=track)
    return kept(file.with_suffix(".outcomes"), lambda: finishing.outcomes(parts, model, data, run))


if __name__ == "__main__":
    main()
