"""What do running text, patterns and `find` gain over free reading, on real lines?"""

import re
import time
from collections.abc import Iterable
from functools import cache

import jax
import numpy as np

from experiments.harness.corpus import Corpus, subset
from experiments.harness.lines import Lines, default_model, general_list, lines_of, samples_of
from experiments.harness.study import Row, Study
from hwrjax.formats.language_models import load_language_model
from hwrjax.grammar.definitions import Pattern, RunningText
from hwrjax.grammar.ngrams import tokens
from hwrjax.models.model_files import calibrator_of
from hwrjax.reading.finding import Finder
from hwrjax.reading.hypotheses import spelling_of
from hwrjax.reading.metrics import calibration_error, right_words, summarise
from hwrjax.reading.reader import Reader
from hwrjax.reading.spelled_grammars import SpelledText, is_proved, spell_grammar
from hwrjax.recognize import graph_of
from hwrjax.rescoring.calibrator import Subject
from hwrjax.runtime.programs import run_cached
from hwrjax.search.candidates import Found
from hwrjax.search.second_level import second_level

TESTS = (
    ("gnhk_lines", "en", False),
    ("copiste", "fr", False),
    ("poilus", "fr", False),
    ("poilus", "fr", True),
)
"""A set, its language, and whether its train texts give a language model."""
OWN = (("your own", "", False), ("your own", "", True))
NUMBER = r"\d+([.,]\d+)?"
_TOP, _PROVED_LINES = 3, 60


def run(study: Study) -> None:
    """Measure on the test splits. Only the word confidence is fitted, on validation lines."""
    corpus, rows = study.corpus, []
    split = cache(lambda name: lines_of(samples_of(corpus, name, "test")))
    free = cache(lambda name: read_freely(split(name)))
    for name, language, modelled in OWN if corpus.is_own else study.scale(TESTS, TESTS[3:]):
        lines, text = split(name), running_text(corpus, name, language, modelled)
        if not modelled:
            rows.append({"set": name, "grammar": "none"} | _summary(lines, free(name)))
        found = search(lines, text)
        features, right = rated_words(lines, text, found)
        rows.append(
            {"set": name, "grammar": "list and trigram" if modelled else "list"}
            | _summary(lines, found)
            | (_with_proof(lines, text, found) if not study.quick else {})
            | {
                "word calibration error %": 100
                * calibration_error(
                    calibrator_of(default_model())[Subject.WORD_IN_TEXT](np.array(features)), right
                )
            }
        )
    study.table("Running text", rows)
    study.plot(("Running text", rows, "set", "word errors %", "grammar"))
    study.table(
        "Finding words of five letters or more", [finding(split("copiste"), best(free("copiste")))]
    )
    if not study.quick and not corpus.is_own:
        study.table(f"Cells that are numbers, under {NUMBER}", numbers(corpus))


@cache
def running_text(corpus: Corpus, name: str, language: str, modelled: bool) -> RunningText:
    """With the default weights."""
    texts = [sample.text for sample in samples_of(corpus, name, "train")] if modelled else []
    return RunningText(
        general_list(corpus, language), load_language_model(texts) if texts else None
    )


def read_freely(lines: Lines) -> list[Found]:
    """As `recognize` does with no grammar."""
    graph = jax.device_put(graph_of(default_model(), None))
    return [
        jax.device_get(run_cached(second_level, one.table(), graph, count=_TOP))
        for one in lines.frames
    ]


def search(lines: Lines, grammar: RunningText) -> list[Found]:
    """As `recognize` does with running text."""
    graph = spell_grammar(grammar, default_model().alphabet).graph
    return [
        jax.device_get(run_cached(second_level, one.table(), graph, count=_TOP))
        for one in lines.frames
    ]


def best(results: Iterable[Found]) -> list[str]:
    """The best text of each."""
    return [spelling_of(one.best.candidates, 0, default_model().alphabet) for one in results]


def _with_proof(lines: Lines, text: RunningText, beam: list[Found]) -> Row:
    """On a seeded choice of the lines. The first call of each shape compiles, and is not timed."""
    rows = subset(list(range(len(beam))), _PROVED_LINES)
    some = Lines([lines.frames[row] for row in rows], [lines.truths[row] for row in rows])
    proving = RunningText(text.lexicon, text.language_model, prove=True)
    shapes = {one.table().blank.shape: one for one in some.frames}
    search(Lines(list(shapes.values()), []), proving)
    start, found = time.perf_counter(), search(some, proving)
    seconds = (time.perf_counter() - start) / len(rows)
    mended = np.not_equal(best(found), best(beam[row] for row in rows))
    shares = {f"--prove, {key}": x for key, x in _summary(some, found).items() if "proved" in key}
    return shares | {"--prove, s a line": seconds, "beam's search errors %": 100 * mended.mean()}


def _summary(lines: Lines, results: list[Found]) -> Row:
    return lines.errors(best(results)) | {
        f"best {top} proved %": 100 * np.mean([is_proved(b.scores, t, top) for b, t in results])
        for top in (1, _TOP)
    }


def rated_words(
    lines: Lines, text: RunningText, results: list[Found]
) -> tuple[list[list[float]], np.ndarray]:
    """The features of each word that was read, and whether it is right."""
    spelled, features, right = spell_grammar(text, default_model().alphabet), [], []
    assert isinstance(spelled, SpelledText)
    for read, found, truth in zip(best(results), results, lines.truths, strict=True):
        assert found.trace is not None
        features += spelled.features(read, found.trace, 0)
        right += right_words(read, truth)
    return features, np.array(right)


def numbers(corpus: Corpus) -> list[Row]:
    """Free reading and a pattern, on the cells of a register whose text is a number."""
    samples = [s for s in samples_of(corpus, "lectaurep", "test") if re.fullmatch(NUMBER, s.text)]
    truths, rows = [sample.text for sample in samples], []
    for name, grammar in (("none", None), ("pattern", Pattern(NUMBER))):
        stream = Reader(default_model(), grammar).stream(sample.source for sample in samples)
        readings = [reading for reading, _ in stream]
        summary = summarise(readings, truths)
        rows.append(
            {
                "grammar": name,
                "cells": len(samples),
                "wrong cells %": 100 * (1 - summary["top1"]),
                "character errors %": 100 * summary["character_error_rate"],
                "calibration error %": 100 * summary["calibration_error"],
                f"best {_TOP} proved %": 100 * np.mean([reading.proved for reading in readings]),
            }
        )
    return rows


def finding(lines: Lines, transcriptions: list[str]) -> Row:
    """Mean average precision. A line is relevant if its text holds the word, in any letter case."""
    held, read = ([set(tokens(text)) for text in texts] for texts in (lines.truths, transcriptions))
    queries = sorted({word for own in held for word in own if len(word) >= 5 and word.isalpha()})
    finder = Finder(queries, default_model(), top=100)
    for number, frames in enumerate(lines.frames):
        finder.add(frames._replace(name=str(number)))
    ranked: dict[str, list[int]] = {query: [] for query in queries}
    for hit in finder.hits():
        ranked[hit.query].append(int(hit.input))
    searched = {query: [n for n, own in enumerate(read) if query in own] for query in queries}

    def precision(rankings: dict[str, list[int]]) -> float:
        averages = []
        for query, order in rankings.items():
            places = np.flatnonzero([query in held[line] for line in order]) + 1
            total = (np.arange(1, len(places) + 1) / places).sum()
            averages.append(total / sum(query in own for own in held))
        return 100 * float(np.mean(averages))

    return {
        "queries": len(queries),
        "lines": len(held),
        "find %": precision(ranked),
        "text search %": precision(searched),
    }
