"""Build the bundled fast model: python -m experiments.distil --data DIR --fonts DIR --out FILE"""

import argparse
import pickle
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from experiments import finishing
from experiments.curriculum import synthetic_lines
from experiments.harness import hands
from experiments.synthetic.words import Writer
from hwrjax import load_model
from hwrjax.cli.console import track
from hwrjax.first_level.alphabets import LATIN
from hwrjax.image.lines import find_line
from hwrjax.io.atomic import atomic_write
from hwrjax.io.ground_truth import read_ground_truth
from hwrjax.io.models import save_model
from hwrjax.precision import reads_in_bfloat16
from hwrjax.recipes.lines import Lines
from hwrjax.training.fast import RATES, student_of
from hwrjax.training.illegible import illegible
from hwrjax.training.lessons import TaughtLine, lessons_of
from hwrjax.training.line_descent import fit_lines
from hwrjax.training.line_strips import Line
from hwrjax.training.loading import load_examples
from hwrjax.training.recutting import marks_of, some_words, spliced
from hwrjax.training.run import TrainingRun

Draw = Callable[[np.random.Generator], Line | TaughtLine]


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
    "gnhk_words": Share(19, 4300, 0.0, 0.15),
    "gnhk_lines": Share(7, 700, 0.2, 0.4),
    "stanford": Share(1.2, 160, 0.4, 0.2),
    "codeocr": Share(1.5, 300, 0.3, 0.3),
    "cremma20": Share(1, 180, 0.4, 0.2),
    "celestine": Share(0.8, 140, 0.4, 0.1),
    "csafe": Share(8, 700, 0.25, 0.65),
    "poilus": Share(15, 2400, 0.4, 0.05),
    "lectaurep": Share(4, 2000, 0.3, 0.1),
    "lectaurep_mariages": Share(1, 250, 0.3),
    "cremma18": Share(2.5, 600, 0.3),
    "cremma19": Share(6.5, 1200, 0.4),
    "htromance": Share(1.5, 350, 0.3),
    "timeus": Share(1, 250, 0.3),
    "peraire": Share(3, 400, 0.4),
    "synthetic": Share(17, 16000),
}
STEPS = 10500
CREDIT = (
    "Taught by the neural model of hwrjax. Trained on DHSD, GNHK, CSAFE, CodeOCR, the French and "
    "English sets of HTR-United and HTRomance, EMNIST, UJI Pen Characters, Pendigits and openly "
    "licensed fonts. docs/models.md of hwrjax names their makers and licences."
)
_ILLEGIBLE_SHARE = 0.03


class Source(NamedTuple):
    """Lines, and who wrote each."""

    lines: Sequence[Line | TaughtLine]
    writers: Sequence[str]


def main() -> None:
    """The lessons and the checkpoint wait in FILE.work, so that a second run carries on."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fonts", type=Path, required=True)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--share", type=Path, default=Path("/usr/share"), help="fortunes, dict")
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--steps", type=int, default=STEPS)
    arguments = parser.parse_args()
    data, work = arguments.data, arguments.out.with_suffix(".work")
    work.mkdir(exist_ok=True)

    teacher = load_model().recogniser
    assert isinstance(teacher, Lines)
    draw = mixed({name: stored_source(name, teacher, arguments, work) for name in MIX})
    run = TrainingRun(checkpoint=work / "checkpoint", fingerprint="fast", track=track)
    student = fit_lines(
        student_of(teacher, run.seed),
        draw,
        run,
        name="fast",
        steps=arguments.steps,
        rates=RATES,
        whole=True,
        taught=True,
    )
    model = finishing.with_rescorer(finishing.STUDENT, student, data, run)
    outcomes = finishing.outcomes(finishing.STUDENT_VALID, model, data, run)
    save_model(finishing.with_confidence(model, outcomes), arguments.out, CREDIT)


def stored_source(name: str, teacher: Lines, arguments: argparse.Namespace, work: Path) -> Source:
    """Real lines come with lessons. Synthetic ones have an exact text, and go without."""
    path, random = work / f"{name}.pickle", np.random.default_rng(0)
    if not path.exists():
        if name == "synthetic":
            draw = synthetic_lines(
                Writer(arguments.fonts, arguments.data / "glyphs"), arguments.share
            )
            source = Source([draw(random) for _ in range(MIX[name].rows)], [""] * MIX[name].rows)
        else:
            source = _taught(name, teacher, arguments.data, random)
        with atomic_write(path) as file:
            pickle.dump(tuple(source), file)
    return Source(*pickle.loads(path.read_bytes()))


def mixed(sources: dict[str, Source]) -> Draw:
    """Draws from each source in the shares of `MIX`."""
    draws = [_recut(sources[name], share) for name, share in MIX.items()]
    random = np.random.default_rng(0)
    widths = [np.mean([draw(random)[0].shape[1] for _ in range(200)]) for draw in draws]
    bounds = np.cumsum(np.array([share.columns for share in MIX.values()]) / widths)

    def legible(random: np.random.Generator) -> Line | TaughtLine:
        return draws[bounds.searchsorted(random.uniform(0, bounds[-1]))](random)

    spoiled = illegible(lambda random: legible(random)[:2])
    return lambda random: (spoiled if random.random() < _ILLEGIBLE_SHARE else legible)(random)


def _taught(name: str, teacher: Lines, data: Path, random: np.random.Generator) -> Source:
    samples = read_ground_truth(hands.manifest(data, name, "train"))
    writer_of = hands.writers_by_file(data, name, "train")
    writers = [writer_of[Path(one.source.name).name] for one in samples]
    weights = _turns(writers)
    count = min(MIX[name].rows, len(samples))
    rows = random.choice(len(samples), count, replace=False, p=weights / weights.sum())
    found = load_examples([samples[row] for row in rows], front_end=find_line)[0]
    examples = [one for one in found if set(one.text) <= set(LATIN)]
    lessons = lessons_of(teacher, (one.ink.pixels for one in examples), reads_in_bfloat16())
    return Source(
        [
            TaughtLine.whole(one.ink.pixels, one.text, lesson)
            for one, lesson in zip(examples, lessons, strict=True)
        ],
        [writer_of[Path(one.name).name] for one in examples],
    )


def _turns(writers: Sequence[str]) -> np.ndarray:
    """A writer with four times the lines gets twice the turns."""
    counts = Counter(writers)
    return np.array([counts[writer] ** -0.5 for writer in writers])


def _recut(source: Source, share: Share) -> Draw:
    bounds = np.cumsum(_turns(source.writers))

    def draw(random: np.random.Generator) -> Line | TaughtLine:
        line = source.lines[bounds.searchsorted(random.uniform(0, bounds[-1]))]
        chance = random.random()
        if chance >= share.words + share.splices or not isinstance(line, TaughtLine):
            return line
        if (marks := marks_of(line, LATIN)) is None:
            return line
        return (some_words if chance < share.words else spliced)(line, marks, random)

    return draw


if __name__ == "__main__":
    main()
