"""python -m experiments NAME [--quick] [--data DIR]"""

import argparse
import importlib
import sys
from pathlib import Path

from experiments.harness.corpus import Corpus
from experiments.harness.study import Study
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


def main(words: list[str] | None = None) -> None:
    """Run one study, and write its tables and plots."""
    parser = argparse.ArgumentParser(prog="python -m experiments", description="Run one study.")
    parser.add_argument("name", choices=STUDIES)
    parser.add_argument("--quick", action="store_true", help="a smoke run on synthetic words")
    parser.add_argument(
        "--data",
        type=Path,
        default=Path("../shared/data"),
        metavar="DIR",
        help="a clone of DHSD, or a folder laid out as docs/studies.md says",
    )
    parser.add_argument(
        "--lexicon", type=Path, metavar="FILE", help="the word list to read against"
    )
    parser.add_argument("--out", type=Path, default=Path("results"), metavar="DIR")
    arguments = parser.parse_args(words)
    try:
        corpus = Corpus(None if arguments.quick else arguments.data, arguments.lexicon)
        study = Study(arguments.name, corpus, arguments.out)
        importlib.import_module(f"experiments.{arguments.name}").run(study)
    except HwrjaxError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)


if __name__ == "__main__":
    main()
