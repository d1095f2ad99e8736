"""`hwrjax train`, `adapt` and `calibrate`, which each write a model, and `align`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from hwrjax.cli import options
from hwrjax.cli.console import SOME_FAILED, emit, say, track
from hwrjax.formats.foreign_models import load_model
from hwrjax.formats.word_lists import load_lexicon
from hwrjax.models.model_files import CHOICES, DEFAULT, MODEL_FILE
from hwrjax.pages.aligning import Tally, stream_alignment
from hwrjax.reading.grammar_options import grammar_of
from hwrjax.training import api
from hwrjax.training.examples import Remark

Recipe = StrEnum("Recipe", list(CHOICES))  # type: ignore[misc]
Manifests = Annotated[
    list[Path],
    Argument(
        metavar="MANIFEST...",
        help="CSV files of file_name and text, other ground truth, or pages with their text.",
    ),
]
Out = Annotated[Path, Option(metavar="FILE", help="Where to write the model.")]
Rivals = Annotated[
    Path | None,
    Option(metavar="FILE", help="The word list to calibrate against; by default place names."),
]
FormFile = Annotated[
    Path | None, Option(metavar="FORM.toml", help="Learn from the cells of this form's copies.")
]
Seed = Annotated[int, Option(min=0, max=2**31 - 1, help="Seeds every random choice.")]


def train(
    manifests: Manifests,
    out: Out,
    valid: Annotated[
        list[Path] | None,
        Option(
            metavar="MANIFEST",
            help="Words to calibrate on; by default a tenth of the training words. Repeatable.",
        ),
    ] = None,
    recipe: Annotated[Recipe, Option(help="Which recogniser to train.")] = Recipe["neural"],
    start: Annotated[
        str | None, Option("--from", metavar="NAME_OR_FILE", help="A model to fine-tune.")
    ] = None,
    lexicon: Rivals = None,
    form: FormFile = None,
    column: options.Column = None,
    encoding: options.Encoding = None,
    epochs: Annotated[
        int | None, Option(min=1, help="Passes over the data, in place of the recipe's own.")
    ] = None,
    seed: Seed = 0,
) -> None:
    """Train a model on transcribed words and lines. After a kill, the same command resumes."""
    MODEL_FILE.check(out)
    _say_if_resuming(out)
    trained = api.train(
        manifests,
        out,
        valid=valid or [],
        recipe=recipe.value,
        start=start,
        lexicon=load_lexicon(lexicon, column=column, encoding=encoding) if lexicon else None,
        form=form,
        epochs=epochs,
        seed=seed,
        encoding=encoding,
        progress=track,
    )
    if errors := trained.held_out:
        say(
            f"character errors on {errors.rows:,} held-out rows: {errors.before:.1%} before, "
            f"{errors.after:.1%} after"
        )
    _finish(out, doubted=trained.doubted, skipped=trained.skipped)


def adapt(
    inputs: Annotated[
        list[Path],
        Argument(
            metavar="IMAGE_OR_FOLDER...",
            help="Words, lines or pages, with no text.",
            readable=False,
        ),
    ],
    out: Out,
    lexicon: options.OptionalLexicon = None,
    column: options.Column = None,
    language: options.Language = None,
    pattern: options.Regex = None,
    running_text: options.Running = False,
    language_model: options.LanguageModelFile = None,
    weights: options.Weights = None,
    encoding: options.Encoding = None,
    model: options.ModelName = DEFAULT,
    alphabet: options.Alphabet = None,
    page: options.Page = False,
    form: FormFile = None,
    seed: Seed = 0,
) -> None:
    """Learn a collection from its unlabelled images, under a word list or any other grammar."""
    MODEL_FILE.check(out, [Path(model)])
    _say_if_resuming(out)
    grammar = grammar_of(
        lexicon, column, language, pattern, running_text, language_model, weights, encoding
    )
    adapted = api.adapt(
        inputs,
        grammar,
        out,
        form=form,
        model=load_model(model, alphabet=alphabet),
        page=page,
        seed=seed,
        progress=track,
    )
    for report in adapted.rounds:
        say(report)
    if not adapted.kept:
        say(
            "the model is as it was. Give more images in a script that it reads, or transcribe "
            "some and use `hwrjax train`."
        )
    _finish(out, kept=adapted.kept, skipped=adapted.skipped)


def calibrate(
    manifests: Manifests,
    out: Out,
    lexicon: Rivals = None,
    form: FormFile = None,
    column: options.Column = None,
    language: options.Language = None,
    pattern: options.Regex = None,
    running_text: options.Running = False,
    language_model: options.LanguageModelFile = None,
    encoding: options.Encoding = None,
    model: options.ModelName = DEFAULT,
    alphabet: options.Alphabet = None,
) -> None:
    """Refit a model's confidence to a few hundred transcribed images."""
    MODEL_FILE.check(out, [Path(model)])
    grammar = grammar_of(
        lexicon, column, language, pattern, running_text, language_model, None, encoding
    )
    refitted = api.calibrate(
        manifests,
        out,
        model=load_model(model, alphabet=alphabet),
        lexicon=grammar,
        form=form,
        encoding=encoding,
        progress=track,
    )
    _finish(out, skipped=refitted.skipped)


def _say_if_resuming(out: Path) -> None:
    if (checkpoint := api.checkpoint_of(out)).exists():
        say(f"resuming from {checkpoint}")


def _finish(out: Path, **listed: list[Remark]) -> None:
    for kind, remarks in listed.items():
        emit("".join(f"{kind}\t{name}\t{text}\t{reason}\n" for name, text, reason, _ in remarks))
    say(f"wrote {out}: " + ", ".join(f"{len(rows):,} rows {kind}" for kind, rows in listed.items()))
    raise typer.Exit(SOME_FAILED if any(one.unreadable for one in listed["skipped"]) else 0)


# `hwrjax align`.


def align(
    inputs: Annotated[
        list[Path],
        Argument(
            metavar="IMAGE_OR_FOLDER...",
            help="Pages, with page.txt beside page.jpg.",
            readable=False,
        ),
    ],
    out: Annotated[
        Path | None,
        Option(
            metavar="LINES.jsonl|FOLDER",
            help="Write the kept lines for train. A folder also gets text, PAGE, ALTO and PDF.",
        ),
    ] = None,
    text: Annotated[Path | None, Option(metavar="FILE", help="One text for all the pages.")] = None,
    encoding: options.Encoding = None,
    model: options.ModelName = DEFAULT,
    alphabet: options.Alphabet = None,
    report: options.ReportFile = None,
) -> None:
    """Lay the existing text of pages on their lines, to train on or to get its word boxes."""
    loaded, tally, failed = load_model(model, alphabet=alphabet), Tally(), False
    for one in stream_alignment(loaded, inputs, out, text, report, encoding=encoding, track=track):
        tally.add(one)
        if one.page.error:
            say(f"error: {one.page.error}")
            failed = True
        kept = (line.reading for line in one.page.lines if not line.reading.rejected)
        emit("".join(f"{reading.input}\t{reading.text}\n" for reading in kept))
    say(f"{tally}.")
    raise typer.Exit(SOME_FAILED if failed or not tally.kept else 0)
