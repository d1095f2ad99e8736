"""What the bundled neural model learns from, in which shares, and in which stages."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hwrjax.models.line_model import LineModel
from hwrjax.training.descent import fit_network
from hwrjax.training.non_answers import with_non_answers
from hwrjax.training.run import TrainingRun
from hwrjax.training.strips import AnyLine, DrawAnyLine


class Stage(NamedTuple):
    """One fall of the learning rate.

    Attributes:
        whole: Whether the encoder learns too.
        front_end: Its version. From the second on, the network learns the kinds of ink.
        pull: The encoder's weight decay towards its pretrained weights.
        share, anchor: Its weights are averaged in this share with those of that stage. This
            wins back most of what English and German lose while other languages are learned.
    """

    steps: int
    rates: tuple[float, float]
    whole: bool = True
    front_end: int = 2
    pull: float = 0.0
    share: float = 1.0
    anchor: int = 3


STAGES = (
    Stage(1000, (0.012, 0.0005), whole=False, front_end=1),
    Stage(2000, (0.007, 0.0001), front_end=1),
    Stage(2000, (0.0065, 0.0001), pull=0.06),
    Stage(5600, (0.0048, 0.0001), pull=0.1),
    Stage(4400, (0.0028, 0.00005), pull=0.1, share=0.85),
    Stage(900, (0.0011, 0.00003), pull=0.1, share=0.75),
    Stage(4600, (0.0024, 0.00003), pull=0.1, share=0.7, anchor=5),
)
SHARES = {
    "dhsd": (11, 12, 6, 4.5, 3.2, 3.2, 3.2),
    "gnhk_words": (0, 11, 6, 6, 4, 7, 6.5),
    "gnhk_lines": (0, 6, 3.5, 3.5, 2.2, 4, 4),
    "stanford": (0, 1.7, 1, 1.5, 1, 1.2, 1.2),
    "codeocr": (0, 1.5, 1, 1, 0.5, 0.7, 0.7),
    "cremma20": (0, 0.8, 0.6, 0.6, 0.5, 0.5, 0.5),
    "celestine": (0, 0.8, 0.6, 0.6, 0.4, 0.4, 0.4),
    "csafe": (6, 3, 1.2, 1, 0.6, 0.8, 0.8),
    "poilus": (13, 12, 11, 11, 6.5, 7, 7),
    "lectaurep": (15, 13, 11, 8, 5.5, 6, 7),
    "lectaurep_mariages": (2.5, 2, 1, 1, 0.4, 0.4, 0.4),
    "cremma18": (6, 3.5, 2, 1.5, 0.8, 0.8, 0.8),
    "cremma19": (7, 5, 3.5, 3, 1.6, 1.6, 1.6),
    "htromance": (5, 3, 1.5, 1, 0.5, 0.5, 0.5),
    "timeus": (2.5, 1.2, 0.8, 0.6, 0.3, 0.3, 0.3),
    "peraire": (3, 1.5, 1.5, 1.2, 0.7, 0.7, 0.7),
    "bentham": (0, 0, 12, 12, 8, 8, 8),
    "bundesrat": (0, 0, 10, 7, 5.5, 9, 8),
    "american_letters": (0, 0, 0, 9, 5.5, 6, 6),
    "cremma17": (0, 0, 0, 0, 1.5, 1, 1),
    "fondue18": (0, 0, 0, 0, 2, 1.3, 1.3),
    "parish_numbers": (0, 0, 0, 0, 3, 3.5, 3.5),
    "foreign": (0, 0, 0, 0, 28, 17, 19),
    "digits": (0, 0, 0, 0, 3, 2.8, 3),
    "words": (0, 0, 6.5, 6, 3, 4, 5),
    "stitched": (0, 0, 5.5, 7, 2, 3, 3),
    "synthetic": (25, 19, 10, 9, 6, 4.5, 4.5),
    "codes": (0, 0, 2.5, 3.5, 3, 4, 6.5),
    "illegible": (4, 3, 1.3, 1, 0.8, 0.8, 0.8),
}
"""Each source's percentage of the columns in each stage.

The early stages leave sets out, so that their models can show how a stranger's collection reads.
"""


def train_stage(index: int, model: LineModel, draw: DrawAnyLine, run: TrainingRun) -> LineModel:
    """The model after one more stage."""
    stage = STAGES[index]
    return fit_network(
        model,
        with_non_answers(draw, model.framing) if stage.front_end > 1 else draw,
        run,
        name=f"stage {index}",
        steps=stage.steps,
        rates=stage.rates,
        whole=stage.whole,
        pull=stage.pull,
        every_device=True,
    )


def draw_for(
    index: int, model: LineModel, data: Path, fonts: Path, share: Path, work: Path
) -> DrawAnyLine:
    """Draws the lines of a stage. The folders are those of `Sources`."""
    # Training from packs does without the fonts' tools.
    from experiments.sources import Sources

    shares = shares_in(index)
    sources = Sources(model, data, fonts, share, work, shares)
    return mixture([sources[name] for name in shares], list(shares.values()), TrainingRun())


def shares_in(stage: int) -> dict[str, float]:
    """The sources that a stage learns from, and their shares."""
    return {name: own[stage] for name, own in SHARES.items() if own[stage]}


def mixture(draws: Sequence[DrawAnyLine], shares: Sequence[float], run: TrainingRun) -> DrawAnyLine:
    """Draws lines so that each source fills its share of the columns."""
    random = run.random("widths")
    widths = [np.mean([draw(random)[0].shape[1] for _ in range(100)]) for draw in draws]
    bounds = np.cumsum(np.array(shares) / widths)

    def mixed(random: np.random.Generator) -> AnyLine:
        return draws[bounds.searchsorted(random.uniform(0, bounds[-1]))](random)

    return mixed
