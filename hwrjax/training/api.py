"""`train`, `adapt` and `calibrate`. They import optax and SciPy late, as reading needs neither."""

import os
from collections.abc import Iterable
from pathlib import Path

from hwrjax.errors import HwrjaxError, refuse_if_forked, warn
from hwrjax.formats.foreign_models import load_model
from hwrjax.formats.images import ImageLike, sources_of
from hwrjax.formats.word_lists import place_names
from hwrjax.forms.form_truth import filled_cells
from hwrjax.grammar.definitions import Grammar, Pattern, RunningText
from hwrjax.image.band import LATEST
from hwrjax.lexicon.entries import Lexicon
from hwrjax.line_finder.finder import line_sources
from hwrjax.line_finder.maps import line_finder
from hwrjax.models.model import Model, Recogniser
from hwrjax.models.model_files import CHOICES, MODEL_FILE, RECIPES, name_of, save_model
from hwrjax.results import Track, no_progress
from hwrjax.training.examples import Adapted, ExampleStore, Trained
from hwrjax.training.run import TrainingRun, fingerprint, front_end_in, loops_in
from hwrjax.training.truth_loader import (
    TruthLoader,
    find_word,
    front_end_of,
    line_front_end,
    load_examples,
)

File = str | os.PathLike[str]
_FEWEST_TO_START_AFRESH = 1000


def train(
    manifests: File | Iterable[File],
    out: File,
    *,
    valid: File | Iterable[File] = (),
    recipe: str = "neural",
    start: File | None = None,
    lexicon: Lexicon | None = None,
    form: File | None = None,
    epochs: int | None = None,
    seed: int = 0,
    encoding: str | None = None,
    progress: Track = no_progress,
) -> Trained:
    """Train a model on transcribed words and lines. After a kill, the same call resumes.

    Args:
        manifests: CSV files of file_name and text, other ground truth, or pages with their text.
        out: Where to write the model. The checkpoint lies beside it until then.
        valid: Ground truth to calibrate on. The default is a tenth of each manifest.
        recipe: "neural", "fast", "hybrid", "chunks" or "gaussian".
        start: The name or file of a neural or a fast model to fine-tune.
        lexicon: The list to calibrate against. The default is place names.
        form: A form's TOML file. The manifests are then spreadsheets of its filled copies.
        epochs: Passes over the data, in place of the recipe's own number.
        seed: Seeds every random choice.
        encoding: The code page of manifests that are not Unicode.
        progress: Wraps each loop's range and its name, as `tqdm` does.

    Returns:
        The `model`, and the rows that were `doubted` or `skipped`. After tuning, `held_out` has
        the character error rates `before` and `after`, on so many `rows`.
    """
    from hwrjax.training import fit_word_model
    from hwrjax.training.job import train_model

    refuse_if_forked()
    _check_form(form, lexicon)
    if recipe not in CHOICES:
        raise HwrjaxError(f"the recipe {recipe!r} is unknown. Choose one of {', '.join(CHOICES)}.")
    checkpoint, kind = checkpoint_of(out), recipe
    base = _trainable(load_model(start)) if start else None
    first: Recogniser | None = base.recogniser if base else None
    if first is not None:
        own = name_of(first)
        if not (own and RECIPES[own].tunable and recipe in ("neural", own)):
            raise HwrjaxError(
                f"{start}: only neural and fast models can be fine-tuned, each by its own recipe. "
                "Leave out --from or --recipe."
            )
        kind = own
    # A stored checkpoint keeps the network and the front end that it began with.
    if kind == "neural" and fit_word_model.FIRST_LOOP in loops_in(checkpoint):
        kind, base, first = "word", None, first and fit_word_model.formerly_bundled()

    by_lines = RECIPES[kind].on_lines
    if kind == "fast" and first is None:
        first = load_model("fast").recogniser
    version = front_end_in(checkpoint) or ((first and first.line_front_end) or LATEST)
    front_end = line_front_end(version) if by_lines else find_word
    with MODEL_FILE.claim(Path(out)):
        loader = TruthLoader(front_end, base, encoding, progress, form)
        sets, checks = loader.load(manifests, "train"), loader.load(valid, "valid")
        if not sets:
            raise HwrjaxError("no manifest was given. Give at least one.")
        if kind == "neural" and first is None and sum(map(len, sets)) < _FEWEST_TO_START_AFRESH:
            warn(
                "so few rows teach a new model little. To tune the bundled one, add --from neural."
            )
        name = start and os.fspath(start)
        identity = fingerprint(sum(sets, ExampleStore()), recipe, name, epochs, seed, bool(checks))
        trained = train_model(
            kind,
            sets,
            sum(checks, ExampleStore()),
            TrainingRun(seed, epochs, checkpoint, identity, progress, front_end=version),
            start=first,
            calibrated_like=base if by_lines else None,
            rivals=lexicon.entries if lexicon else None,
            grammars=loader.grammars,
            other_crops=load_examples(loader.other_crops, progress, front_end)[0],
        )
        save_model(trained.model, Path(out))
        checkpoint.unlink(missing_ok=True)
    trained.skipped[:0] = loader.skipped
    if (errors := trained.held_out) and errors.after > errors.before:
        warn(
            f"{out}: reads the {errors.rows:,} held-out rows worse than {start} does, with "
            f"{errors.after:.1%} character errors against {errors.before:.1%}. Check the labels, "
            f"give more of them, or keep {start}."
        )
    return trained


def adapt(
    images: ImageLike | Iterable[ImageLike],
    lexicon: Grammar = None,
    out: File | None = None,
    *,
    form: File | None = None,
    model: Model | None = None,
    page: bool = False,
    seed: int = 0,
    progress: Track = no_progress,
) -> Adapted:
    """Learn a collection from unlabelled images, under a list or any other grammar of `read`.

    It reads, keeps what it is sure of, trains and repeats. A round that reads held-out images
    worse is undone. With `page`, the images are pages, and it learns from their lines. With a
    `form`, they are its filled copies, and each cell has its own grammar.

    Returns:
        The `model`, which is also written to `out`, the readings that it `kept`, the images that
        it `skipped`, and a sentence on each of its `rounds`.
    """
    from hwrjax.training.adaptation import adapt_model

    refuse_if_forked()
    _check_form(form, lexicon, page)
    if out is None:
        raise HwrjaxError("adapt writes a model. Name its file with out=.")
    checkpoint, model = checkpoint_of(out), load_model() if model is None else _trainable(model)
    with MODEL_FILE.claim(Path(out)):
        sources = line_sources(sources_of(images), line_finder()) if page else sources_of(images)
        cells = filled_cells(sources, Path(form)) if form else ((one, lexicon) for one in sources)
        adapted = adapt_model(model, cells, checkpoint, seed, progress)
        save_model(adapted.model, Path(out))
        checkpoint.unlink(missing_ok=True)
    return adapted


def calibrate(
    manifests: File | Iterable[File],
    out: File,
    *,
    model: Model | None = None,
    lexicon: Grammar = None,
    form: File | None = None,
    encoding: str | None = None,
    progress: Track = no_progress,
) -> Trained:
    """Refit a model's confidence to a few hundred transcribed images. It reads as it did.

    It refits every part of the confidence, and that for the grammar in `lexicon` under that one.

    Returns:
        The `model`, which is also written to `out`, and the rows that were `skipped`.
    """
    from hwrjax.training.calibration import refit_confidence, refit_under

    refuse_if_forked()
    _check_form(form, lexicon)
    checkpoint_of(out)
    model = load_model() if model is None else model
    loader = TruthLoader(front_end_of(model.recogniser), model, encoding, progress, form)
    with MODEL_FILE.claim(Path(out)):
        valid, run = (
            sum(loader.load(manifests, "valid"), ExampleStore()),
            TrainingRun(track=progress),
        )
        grammars = loader.grammars
        if grammars is None:
            rivals = lexicon.entries if isinstance(lexicon, Lexicon) else place_names()
            model = refit_confidence(model, valid, rivals, run)
        if isinstance(lexicon, Pattern | RunningText):
            grammars = dict.fromkeys(valid.names, lexicon)
        if grammars is not None:
            model = refit_under(model, valid, grammars, run)
        save_model(model, Path(out))
    return Trained(model, [], loader.skipped)


def checkpoint_of(out: File) -> Path:
    """Where a job that writes `out` keeps its state. It fails now if it would fail at the end."""
    MODEL_FILE.check(path := Path(out))
    return path.with_name(f"{path.name}.checkpoint")


def _check_form(form: File | None, lexicon: Grammar, page: bool = False) -> None:
    if form and (lexicon is not None or page):
        raise HwrjaxError(
            "--form gives each box its own grammar. Leave out --page and the grammar's options."
        )


def _trainable(model: Model) -> Model:
    if name_of(model.recogniser) == "foreign":
        raise HwrjaxError(
            "this model is another maker's, and is trained with its own tool, such as kraken's "
            "ketos. `hwrjax calibrate` can fit its confidence."
        )
    return model
