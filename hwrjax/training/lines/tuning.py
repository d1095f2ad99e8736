"""Teach a model a collection without its forgetting the others.

The whole network takes a short run of steps, with some rehearsal among them, and then goes part of
the way back to where it started (Wortsman et al., 2022, WiSE-FT). The gain stays, and most of the
harm goes.
"""

from collections.abc import Sequence

import jax
import numpy as np

from hwrjax.core.metrics import character_error_rate
from hwrjax.models.lines.model import LineModel
from hwrjax.pipeline.aligning.matching import best_path_text
from hwrjax.pipeline.reading.observing import observe_all
from hwrjax.training.lines.descent import fit_lines
from hwrjax.training.lines.recipe import set_up
from hwrjax.training.lines.rehearsal import COLUMNS, rehearsal
from hwrjax.training.lines.strips import AnyLine
from hwrjax.training.run import TrainingRun
from hwrjax.training.spool import Spool

_STRIPS, _RATE, _PACE = 2, 0.004, 2.5
_STEPS_AT_FULL_RATE = 100
"""A longer run takes smaller steps, or it would wander further from what the model knew."""
_EPOCHS, _STEPS = (2, 9), 430
"""A small set gets the most epochs, as far as `_STEPS` allows, and a large one the fewest."""
_KEPT_SHARE = 0.65
"""Of the way from the first weights to the tuned ones."""
_REHEARSED = 0.2
"""Of the columns."""
_MOST_CHECKED = 500


def tune(
    sets: Sequence[Spool],
    run: TrainingRun,
    start: LineModel,
    *,
    name: str = "tuning",
    most_steps: float = np.inf,
) -> LineModel:
    """The model after it has learned from `sets`."""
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
    return blend(model, tuned, _KEPT_SHARE)


def blend(start: LineModel, tuned: LineModel, share: float) -> LineModel:
    """The weights at so large a share of the way from one to the other."""
    first, last = jax.device_get((start.params, tuned.params))
    params = jax.tree.map(lambda a, b: a + np.float32(share) * (b - a), first, last)
    return tuned.replace(params=jax.device_put(params))


def checked_rows(examples: Spool) -> Spool:
    """Enough of them to compare two models."""
    return examples[:: 1 + (len(examples) - 1) // _MOST_CHECKED]


def character_errors(model: LineModel, examples: Spool) -> float:
    """The share of the characters that the network misreads, with no grammar to help it."""
    seen = observe_all(jax.device_put(model), (one.ink for one in examples))
    readings = [best_path_text(one.inputs.posteriors, model.alphabet) for one in seen]
    return character_error_rate(readings, examples.texts)
