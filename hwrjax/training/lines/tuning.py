"""Teach a model a collection without its forgetting the others.

The whole network takes a short run of steps, with some rehearsal among them, and is then merged
with the one that it started from. The gain stays, and most of the harm goes.
"""

from collections.abc import Sequence

import jax
import numpy as np

from hwrjax.core.metrics import character_error_rate
from hwrjax.models.lines.model import LineModel
from hwrjax.pipeline.aligning.matching import best_path_text
from hwrjax.pipeline.reading.observing import observe_all
from hwrjax.training.lines.descent import fit_lines
from hwrjax.training.lines.merging import general_moments, input_moments, merge
from hwrjax.training.lines.recipe import set_up
from hwrjax.training.lines.rehearsal import COLUMNS, rehearsal
from hwrjax.training.lines.strips import AnyLine
from hwrjax.training.run import TrainingRun
from hwrjax.training.spool import Spool

_STRIPS, _RATE, _PACE = 2, 0.004, 2.5
_STEPS_AT_FULL_RATE = 100
"""A longer run takes smaller steps, or it would wander further from what the model knew."""
_EPOCHS, _STEPS = (2, 15), 680
"""A small set gets the most epochs, as far as `_STEPS` allows, and a large one the fewest."""
_REHEARSED = 0.2
"""Of the columns."""
_MOST_CHECKED, _MOST_MEASURED_STRIPS = 500, 64


def tune(
    sets: Sequence[Spool],
    run: TrainingRun,
    start: LineModel,
    *,
    name: str = "tuning",
    most_steps: float = np.inf,
    by_moments: bool = True,
) -> LineModel:
    """The model after it has learned from `sets`.

    Without `by_moments`, every weight goes the same part of the way back to the `start`.
    """
    model, own, frames, epoch, _ = set_up(sets, run, start)
    rehearsed = rehearsal(start.alphabet, model.framing)
    epoch /= _STRIPS * (1 - _REHEARSED if rehearsed else 1)
    steps = min((run.epochs or np.clip(_STEPS / epoch, *_EPOCHS)) * epoch, most_steps)
    rate = _RATE * min(1, _STEPS_AT_FULL_RATE / steps) ** 0.3
    random = run.random("widths")
    width = np.mean([own(random)[0].shape[1] for _ in range(50)])
    odds = _REHEARSED / (1 - _REHEARSED) * width / COLUMNS

    def draw(random: np.random.Generator) -> AnyLine:
        return (rehearsed if rehearsed and random.random() < odds / (1 + odds) else own)(random)

    tuned = fit_lines(
        model,
        draw,
        run,
        name=name,
        steps=int(np.ceil(steps)),
        rates=(rate, rate / 10),
        whole=True,
        frames=frames,
        strips=_STRIPS,
        pace=_PACE,
    )
    general = general_moments(model) if by_moments else {}
    strips = min(int(np.ceil(steps)), _MOST_MEASURED_STRIPS) if general else 0
    moments = input_moments(model, own, frames, strips, run.random(f"{name} moments"))
    return merge(model, tuned, moments, general)


def checked_rows(examples: Spool) -> Spool:
    """Enough of them to compare two models."""
    return examples[:: 1 + (len(examples) - 1) // _MOST_CHECKED]


def character_errors(model: LineModel, examples: Spool) -> float:
    """The share of the characters that the network misreads, with no grammar to help it."""
    seen = observe_all(jax.device_put(model), (one.ink for one in examples))
    readings = [best_path_text(one.inputs.posteriors, model.alphabet) for one in seen]
    return character_error_rate(readings, examples.texts)
