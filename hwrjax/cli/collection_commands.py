"""`hwrjax serve` and `hwrjax export`, which work on a whole folder of results."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from hwrjax.cli import options
from hwrjax.cli.console import say
from hwrjax.collection import documents, server

Document = StrEnum("Document", list(documents.DOCUMENTS))  # type: ignore[misc]


def serve(
    folder: Annotated[Path, Argument(help="A new folder, or one of --out or of serve.")],
    port: Annotated[int | None, Option(metavar="N", help="By default any that is free.")] = None,
    no_browser: Annotated[bool, Option("--no-browser", help="Only print the address.")] = False,
    model: Annotated[
        str | None, Option(metavar="NAME_OR_FILE", help="Read with this model from now on.")
    ] = None,
    alphabet: options.Alphabet = None,
) -> None:
    """Read, correct, search, teach and export a collection, in a browser."""
    server.serve(folder, port=port, browser=not no_browser, model=model, alphabet=alphabet)
    say("stopped. All that the pages showed as saved is in the folder.")


def export(
    folder: Annotated[Path, Argument(help="A folder of --out or of serve.")],
    to: Annotated[Document, Option(help="Word, TEI or hOCR.")],
    out: Annotated[Path, Option(metavar="FILE", help="Where to write it.")],
) -> None:
    """Write all pages of a folder of results as one file."""
    say(f"wrote {out}: {documents.export(folder, to.value, out):,} pages")
