"""One training job, from ground truth to a model."""

from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from typing import Any

import numpy as np

from hwrjax.formats.word_lists import place_names
from hwrjax.grammar.definitions import Grammar
from hwrjax.grammar.letter_model import LetterModel, with_language_of
from hwrjax.models.line_model import LineModel
from hwrjax.models.model import Model, Recogniser
from hwrjax.models.model_files import RECIPES
from hwrjax.text import visual_order
from hwrjax.training.calibration import calibrate, refit_confidence, refit_under
from hwrjax.training.examples import Example, ExampleStore, HeldOut, Trained
from hwrjax.training.fit_lines import is_new_script
from hwrjax.training.fit_rescorer import MOST_CHARACTERS, fit_rescorer, nbest_examples
from hwrjax.training.forced import review
from hwrjax.training.nbest_lists import NBestReader, distorted, lexicon_with
from hwrjax.training.run import TrainingRun
from hwrjax.training.tuning import character_errors, checked_rows, tune

_FEWEST_LISTS, _MOST_LISTS = 100, 2000


def train_model(
    recipe: str,
    sets: Sequence[ExampleStore],
    valid: ExampleStore,
    run: TrainingRun,
    *,
    start: Recogniser | None = None,
    calibrated_like: Model | None = None,
    rivals: Sequence[str] | None = None,
    grammars: Mapping[str, Grammar] | None = None,
    other_crops: ExampleStore | None = None,
) -> Trained:
    """Fit on `sets` and calibrate on `valid`, or else on a tenth of each set that is held out.

    The cells of a form come with their `grammars` and their `other_crops`, by name.
    """
    everything = sum(sets, ExampleStore())
    if not valid:
        parts = [one.hold_out(run.random("held out")) for one in sets]
        sets, valid = [kept for kept, _ in parts], sum((held for _, held in parts), ExampleStore())
    train = sum(sets, ExampleStore())
    if other_crops and RECIPES[recipe].on_lines:
        learned = set(train.names)
        rows = [row for row, name in enumerate(other_crops.names) if name in learned]
        sets = [*sets, other_crops.pick(rows)]
    rivals = [*train.texts, *place_names()] if rivals is None else rivals
    base = calibrated_like
    # A stored checkpoint keeps the recipe that it began with.
    tunes = isinstance(start, LineModel) and not is_new_script(train.texts, start)
    if tunes and base and not run.has_begun("lines"):
        base = base.replace(
            letters=base.letters and with_language_of(base.letters, " ".join(train.texts))
        )
        tuned = tune(sets, run, start)  # type: ignore[arg-type]
        recogniser = with_rescorer(tuned, train, rivals, run, base.letters)
    elif RECIPES[recipe].on_lines:
        recogniser = with_rescorer(fit_of(recipe)(sets, run, start), train, rivals, run)
    else:
        # These learn from ink, with all their words in memory.
        earlier = [start] * (start is not None)
        recogniser = fit_of(recipe)(_as_shown(train), _as_shown(valid), run, *earlier)
    doubted, skipped = review(recogniser, everything, run.track)
    # A validation word whose label is wrong would teach the confidence to distrust good readings.
    names = {remark.name for remark in doubted}
    believed = valid.pick(row for row, name in enumerate(valid.names) if name not in names) or valid
    if tunes and base:
        model = _with_recogniser(base, recogniser)
        if grammars is None:
            model = refit_confidence(model, believed, rivals, run, tuned=True)
    else:
        model = calibrate(recogniser, train.texts, believed, rivals, run, base)
    if grammars is not None:
        model = refit_under(model, believed, grammars, run)
    trained = Trained(model, doubted, skipped)
    if base and isinstance(start, LineModel):
        checked = checked_rows(valid)
        errors = (character_errors(one, checked) for one in (start, recogniser))
        trained.held_out = HeldOut(len(checked), *errors)
    return trained


def fit_of(recipe: str) -> Callable[..., Any]:
    """The function that trains a kind of model."""
    return import_module(f"hwrjax.training.{RECIPES[recipe].trainer}").fit


def with_rescorer(
    recogniser: LineModel,
    train: ExampleStore,
    rivals: Sequence[str],
    run: TrainingRun,
    letters: LetterModel | None = None,
) -> LineModel:
    """Train the second opinion on distorted words, as the network gets its own words too right."""
    random, texts = run.random("contests"), train.texts
    short = [row for row in random.permutation(len(texts)) if len(texts[row]) <= MOST_CHARACTERS]
    words = train.pick(short[:_MOST_LISTS])
    if len(words) < _FEWEST_LISTS:
        return recogniser
    bare = Model(recogniser, np.zeros((), np.float32), None, letters=letters)  # type: ignore[arg-type]
    reader = NBestReader(bare, lexicon_with(words.texts, rivals), run.track)
    lists = nbest_examples(reader.with_inputs(distorted(recogniser, words, random, 0.9), "rivals"))
    rescorer = fit_rescorer(recogniser.rescorer, recogniser.alphabet, lists, run)
    return recogniser.replace(rescorer=rescorer)


def _as_shown(examples: ExampleStore) -> list[Example]:
    return [one._replace(text=visual_order(one.text)) for one in examples]


def _with_recogniser(base: Model, recogniser: Recogniser) -> Model:
    """The bigram stays, as one of the new texts alone would rule out all other writing."""
    bigram, new = np.asarray(base.bigram), len(recogniser.alphabet) - len(base.alphabet)
    for axis in (0, 1):
        bigram = np.insert(bigram, [len(base.alphabet)] * new, np.median(bigram), axis)
    return base.replace(recogniser=recogniser, bigram=bigram)
