"""All the subcommands of `hwrjax`."""

import typer

from hwrjax.cli import (
    collection_commands,
    form_commands,
    measure_commands,
    read_commands,
    search_commands,
    train_commands,
)
from hwrjax.cli.console import guarded

app = typer.Typer(
    help="Read handwriting against a word list, a pattern or a language.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    measure_commands.demo,
    collection_commands.serve,
    read_commands.recognize,
    collection_commands.export,
    form_commands.form,
    form_commands.extract,
    search_commands.find,
    measure_commands.evaluate,
    train_commands.align,
    train_commands.train,
    train_commands.adapt,
    train_commands.calibrate,
    search_commands.decode,
    search_commands.split,
    search_commands.records,
):
    app.command()(guarded(command))
