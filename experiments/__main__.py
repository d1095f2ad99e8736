"""python -m experiments NAME [--quick]"""

import argparse
import importlib
import sys
from pathlib import Path

from hwrjax import HwrjaxError

STUDIES = (
    "decoders",
    "rescoring",
    "classifiers",
    "topology",
    "rejection",
    "robustness",
    "speed",
    "grammars",
    "text_peers",
)
"""Those that take a corpus."""


def main(words: list[str] | None = None) -> None:
    """Run one study, and write its tables and plots."""
    arguments = _parser().parse_args(words)
    study = importlib.import_module(f"experiments.{arguments.name}")
    try:
        if arguments.name == "accelerator":
            study.run(arguments.out, arguments.quick)
        elif arguments.name == "compare":
            study.run(arguments)
        else:
            from experiments.harness.corpus import Corpus
            from experiments.harness.study import Study

            data = None if arguments.quick else arguments.data
            corpus = Corpus(data, arguments.lexicon, arguments.language)
            study.run(Study(arguments.name, corpus, arguments.out))
    except HwrjaxError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m experiments", description="Run one study.")
    studies = parser.add_subparsers(dest="name", required=True)
    for name in ("accelerator", "compare", *STUDIES):
        add = studies.add_parser(name).add_argument
        add("--quick", action="store_true", help="a smoke run on synthetic words")
        add("--out", type=Path, default=Path("results"), metavar="DIR")
        if name != "accelerator":
            add("--lexicon", type=Path, metavar="FILE", help="the word list to read against")
        if name in STUDIES:
            data = "any ground truth, a clone of DHSD, or a folder as in docs/studies.md"
            add("--data", type=Path, default=Path("../shared/data"), metavar="PATH", help=data)
            add("--language", default="en", help="that of your own lines, for running text")
        if name == "compare":
            add("words", type=Path, nargs="?", help="a manifest, or posteriors: .npz, .npy or .ark")
            own = "a decoder of your own: FUNCTION(words, alphabet) gives one of a matrix"
            add("--decoder", action="append", default=[], metavar="MODULE:FUNCTION", help=own)
            add("--model", help="for a manifest. With hybrid, the papers' decoders run")
            add("--alphabet", type=Path, metavar="FILE", help="for posteriors that hold none")
            add("--blank", choices=("first", "last"))
            add("--texts", type=Path, metavar="FILE", help="the posteriors' truth, one a line")
    return parser


if __name__ == "__main__":
    main()
