"""`train`, `adapt` and `calibrate`. They import optax and SciPy late, as reading needs neither."""

import os
from collections.abc import Iterable
from pathlib import Path

from hwrjax.core.forks import refuse_if_forked
from hwrjax.core.progress import Track, no_progress
from hwrjax.errors import HwrjaxError
from hwrjax.image.framing import LATEST
from hwrjax.io.atomic import check_writable
from hwrjax.io.images.sources import ImageLike, sources_of
from hwrjax.io.storage.models import load_model, save_model
from hwrjax.io.truth.ground_truth import read_ground_truth
from hwrjax.io.truth.splits import Split
from hwrjax.lexicon.places import place_names
from hwrjax.lexicon.words import Lexicon
from hwrjax.models.model import Model
from hwrjax.models.recogniser import Recogniser
from hwrjax.models.registry import CHOICES, RECIPES, name_of
from hwrjax.page.sources import line_sources
from hwrjax.training.examples import Adapted, Remark, Trained
from hwrjax.training.loading import FrontEnd, find_word, front_end_of, line_front_end, load_examples
from hwrjax.training.run import TrainingRun, fingerprint, front_end_in, loops_in
from hwrjax.training.spool import Spool

File = str | os.PathLike[str]


def train(
    manifests: File | Iterable[File],
    out: File,
    *,
    valid: File | Iterable[File] = (),
    recipe: str = "neural",
    start: File | None = None,
    lexicon: Lexicon | None = None,
    epochs: int | None = None,
    seed: int = 0,
    encoding: str | None = None,
    progress: Track = no_progress,
) -> Trained:
    """Train a model on transcribed words and lines. After a kill, the same call resumes.

    Args:
        manifests: CSV files of file_name and text, or other ground truth.
        out: Where to write the model. The checkpoint lies beside it until then.
        valid: Ground truth to calibrate on. The default is a tenth of each manifest.
        recipe: "neural", "fast", "hybrid", "chunks" or "gaussian".
        start: The name or file of a neural or a fast model to fine-tune.
        lexicon: The list to calibrate against. The default is place names.
        epochs: Passes over the data, in place of the recipe's own number.
        seed: Seeds every random choice.
        encoding: The code page of manifests that are not Unicode.
        progress: Wraps each loop's range and its name, as `tqdm` does.

    Returns:
        The `model`, and the rows that were `doubted` or `skipped`.
    """
    from hwrjax.training.job import train_model
    from hwrjax.training.legacy import word_model

    refuse_if_forked()
    if recipe not in CHOICES:
        raise HwrjaxError(f"the recipe {recipe!r} is unknown. Choose one of {', '.join(CHOICES)}.")
    checkpoint, kind = checkpoint_of(out), CHOICES[recipe]
    base = load_model(start) if start else None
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
    if kind == "lines" and word_model.FIRST_LOOP in loops_in(checkpoint):
        kind, base, first = "neural", None, first and word_model.formerly_bundled()

    by_lines = RECIPES[kind].on_lines
    if kind == "fast" and first is None:
        first = load_model("fast").recogniser
    version = front_end_in(checkpoint) or ((first and first.line_front_end) or LATEST)
    front_end = line_front_end(version) if by_lines else find_word
    sets, unread = _load(manifests, "train", encoding, progress, front_end)
    checks, unchecked = _load(valid, "valid", encoding, progress, front_end)
    if not sets:
        raise HwrjaxError("no manifest was given. Give at least one.")
    name = start and os.fspath(start)
    identity = fingerprint(sum(sets, Spool()), recipe, name, epochs, seed, bool(checks))
    model, doubted, skipped = train_model(
        kind,
        sets,
        sum(checks, Spool()),
        TrainingRun(seed, epochs, checkpoint, identity, progress, front_end=version),
        start=first,
        calibrated_like=base if by_lines else None,
        rivals=lexicon.entries if lexicon else None,
    )
    save_model(model, Path(out))
    checkpoint.unlink(missing_ok=True)
    return Trained(model, doubted, unread + unchecked + skipped)


def adapt(
    images: ImageLike | Iterable[ImageLike],
    lexicon: Lexicon,
    out: File,
    *,
    model: Model | None = None,
    page: bool = False,
    seed: int = 0,
    progress: Track = no_progress,
) -> Adapted:
    """Learn a collection from unlabelled images, each of which shows one entry of `lexicon`.

    It reads, keeps what it is sure of, trains and repeats. A round that reads held-out images
    worse is undone. With `page`, the images are pages, and each of their lines is an entry.

    Returns:
        The `model`, which is also written to `out`, the readings that it `kept`, the images that
        it `skipped`, and a sentence on each of its `rounds`.
    """
    from hwrjax.training.adaptation import adapt_model

    refuse_if_forked()
    checkpoint, model = checkpoint_of(out), load_model() if model is None else model
    sources = line_sources(sources_of(images)) if page else sources_of(images)
    adapted = adapt_model(model, sources, lexicon, checkpoint, seed, progress)
    save_model(adapted.model, Path(out))
    checkpoint.unlink(missing_ok=True)
    return adapted


def calibrate(
    manifests: File | Iterable[File],
    out: File,
    *,
    model: Model | None = None,
    lexicon: Lexicon | None = None,
    encoding: str | None = None,
    progress: Track = no_progress,
) -> Trained:
    """Refit a model's confidence to a few hundred transcribed images. It reads as it did.

    Returns:
        The `model`, which is also written to `out`, and the rows that were `skipped`.
    """
    from hwrjax.training.calibration import refit_confidence

    refuse_if_forked()
    checkpoint_of(out)
    model = load_model() if model is None else model
    sets, skipped = _load(manifests, "valid", encoding, progress, front_end_of(model.recogniser))
    rivals = lexicon.entries if lexicon else place_names()
    model = refit_confidence(model, sum(sets, Spool()), rivals, TrainingRun(track=progress))
    save_model(model, Path(out))
    return Trained(model, [], skipped)


def checkpoint_of(out: File) -> Path:
    """Where a job that writes `out` keeps its state. It fails now if it would fail at the end."""
    check_writable(path := Path(out))
    return path.with_name(f"{path.name}.checkpoint")


def _load(
    manifests: File | Iterable[File],
    split: Split,
    encoding: str | None,
    track: Track,
    front_end: FrontEnd,
) -> tuple[list[Spool], list[Remark]]:
    paths = [manifests] if isinstance(manifests, str | os.PathLike) else list(manifests)
    samples = [read_ground_truth(Path(path), split=split, encoding=encoding) for path in paths]
    sets, skipped = [], []
    for path, own in zip(paths, samples, strict=True):
        usable, others = load_examples(own, track, front_end)
        if len(usable) < 2:
            cause = f" ({others[0].name}: {others[0].reason})" if others else ""
            raise HwrjaxError(f"{path}: has {len(usable)} usable rows{cause}. Give at least two.")
        sets.append(usable)
        skipped += others
    return sets, skipped
