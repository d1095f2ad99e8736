"""Build the bundled fast model: python -m experiments.distil --data DIR --fonts DIR --out FILE"""

import argparse
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from experiments import finishing
from experiments.alphabets import LATIN
from experiments.curriculum import mixture
from experiments.harness.kept import kept
from experiments.sources import TRAINED_ON, Sources, turns
from experiments.teaching import marks_of, some_words, spliced, teacher_targets
from hwrjax import load_model
from hwrjax.cli.console import track
from hwrjax.models.line_model import Fast, LineModel
from hwrjax.models.model_files import save_model
from hwrjax.ops.precision import reads_in_bfloat16
from hwrjax.training.descent import fit_network
from hwrjax.training.fit_fast import RATES, student_of
from hwrjax.training.fit_lines import with_front_end
from hwrjax.training.non_answers import with_non_answers
from hwrjax.training.run import TrainingRun
from hwrjax.training.strips import DrawAnyLine, TaughtLine


class Share(NamedTuple):
    """A source's percentage of the columns, and the most rows to take from it.

    `words` and `splices` are the chances that a drawn line is cut into those.
    """

    columns: float
    rows: int
    words: float = 0.0
    splices: float = 0.0


MIX = {
    "dhsd": Share(9, 3700, 0.0, 0.15),
    "gnhk_words": Share(15, 4300, 0.0, 0.15),
    "gnhk_lines": Share(9, 700, 0.2, 0.4),
    "stanford": Share(1.2, 160, 0.4, 0.2),
    "codeocr": Share(1.5, 300, 0.3, 0.3),
    "cremma20": Share(1, 180, 0.4, 0.2),
    "celestine": Share(0.8, 140, 0.4, 0.1),
    "csafe": Share(4, 700, 0.25, 0.65),
    "poilus": Share(13, 2400, 0.4, 0.05),
    "lectaurep": Share(8, 6000, 0.3, 0.1),
    "lectaurep_mariages": Share(1, 250, 0.3),
    "cremma18": Share(2.5, 600, 0.3),
    "cremma19": Share(4, 1200, 0.4),
    "htromance": Share(1.5, 350, 0.3),
    "timeus": Share(1, 250, 0.3),
    "peraire": Share(3, 400, 0.4),
    "bentham": Share(7, 1500, 0.4, 0.05),
    "bundesrat": Share(4.5, 1000, 0.2),
    "american_letters": Share(7, 900, 0.4, 0.1),
    "cremma17": Share(1, 300, 0.3),
    "fondue18": Share(1.5, 400, 0.3),
    "parish_numbers": Share(3, 2400),
}
NUMBERS = Share(4, 6000, 0.0, 0.5)
"""Lectaurep's cells of digits are so narrow that their set's share gives them too few columns."""
STEPS = 10500
CREDIT = f"Taught by the neural model of hwrjax. {TRAINED_ON}"
_FURTHER_RATES = (0.007, 0.0001)
_UNTAUGHT = {
    "words": 4,
    "stitched": 4,
    "foreign": 12,
    "digits": 4,
    "synthetic": 8,
    "codes": 7,
    "illegible": 1.5,
}
"""The shares of the sources that have an exact text, and need no teacher."""


def main() -> None:
    """The teacher's targets and the checkpoint wait in FILE.work, and a second run carries on."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fonts", type=Path, required=True)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--share", type=Path, default=Path("/usr/share"), help="fortunes, dict")
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--steps", type=int, default=STEPS)
    parser.add_argument("--from", dest="start", help="a fast model to teach further")
    arguments = parser.parse_args()
    data, work = arguments.data, arguments.out.with_suffix(".work")
    work.mkdir(exist_ok=True)

    neural = load_model("neural")
    teacher = neural.recogniser
    assert isinstance(teacher, LineModel)
    sources = Sources(teacher, data, arguments.fonts, arguments.share, work, MIX)
    run = TrainingRun(checkpoint=work / "checkpoint", fingerprint="fast", track=track)
    taught = {
        name: kept(work / f"{name}.pickle", partial(_taught, name, teacher, sources))
        for name in MIX
    }
    taught["numbers"], mix = _numbers(*taught["lectaurep"]), MIX | {"numbers": NUMBERS}
    draws = [_recut(*taught[name], share) for name, share in mix.items()]
    draws += [sources[name] for name in _UNTAUGHT]
    draw = mixture(draws, [*(one.columns for one in mix.values()), *_UNTAUGHT.values()], run)
    student = fit_network(
        _student(teacher, arguments.start, run.seed),
        with_non_answers(draw, teacher.framing),
        run,
        name="fast",
        steps=arguments.steps,
        rates=_FURTHER_RATES if arguments.start else RATES,
        whole=True,
        taught=True,
        every_device=True,
    )
    model = finishing.uncalibrated(student).replace(letters=neural.letters)
    model = finishing.with_rescorer(model, sources, [*MIX, *_UNTAUGHT], data, run)
    outcomes = finishing.outcomes(finishing.VALID, model, data, run, cutter=neural)
    save_model(finishing.with_confidence(model, outcomes), arguments.out, CREDIT)


def _student(teacher: LineModel, start: str | None, seed: int) -> LineModel:
    if start is None:
        return student_of(teacher, seed)
    earlier = load_model(start).recogniser
    assert isinstance(earlier, Fast)
    return with_front_end(earlier, teacher.front_end)


def _taught(name: str, teacher: LineModel, sources: Sources) -> tuple[list[TaughtLine], list[str]]:
    """Some of a set's lines with the teacher's targets, and who wrote each."""
    samples, texts, writers = sources.rows(name)
    weights, count = turns(writers), min(MIX[name].rows, len(samples))
    rows = np.random.default_rng(0).choice(len(samples), count, False, weights / weights.sum())
    inks = {row: ink for row in rows if (ink := teacher.find_ink(samples[row].source.load()[0]))}
    targets = teacher_targets(teacher, (ink.pixels for ink in inks.values()), reads_in_bfloat16())
    lines = [
        TaughtLine.whole(ink.pixels, texts[row], own)
        for (row, ink), own in zip(inks.items(), targets, strict=True)
    ]
    return lines, [writers[row] for row in inks]


def _numbers(
    lines: Sequence[TaughtLine], writers: Sequence[str]
) -> tuple[list[TaughtLine], list[str]]:
    rows = [row for row, line in enumerate(lines) if line.text.isdigit()]
    return [lines[row] for row in rows], [writers[row] for row in rows]


def _recut(lines: Sequence[TaughtLine], writers: Sequence[str], share: Share) -> DrawAnyLine:
    bounds = np.cumsum(turns(writers))

    def draw(random: np.random.Generator) -> TaughtLine:
        line, chance = lines[bounds.searchsorted(random.uniform(0, bounds[-1]))], random.random()
        if chance >= share.words + share.splices or (marks := marks_of(line, LATIN)) is None:
            return line
        return (some_words if chance < share.words else spliced)(line, marks, random)

    return draw


if __name__ == "__main__":
    main()
