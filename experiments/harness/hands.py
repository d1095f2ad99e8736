"""The real sets of a data folder, as the line recipe sees them."""

from functools import cache
from pathlib import Path

import numpy as np

from hwrjax import Lexicon, load_lexicon
from hwrjax.cli.console import track
from hwrjax.formats.ground_truth import read_ground_truth
from hwrjax.formats.tabular import body, read_table
from hwrjax.training.examples import ExampleStore
from hwrjax.training.truth_loader import line_front_end, load_examples


def manifest(data: Path, name: str, split: str) -> Path:
    """The CSV file of one split of a set."""
    return data / ("dhsd" if name == "dhsd" else f"hands/{name}") / f"{split}.csv"


@cache
def examples(data: Path, name: str, split: str, front_end: int, most: int) -> ExampleStore:
    """So many rows, chosen at random, less any that are blank."""
    samples = read_ground_truth(manifest(data, name, split))
    chosen = [samples[row] for row in np.random.default_rng(0).permutation(len(samples))[:most]]
    return load_examples(chosen, track, line_front_end(front_end))[0]


def writers_by_file(data: Path, name: str, split: str) -> dict[str, str]:
    """Who wrote each image, by its file's name."""
    path = manifest(data, name, split)
    return {Path(row.cell(0)).name: row.cell(2) for row in body(read_table(path), 0, path)}


@cache
def word_list(data: Path, name: str) -> Lexicon:
    """One of the folder's lexicons, with the same prior for every entry."""
    return load_lexicon(load_lexicon(data / "lexicons" / name).entries)
