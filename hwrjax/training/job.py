"""One training job, from ground truth to a model."""

from collections.abc import Callable, Sequence

import numpy as np

from hwrjax.direction import visual_order
from hwrjax.lexicon.places import place_names
from hwrjax.model import Model
from hwrjax.recipes.lines import Lines
from hwrjax.recipes.neural import Neural
from hwrjax.recipes.recogniser import Recogniser
from hwrjax.training import chunks, gaussian, hybrid, lines, neural
from hwrjax.training.calibration import calibrate
from hwrjax.training.examples import Example, Trained
from hwrjax.training.forced import review
from hwrjax.training.run import TrainingRun
from hwrjax.training.span_rescorer import MOST_CHARACTERS, contests_of, fit_rescorer
from hwrjax.training.spool import Spool
from hwrjax.training.trials import Trier, distorted, lexicon_with

FITS: dict[str, Callable[..., Recogniser]] = {
    "neural": neural.fit,
    "hybrid": hybrid.fit,
    "chunks": chunks.fit,
    "gaussian": gaussian.fit,
}
"""The recipes that learn from ink, with all their words in memory."""
_FEWEST_CONTESTS, _MOST_CONTESTS = 100, 2000


def train_model(
    recipe: str,
    sets: Sequence[Spool],
    valid: Spool,
    run: TrainingRun,
    *,
    start: Recogniser | None = None,
    judged_like: Model | None = None,
    rivals: Sequence[str] | None = None,
) -> Trained:
    """Fit on `sets` and calibrate on `valid`, or else on a tenth of each set that is held out."""
    everything = sum(sets, Spool())
    if not valid:
        parts = [one.hold_out(run.random("held out")) for one in sets]
        sets, valid = [kept for kept, _ in parts], sum((held for _, held in parts), Spool())
    train = sum(sets, Spool())
    rivals = [*train.texts, *place_names()] if rivals is None else rivals
    recogniser: Recogniser
    if recipe == "lines":
        recogniser = lines.fit(sets, run, start if isinstance(start, Lines) else None)
        recogniser = with_rescorer(recogniser, train, rivals, run)
    elif isinstance(start, Neural):
        recogniser = neural.fit(_as_shown(train), _as_shown(valid), run, start)
    else:
        recogniser = FITS[recipe](_as_shown(train), _as_shown(valid), run)
    doubted, skipped = review(recogniser, everything, run.track)
    # A validation word whose label is wrong would teach the confidence to distrust good readings.
    names = {remark.name for remark in doubted}
    believed = valid.pick(row for row, name in enumerate(valid.names) if name not in names)
    model = calibrate(recogniser, train.texts, believed or valid, rivals, run, judged_like)
    return Trained(model, doubted, skipped)


def with_rescorer(
    recogniser: Lines, train: Spool, rivals: Sequence[str], run: TrainingRun
) -> Lines:
    """Train the second opinion on distorted words, as the network gets its own words too right."""
    random, texts = run.random("contests"), train.texts
    short = [row for row in random.permutation(len(texts)) if len(texts[row]) <= MOST_CHARACTERS]
    words = train.pick(short[:_MOST_CONTESTS])
    if len(words) < _FEWEST_CONTESTS:
        return recogniser
    bare = Model(recogniser, np.zeros((), np.float32), None, None, None)  # type: ignore[arg-type]
    trier = Trier(bare, lexicon_with(words.texts, rivals), run.track)
    contests = contests_of(trier.with_inputs(distorted(recogniser, words, random, 0.9), "rivals"))
    rescorer = fit_rescorer(recogniser.rescorer, recogniser.alphabet, contests, run)
    return recogniser.replace(rescorer=rescorer)


def _as_shown(examples: Spool) -> list[Example]:
    return [one._replace(text=visual_order(one.text)) for one in examples]
