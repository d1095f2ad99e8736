"""What does a causal language model gain over the word list, and does it invent?

Run `python -m experiments.sentences DATA [TABLE]...` on one core.
"""

import argparse
import re
import time
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path

import numpy as np
from rapidfuzz.distance import Levenshtein

import hwrjax
from experiments.harness.corpus import subset, typeset
from experiments.harness.study import Report, Row
from experiments.harness.timing import peak_gigabytes
from experiments.harness.words import cut_lines
from hwrjax import Reading, RunningText
from hwrjax.formats.causal_models import DEFAULTS
from hwrjax.formats.ground_truth import Sample, read_ground_truth
from hwrjax.reading.metrics import calibration_error, character_error_rate, right_words
from hwrjax.text import canonical
from hwrjax.training.truth_loader import line_front_end, load_examples

ENGLISH, OTHERS = (
    ("gnhk_lines", "stanford", "hooker"),
    {"copiste": "fr", "poilus": "fr", "lectaurep": "fr", "bundesrat": "de"},
)
MARKED = 0.7
"""The review page marks a word below this confidence."""
_ODD_WORDS = {
    "we did not {} the letter": "recieve receeve recive",
    "it is {} too late": "definately definitly probly allready",
    "they live in {} houses": "seperate diferent beautifull",
    "I had not {} it": "realised beleived noticd herd",
    "we shall come {} morning": "tommorow tomorow wensday",
    "give it to {} at once": "Jahn Smeth Wiliams Marrie Tolvane Brendik Harisson",
    "he went to {} by train": "Londen Bostin Chicargo Yorke Velmora",
}


class Sentences:
    """Each public method is a table."""

    def __init__(self, data: Path, split: str, most: int, name: str) -> None:
        self._data, self._split, self._most = data, split, most
        self._model, self._causal = hwrjax.load_model(), hwrjax.load_language_model(name)
        self.grammars = cache(self._grammars)

    def english(self) -> list[Row]:
        """English lines, each read alone"""
        return [row for name in ENGLISH for row in self._measured(name, "en")]

    def others(self) -> list[Row]:
        """French and German lines"""
        return [row for one in OTHERS.items() for row in self._measured(*one)]

    def letters(self) -> list[Row]:
        """Pages of American letters: the mean of their errors in letters and digits"""
        pages, rows = sorted(self._data.glob("american_letters/valid/*.jpg"))[: self._most], []
        truths = ["".join(_words(page.with_suffix(".txt").read_text("utf-8"))) for page in pages]
        for name, grammar in self.grammars("en").items():
            # An iterator keeps the work in this process.
            read = hwrjax.read_pages(iter(pages), self._model, grammar)
            texts = ["".join(_words(page.text)) for page in read]
            errors = [
                Levenshtein.distance(a, b) / len(b) for a, b in zip(texts, truths, strict=True)
            ]
            rows.append(
                {"grammar": name, "errors %": 100 * np.mean(errors), "peak GB": peak_gigabytes()}
            )
        return rows

    def odd_words(self) -> list[Row]:
        """Synthetic misspellings and made-up names that are read rightly with no grammar"""
        lines = [(frame.format(x), x) for frame, words in _ODD_WORDS.items() for x in words.split()]
        rows: list[Row] = []
        kinds = {
            "typeset": [(typeset(text).source.load().pixels, word) for text, word in lines],
            "real, with a letter cut out or two swapped": list(self._misspelled()),
        }
        for kind, made_lines in kinds.items():
            free = hwrjax.read([pixels for pixels, _ in made_lines], self._model)
            right = [
                one
                for one, own in zip(made_lines, free, strict=True)
                if one[1].lower() in _words(own.text)
            ]
            for name, grammar in self.grammars("en").items():
                readings = hwrjax.read([pixels for pixels, _ in right], self._model, grammar)
                kept = [
                    word.lower() in _words(x.text)
                    for (_, word), x in zip(right, readings, strict=True)
                ]
                rows.append(
                    {
                        "ink": kind,
                        "grammar": name,
                        "words": len(right),
                        "stay %": 100 * np.mean(kept),
                    }
                )
        return rows

    def _misspelled(self) -> Iterator[tuple[np.ndarray, str]]:
        """Clear modern lines, each with the strokes of one long word altered."""
        samples, random = (
            self._samples("csafe", "valid") + self._samples("gnhk_lines", self._split),
            np.random.default_rng(0),
        )
        examples = list(load_examples(samples, front_end=line_front_end(2))[0])
        texts, recogniser = [one.text for one in examples], self._model.recogniser
        for line in cut_lines(recogniser, [one.ink for one in examples], texts, texts):  # type: ignore[arg-type]
            for match in list(re.finditer(r"\b[a-z]{6,}\b", line.text))[:2]:
                at = random.integers(match.start() + 1, match.end() - 2)
                order = [*range(at), *([at + 1, at] if random.random() < 0.5 else [at + 1])]
                order += range(at + 2, len(line.text))
                columns = np.concatenate([np.arange(*line.cuts[x : x + 2]) for x in order])
                word = "".join(line.text[x] for x in order if match.start() <= x < match.end())
                if word != match[0]:
                    yield (
                        np.pad(
                            255 - line.canvas.take(columns, 1, mode="clip"), 6, constant_values=255
                        ),
                        word,
                    )

    def _grammars(self, language: str) -> dict[str, RunningText]:
        words = hwrjax.common_words(language)
        return {"word list": RunningText(words), "causal model": RunningText(words, self._causal)}

    def _samples(self, name: str, split: str) -> list[Sample]:
        return subset(read_ground_truth(self._data / f"hands/{name}/{split}.csv"), self._most)

    def _measured(self, name: str, language: str) -> list[Row]:
        samples, rows = self._samples(name, self._split), []
        files, truths = [x.source.name for x in samples], [canonical(x.text) for x in samples]
        for title, grammar in self.grammars(language).items():
            hwrjax.read(files[:8], self._model, grammar)
            start = time.process_time()
            readings = hwrjax.read(files, self._model, grammar)
            seconds = (time.process_time() - start) / len(files)
            rows.append(
                {"set": name, "grammar": title} | _figures(readings, truths) | {"s a line": seconds}
            )
        return rows


def _figures(readings: Sequence[Reading], truths: Sequence[str]) -> Row:
    pairs = [
        (canonical(one.text or ""), truth) for one, truth in zip(readings, truths, strict=True)
    ]
    edits = sum(Levenshtein.distance(*map(_words, pair)) for pair in pairs)
    right = np.array([one for pair in pairs for one in right_words(*pair)])
    sure = np.array(
        [word.confidence for x in readings for best in x.hypotheses[:1] for word in best.words]
    )

    def missed(pattern: str) -> float:
        wanted = [(word, text) for text, truth in pairs for word in re.findall(pattern, truth)]
        return 100 * float(
            np.mean([word.lower() not in _words(text) for word, text in wanted] or 0)
        )

    return {
        "word errors without case and marks %": 100 * edits / sum(len(_words(x)) for x in truths),
        "character errors %": 100 * character_error_rate([text for text, _ in pairs], truths),
        "numbers missed %": missed(r"\b\d+\b"),
        "names missed %": missed(r"(?<=[^.!?] )[A-Z][a-z]+\b"),
        "calibration error of words %": 100 * calibration_error(sure, right),
    } | _marks(sure < MARKED, right)


def _marks(marked: np.ndarray, right: np.ndarray) -> Row:
    return {
        "wrong words marked %": 100 * marked[~right].mean(),
        "right words marked %": 100 * marked[right].mean(),
    }


def _words(text: str | None) -> list[str]:
    return re.findall(r"[^\W_]+", (text or "").lower())


def main() -> None:
    """Write the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("tables", nargs="*", default=["english", "letters", "odd_words", "others"])
    parser.add_argument("--split", default="test")
    parser.add_argument("--most", type=int, default=1000, help="lines of a set, or pages")
    parser.add_argument("--language-model", default=DEFAULTS["en"])
    parser.add_argument("--out", type=Path, default=Path("results"))
    options = parser.parse_args()
    study = Sentences(options.data, options.split, options.most, options.language_model)
    report = Report(
        "sentences", options.out, "Real handwriting, unless a title says otherwise.", False
    )
    for table in (getattr(study, name) for name in options.tables):
        report.table(table.__doc__, table())


if __name__ == "__main__":
    main()
