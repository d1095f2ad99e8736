"""Words, letters and lexicons: real ones from a data folder, or synthetic ones for a smoke run."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property, partial
from itertools import chain, repeat
from pathlib import Path
from typing import Any, TypeVar, get_args

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from hwrjax import HwrjaxError, load_lexicon
from hwrjax.formats.ground_truth import Sample, Split, read_ground_truth
from hwrjax.formats.images import Picture, Source
from hwrjax.formats.tabular import body, read_table
from hwrjax.formats.word_lists import place_names
from hwrjax.models.model import Recogniser
from hwrjax.training.examples import Example
from hwrjax.training.truth_loader import front_end_of, load_examples

Item = TypeVar("Item")
_HELD_OUT_WRITERS = {"valid": {9, 15, 33}, "test": {6, 13, 18, 23, 28}}
_SYNTHETIC_TEXTS = ("Lindau", "Hanau", "Landau", "Halle", "Daun", "Lehna", "Dahlen", "Hude")
_SYNTHETIC_SIZES = {"train": (26, 30, 34, 38), "valid": (28,), "test": (32,)}


class Corpus:
    """The splits "train", "valid" and "test".

    Attributes:
        is_own: Whether it is a user's ground truth, and not DHSD or a folder of several sets.
        language: That of a user's own.
    """

    def __init__(
        self, folder: Path | None, lexicon: Path | None = None, language: str = "en"
    ) -> None:
        self.folder, self._lexicon, self.language = folder, lexicon, language
        self._examples: dict[tuple, list[Example]] = {}
        if folder and not folder.exists():
            raise HwrjaxError(f"{folder}: does not exist. Give --data a manifest, or use --quick.")
        self.is_own = bool(folder and not (self.extra("dhsd/test.csv") or _is_dhsd(folder)))

    def samples(self, split: str) -> list[Sample]:
        """Images with their texts."""
        if self.folder is None:
            return [
                typeset(text, size) for size in _SYNTHETIC_SIZES[split] for text in _SYNTHETIC_TEXTS
            ]
        if self.is_own:
            return self._own_splits[split]
        if not _is_dhsd(self.folder):
            return read_ground_truth(self.folder / "dhsd" / f"{split}.csv")
        held_out = set().union(*_HELD_OUT_WRITERS.values())
        return [
            sample
            for sample, writer in with_writers(self.folder / "data.csv")
            if (writer not in held_out if split == "train" else writer in _HELD_OUT_WRITERS[split])
        ]

    @cached_property
    def _own_splits(self) -> dict[str, list[Sample]]:
        """Those that it names. Otherwise 70, 10 and 20% of its writers, or else of its rows."""
        assert self.folder is not None
        with warnings.catch_warnings(action="ignore"), suppress(HwrjaxError):
            named = {x: read_ground_truth(self.folder, split=x) for x in get_args(Split)}
            files = [one.source.name for own in named.values() for one in own]
            if len(set(files)) == len(files):
                return named
        samples = read_ground_truth(self.folder)
        groups: list[Any] = [one.source.name for one in samples]
        with suppress(HwrjaxError, ValueError, KeyError):
            writers = [writer for _, writer in with_writers(self.folder)]
            groups = writers if len(set(writers)) >= 3 else groups
        if len(order := subset(sorted(set(groups), key=str), len(groups))) < 3:
            raise HwrjaxError(f"{self.folder}: has too few images to split. Give at least three.")
        test, valid = max(1, len(order) // 5), max(1, len(order) // 10)
        split_of = dict(
            zip(order, chain(["test"] * test, ["valid"] * valid, repeat("train")), strict=False)
        )
        pairs = list(zip(samples, groups, strict=True))
        return {x: [one for one, group in pairs if split_of[group] == x] for x in _SYNTHETIC_SIZES}

    def examples(self, split: str, recogniser: Recogniser | None = None) -> list[Example]:
        """The same as ink, less any blank image. The default suits the papers' recipes."""
        key = split, front_end_of(recogniser)
        if key not in self._examples:
            self._examples[key] = list(load_examples(self.samples(split), front_end=key[1])[0])
        return self._examples[key]

    def extra(self, name: str) -> Path | None:
        """A file that only some data folders have."""
        return self.folder / name if self.folder and (self.folder / name).exists() else None

    @cached_property
    def entries(self) -> list[str]:
        """The lexicon: the chosen file or else place names, and every transcription."""
        path = self._lexicon or self.extra("lexicons/de-80k.txt")
        others = load_lexicon(path).entries if path else place_names()
        if self.folder is None and path is None:
            others = subset(
                [name for name in others if name.isascii() and name.isalpha() and len(name) < 10],
                300,
            )
        texts = [sample.text for split in _SYNTHETIC_SIZES for sample in self.samples(split)]
        return list(dict.fromkeys([*others, *texts]))

    def spellable(self, alphabet: str) -> list[str]:
        """The entries that need no character beyond an alphabet."""
        return list(filter(set(alphabet).issuperset, self.entries))


def _is_dhsd(folder: Path) -> bool:
    with suppress(HwrjaxError, ValueError, KeyError):
        writers = {writer for _, writer in with_writers(folder / "data.csv")}
        return all(writers & own for own in _HELD_OUT_WRITERS.values())
    return False


def with_writers(manifest: Path) -> list[tuple[Sample, Any]]:
    """The samples of a manifest that has a `writer_id` column."""
    rows = read_table(manifest)
    files, writers = (rows[0].cells.index(name) for name in ("file_name", "writer_id"))
    writer_of = {
        str(manifest.parent / row.cell(files)): int(name)
        if (name := row.cell(writers)).isdecimal()
        else name
        for row in body(rows, 0, manifest)
    }
    return [(sample, writer_of[sample.source.name]) for sample in read_ground_truth(manifest)]


def typeset(text: str, size: int = 32) -> Sample:
    """A synthetic word in Pillow's own font, which no bundled model was trained on."""
    font = ImageFont.load_default(size)
    image = Image.new("L", (int(font.getlength(text)) + size, 2 * size), 255)
    ImageDraw.Draw(image).text((size / 2, size / 3), text, 0, font)
    return Sample(Source(f"{text} at {size}", partial(Picture, np.asarray(image))), text)


def subset(items: Sequence[Item], count: int, seed: int = 0) -> list[Item]:
    """A seeded random choice, or everything if there is no more than `count`."""
    return [items[index] for index in np.random.default_rng(seed).permutation(len(items))[:count]]


def smaller_lexicon(truth: int, total: int, size: int, random: np.random.Generator) -> np.ndarray:
    """The rows of the true entry, last so that it loses ties, and of random others."""
    others = random.choice(total - 1, min(size, total) - 1, replace=False, shuffle=False)
    return np.append(others + (others >= truth), truth)
