"""How well does a model read real handwriting, beside PP-OCRv6?

Run `python -m experiments.accuracy --data FOLDER`.
"""

import argparse
import re
import warnings
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path

import numpy as np
from PIL import Image

import hwrjax
from experiments.harness.corpus import Corpus
from experiments.harness.hands import examples, manifest, word_list
from experiments.harness.study import Rate, Row, Study
from experiments.harness.words import cut_lines
from experiments.peers.ppocr import PpOcr
from experiments.synthetic.paper import PAPERS, cropped
from hwrjax import HwrjaxWarning, Model, Pattern
from hwrjax.first_level.substitutions import small_letters
from hwrjax.formats.ground_truth import read_ground_truth
from hwrjax.models.line_model import LineModel
from hwrjax.reading.metrics import character_error_rate, right_words, summarise
from hwrjax.results import words_of
from hwrjax.storage.cache import use_compilation_cache
from hwrjax.text import canonical
from hwrjax.training.nbest_lists import lexicon_with

_LISTS = (
    ("dhsd", "", "de-80k.txt"),
    ("gnhk_words", "-lower", "en-80k.txt"),
    ("polish", "", "pl-80k.txt"),
)
_LINES = (
    "gnhk_lines",
    "copiste",
    "stanford",
    "poilus",
    "lectaurep",
    "bentham",
    "bundesrat",
    "hooker",
    "polish",
)
_ENGLISH_LINES = ("gnhk_lines", "stanford", "bentham")
_DOUBTFUL = 0.7
_MAX_ERROR = 0.01
_TABLES = (
    "lists",
    "rescoring",
    "absent",
    "lines",
    "letters",
    "short_words",
    "patterns",
    "doubts",
    "paper",
)


class Measures:
    """Each method gives one table."""

    def __init__(self, data: Path, model: Model, split: str, peer: bool, every: int) -> None:
        self._data, self._model, self._split, self._every = data, model, split, every
        self._peer = PpOcr() if peer else None

    def lists(self) -> list[Row]:
        """Words against 80,000 entries. PP-OCRv6 gets our exact search, and capitals for free."""
        rows = []
        for name, suffix, lexicon in _LISTS:
            images, truths = _load(manifest(self._data, name, self._split + suffix))
            words = word_list(self._data, lexicon)
            ours = summarise(
                hwrjax.read(images, self._model, words, top=5, max_error=_MAX_ERROR), truths
            )
            keys = (
                "top1",
                "top1_first_pass",
                "top5",
                "accepted",
                "accepted_error",
                "calibration_error",
            )
            row: Row = {"set": name} | {key: f"{ours[key]:.2%}" for key in keys}
            if self._peer:
                matrices = [self._peer(image) for image in images]
                if suffix:
                    matrices = [_in_small_letters(one, self._peer.alphabet) for one in matrices]
                theirs = hwrjax.decode(matrices, self._peer.alphabet, words, top=1, blank="first")
                row["PP-OCRv6 top1"] = f"{summarise(theirs, truths)['top1']:.2%}"
            rows.append(row)
        return rows

    def absent(self) -> list[Row]:
        """The same words when the list lacks them, at --max-error 0.01."""
        rows = []
        for name, suffix, lexicon in _LISTS:
            images, truths = _load(manifest(self._data, name, self._split + suffix))
            gone = set(truths)
            lacking = hwrjax.load_lexicon(
                e for e in word_list(self._data, lexicon).entries if e not in gone
            )
            readings = hwrjax.read(
                images[:: self._every], self._model, lacking, top=5, max_error=_MAX_ERROR
            )
            rows.append({"set": name, "rejected": Rate([one.rejected for one in readings])})
        return rows

    def lines(self) -> list[Row]:
        """Character errors with no lexicon, and in the cells that are strings of digits."""
        rows = []
        for name in _LINES:
            images, truths = _load(manifest(self._data, name, self._split))
            texts = self._transcribed(images)
            numbers = [row for row, truth in enumerate(truths) if re.fullmatch(r"\d+", truth)]
            for label, chosen in ((name, range(len(truths))), (f"{name}, digits", numbers)):
                if len(chosen) > 50:
                    errors = {key: _errors(own, truths, chosen) for key, own in texts.items()}
                    rows.append({"set": label, "rows": len(chosen)} | errors)
        return rows

    def letters(self) -> list[Row]:
        """Whole pages of american_letters/valid as running text, by InkBench's measure."""
        pages = sorted((self._data / "american_letters/valid").glob("*.jpg"))
        english = hwrjax.RunningText(hwrjax.common_words("en"))
        errors = [
            character_error_rate(
                [_bare(read.text)], [_bare(page.with_suffix(".txt").read_text("utf-8"))]
            )
            for page, read in zip(
                pages, hwrjax.read_pages(pages, self._model, english), strict=True
            )
        ]
        each = ", ".join(f"{100 * one:.0f}" for one in errors)
        return [{"pages": len(pages), "mean errors": f"{np.mean(errors):.1%}", "each": each}]

    def short_words(self) -> list[Row]:
        """Character errors on words of up to three letters, cut from lines with their margins."""
        rows = []
        for name in _ENGLISH_LINES:
            images, truths = self._cut_words(name, _is_short)
            texts = self._transcribed(images)
            errors = {key: _errors(own, truths, range(len(truths))) for key, own in texts.items()}
            rows.append({"set": name, "words": len(truths)} | errors)
        return rows

    def rescoring(self) -> list[Row]:
        """Top-1 on words cut from sets that no training has seen, among 80,000 with no counts."""
        rows: list[Row] = []
        for name, counts in (("copiste", "fr-counts.tsv"), ("hooker", "en-counts.tsv")):
            images, truths = self._cut_words(name, str.isalpha)
            truths = [truth.lower() for truth in truths]
            words = lexicon_with(truths, word_list(self._data, counts).entries)
            ours = summarise(hwrjax.read(images, self._model, words, top=5), truths)
            figures = {key: f"{ours[key]:.1%}" for key in ("top1", "top1_first_pass")}
            rows.append({"set": name, "words": len(truths)} | figures)
        return rows

    def patterns(self) -> list[Row]:
        """Numbers under a pattern, at --max-error 0.01."""
        rows: list[Row] = []
        for name, regex in (("lectaurep", r"\d{1,6}"), ("parish_numbers", r"\d{1,4}")):
            cells = zip(*_load(manifest(self._data, name, self._split)), strict=True)
            images, truths = zip(*(cell for cell in cells if cell[1].isdigit()), strict=True)
            readings = hwrjax.read(images, self._model, Pattern(regex), max_error=_MAX_ERROR)
            ours, keys = summarise(readings, truths), ("top1", "accepted", "accepted_error")
            rows.append({"set": name, "cells": len(truths)} | {x: f"{ours[x]:.1%}" for x in keys})
        return rows

    def doubts(self) -> list[Row]:
        """The words that the review page marks as doubtful, with no lexicon."""
        rows: list[Row] = []
        for name in ("gnhk_lines", "copiste"):
            images, truths = _load(manifest(self._data, name, self._split))
            readings = hwrjax.read(images[:: self._every], self._model, top=1)
            marked: dict[bool, list[bool]] = {True: [], False: []}
            for reading, truth in zip(readings, truths[:: self._every], strict=True):
                words = words_of(reading.hypotheses[0]) if reading.hypotheses else ()
                for word, right in zip(words, right_words(reading.text or "", truth), strict=True):
                    marked[right].append(word.confidence < _DOUBTFUL)
            rows.append({"set": name, "wrong": Rate(marked[False]), "right": Rate(marked[True])})
        return rows

    def paper(self) -> list[Row]:
        """Top-1 on DHSD's validation words, with synthetic paper laid over them."""
        images, truths = _load(manifest(self._data, "dhsd", "valid"))
        images, truths = images[:: self._every], truths[:: self._every]
        words, rows = [cropped(Image.fromarray(image)) for image in images], []
        for kind, lay in PAPERS.items():
            random = np.random.default_rng(0)
            laid = (lay(word, random) for word in words)
            readings = hwrjax.read(laid, self._model, word_list(self._data, "de-80k.txt"), top=5)
            hits = [one.text == truth for one, truth in zip(readings, truths, strict=True)]
            rows.append({"paper": kind, "words": len(hits), "top-1": Rate(hits)})
        return rows

    def _cut_words(
        self, name: str, is_wanted: Callable[[str], bool]
    ) -> tuple[list[np.ndarray], list[str]]:
        """Words of 120 lines, with their real margins. Their boundaries are model-labelled."""
        reader = hwrjax.load_model("neural").recogniser
        assert isinstance(reader, LineModel)
        lines = examples(self._data, name, self._split, reader.front_end, 120)
        cut = cut_lines(reader, [one.ink for one in lines], lines.texts, lines.names)
        words = [(one, a, b) for one in cut for a, b in one.words() if is_wanted(one.text[a:b])]
        return [one.paper(a, b) for one, a, b in words], [one.text[a:b] for one, a, b in words]

    def _transcribed(self, images: list[np.ndarray]) -> dict[str, list[str]]:
        readings = hwrjax.read(images, self._model, top=1)
        texts = {"hwrjax": [canonical(one.text or "") for one in readings]}
        if self._peer:
            texts["PP-OCRv6"] = [canonical(self._peer.text(image)) for image in images]
        return texts


def main() -> None:
    """Print the tables, and keep them in results/accuracy.md."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=_TABLES)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--model", default="neural")
    parser.add_argument("--split", choices=("valid", "test"), default="test")
    parser.add_argument("--no-peer", action="store_true")
    parser.add_argument("--every", type=int, default=1, help="thin out `absent`, `doubts`, `paper`")
    parser.add_argument("--out", type=Path, default=Path("results"))
    options = parser.parse_args()
    use_compilation_cache()
    warnings.simplefilter("ignore", HwrjaxWarning)
    model, study = (
        hwrjax.load_model(options.model),
        Study("accuracy", Corpus(options.data), options.out),
    )
    measures = Measures(options.data, model, options.split, not options.no_peer, options.every)
    for name in options.tables:
        table: Callable[[], list[Row]] = getattr(measures, name)
        study.table(str(table.__doc__), table())


@cache
def _load(path: Path) -> tuple[list[np.ndarray], list[str]]:
    samples = read_ground_truth(path)
    return [one.source.load().pixels for one in samples], [canonical(one.text) for one in samples]


def _bare(text: str) -> str:
    return "".join(filter(str.isalnum, text.lower()))


def _is_short(word: str) -> bool:
    return word.isalpha() and len(word) <= 3


def _errors(texts: list[str], truths: list[str], rows: Sequence[int]) -> str:
    return f"{character_error_rate([texts[r] for r in rows], [truths[r] for r in rows]):.1%}"


def _in_small_letters(log_probs: np.ndarray, alphabet: str) -> np.ndarray:
    merged = np.exp(log_probs) @ np.eye(len(alphabet) + 1)[np.r_[0, small_letters(alphabet) + 1]]
    return np.log(merged + 1e-30)


if __name__ == "__main__":
    main()
