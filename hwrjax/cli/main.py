"""The `hwrjax` command."""

import gc

import typer

from hwrjax.cli import align, blocks, decode, demo, evaluate, find, forms, recognize, train
from hwrjax.cli.console import guarded

app = typer.Typer(
    help="Read handwriting against a word list, a pattern or a language.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    demo.demo,
    recognize.recognize,
    forms.form,
    forms.extract,
    find.find,
    evaluate.evaluate,
    align.align,
    train.train,
    train.adapt,
    train.calibrate,
    decode.decode,
    blocks.split,
    blocks.records,
):
    app.command()(guarded(command))


def main() -> None:
    """Run the command line."""
    # What has been imported lives until the end, so no collection need look at it again.
    gc.freeze()
    # Tracing makes many objects that last, and the collector would keep walking over them.
    gc.set_threshold(20_000)
    # Typer would take a pattern such as [a-z]* for the names of files.
    app(prog_name="hwrjax", windows_expand_args=False)
