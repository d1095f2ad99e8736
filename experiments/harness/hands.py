"""The real sets of a data folder, as the line recipe sees them, and words cut from their lines."""

from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path

import numpy as np

from hwrjax import Lexicon, load_lexicon
from hwrjax.cli.console import track
from hwrjax.image.lines import find_line
from hwrjax.io.ground_truth import read_ground_truth
from hwrjax.io.tables import body, read_table
from hwrjax.reading.observing import observe_all
from hwrjax.recipes.lines import Lines
from hwrjax.training.examples import Example
from hwrjax.training.forced import force
from hwrjax.training.loading import load_examples
from hwrjax.training.spool import Spool

_WORST_MISFIT = 2.5


def manifest(data: Path, name: str, split: str) -> Path:
    """The CSV file of one split of a set."""
    return data / ("dhsd" if name == "dhsd" else f"hands/{name}") / f"{split}.csv"


@cache
def examples(data: Path, name: str, split: str) -> Spool:
    """The rows that are not blank."""
    return load_examples(read_ground_truth(manifest(data, name, split)), track, find_line)[0]


def writers(data: Path, name: str, split: str) -> list[str]:
    """Who wrote each of the `examples`."""
    by_file = writers_by_file(data, name, split)
    return [by_file[Path(one).name] for one in examples(data, name, split).names]


def writers_by_file(data: Path, name: str, split: str) -> dict[str, str]:
    """Who wrote each image, by its file's name."""
    path = manifest(data, name, split)
    return {Path(row.cell(0)).name: row.cell(2) for row in body(read_table(path), 0, path)}


@cache
def word_list(data: Path, name: str) -> Lexicon:
    """One of the folder's lexicons, with the same prior for every entry."""
    return load_lexicon(load_lexicon(data / "lexicons" / name).entries)


def cut_words(recogniser: Lines, lines: Sequence[Example]) -> Iterator[Example]:
    """The plain words of the lines, cut at the spaces that a forced alignment finds."""
    for name, ink, text in lines:
        if not set(text) <= set(recogniser.alphabet):
            continue
        frames = next(observe_all(recogniser, [ink])).inputs
        ((path, misfit),) = force(recogniser, [frames], [text])
        if misfit > _WORST_MISFIT:
            continue
        centres = (path.begins + path.ends) / 2 * ink.pixels.shape[1] / frames.length
        cuts = [0, *centres[[char == " " for char in text]].astype(int), ink.pixels.shape[1]]
        for word, left, right in zip(text.split(" "), cuts, cuts[1:], strict=False):
            if word.isalpha() and len(word) > 1 and right - left > 8:
                found = find_line(np.pad(255 - ink.pixels[:, left:right], 4, constant_values=255))
                if found:
                    yield Example(f"{name}#{left}", found, word)
