"""Build the bundled neural model: python -m experiments.pretrain --fonts DIR --out FILE"""

import argparse
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import jax
import optax

from experiments import finishing
from experiments.alphabets import LATIN
from experiments.curriculum import STAGES, draw_for, shares_in, train_stage
from experiments.harness.kept import kept
from experiments.sources import TRAINED_ON, Sources
from experiments.spelling import letter_model
from hwrjax import Model, load_model
from hwrjax.cli.console import track
from hwrjax.models.line_model import LineModel
from hwrjax.models.model import Recogniser
from hwrjax.models.model_files import save_calibrator, save_model
from hwrjax.training.fit_lines import untrained, with_front_end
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

    def sources_of(recogniser: Recogniser, index: int) -> Sources:
        assert isinstance(recogniser, LineModel)
        return Sources(recogniser, data, arguments.fonts, arguments.share, work, shares_in(index))

    files = [work / f"stage {index}.safetensors" for index in range(len(STAGES))]
    done = max((index + 1 for index, file in enumerate(files) if file.exists()), default=0)
    if done > finishing.HELD_OUT_STAGE and not files[finishing.HELD_OUT_STAGE].exists():
        parser.error(f"{files[finishing.HELD_OUT_STAGE]} is missing. See docs/models.md.")
    recogniser = load_model(files[done - 1]).recogniser if done else untrained(LATIN, seed=0)
    for index in range(done, len(STAGES)):
        assert isinstance(recogniser, LineModel)
        run = TrainingRun(checkpoint=work / f"stage {index}.checkpoint", track=track)
        start = with_front_end(recogniser, STAGES[index].front_end)
        draw = draw_for(index, start, data, arguments.fonts, arguments.share, work)
        recogniser = train_stage(index, start, draw, run)
        if (share := STAGES[index].share) < 1:
            anchor = load_model(files[STAGES[index].anchor]).recogniser
            assert isinstance(anchor, LineModel)
            # In this form, the frozen weights come out exactly as they were.
            moved = optax.tree.sub(recogniser.params, anchor.params)
            mixed = optax.tree.add_scale(anchor.params, share, moved)
            recogniser = recogniser.replace(params=mixed)
        save_model(finishing.uncalibrated(recogniser), files[index])

    def finished(index: int, parts: Sequence[finishing.Part]) -> tuple[Model, finishing.Found]:
        recogniser, run = load_model(files[index]).recogniser, TrainingRun(track=track)
        model = finishing.uncalibrated(recogniser).replace(letters=letters)
        sources = sources_of(recogniser, index)
        model = finishing.with_rescorer(model, sources, list(shares_in(index)), data, run)
        return jax.device_get(model), finishing.outcomes(parts, model, data, run)

    last, early = len(STAGES) - 1, finishing.HELD_OUT_STAGE
    sources = sources_of(recogniser, last)
    counting = partial(letter_model, lambda name: sources.rows(name)[1], arguments.share)
    letters = kept(work / "letters.pickle", counting)
    _, unseen = kept(work / f"stage {early}.pickle", partial(finished, early, finishing.HELD_OUT))
    model, valid = kept(work / f"stage {last}.pickle", partial(finished, last, finishing.VALID))
    model = finishing.with_confidence(model, unseen + valid)
    save_model(model, arguments.out, CREDIT)
    save_calibrator(model.calibrator, arguments.out.with_name("calibrator.safetensors"))


if __name__ == "__main__":
    main()
