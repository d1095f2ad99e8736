"""Is running text as right and as fast as flashlight and pyctcdecode, on the same frames?"""

import math
import tempfile
import time
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jax
import numpy as np

import hwrjax
from experiments.harness.lines import Lines, default_model, general_list, lines_of, samples_of
from experiments.harness.study import Row, Study
from experiments.peers.arpa import write_arpa
from hwrjax.formats.language_models import load_language_model
from hwrjax.grammar import ngrams
from hwrjax.grammar.definitions import RunningText
from hwrjax.grammar.ngrams import estimate, tokens
from hwrjax.grammar.word_loop import Weights
from hwrjax.reading.frames import LineFrames
from hwrjax.reading.hypotheses import spelling_of
from hwrjax.reading.spelled_grammars import spell_grammar
from hwrjax.search.beams import BEAM, prefix_beam
from hwrjax.text import canonical
from hwrjax.training.weight_fitting import STEPS, descend, mixed_errors

_PEERS_BEAM, _WIDER = 100, 5


class Ours:
    """The public call, which gives three readings, each with its characters and rated words."""

    start, steps = Weights(), STEPS._replace(share=0)

    def __init__(self, arpa: Path, words: Sequence[str], alphabet: str) -> None:
        model, self._alphabet = load_language_model(arpa), alphabet
        self._text = lru_cache(1)(lambda weights: RunningText(None, model, weights=weights))

    def __call__(self, lines: list[np.ndarray], weights: Sequence[float], beam: int) -> list[str]:
        text = self._text(tuple(weights))
        if beam == BEAM:
            readings = hwrjax.decode(lines, self._alphabet, text, blank="first")
            return [reading.text or "" for reading in readings]
        graph = spell_grammar(text, self._alphabet).graph
        search = jax.jit(partial(prefix_beam, count=3, beam=beam))
        found = (search(LineFrames("", log_probs=line).table(), graph)[0] for line in lines)
        return [spelling_of(jax.device_get(f.best.candidates), 0, self._alphabet) for f in found]


def run(study: Study) -> None:
    """Compare on French wills, or on the user's lines. A peer that is not installed is left out."""
    corpus = study.corpus
    valid = lines_of(samples_of(corpus, "poilus", "valid"), 60)
    test = lines_of(samples_of(corpus, "poilus", "test"))
    texts = [sample.text for sample in samples_of(corpus, "poilus", "train")]
    model = _with_list(list(estimate(map(tokens, texts))), general_list(corpus, "fr"))
    words = [ngram[0] for ngram, *_ in model if len(ngram) == 1 and ngram[0].isalnum()]
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        write_arpa(model, arpa := Path(folder) / "model.arpa")
        for name, kind, beam in _decoders():
            decoder = kind(arpa, words, default_model().alphabet)
            rows.append({"decoder": name} | _measure(study, decoder, beam, valid, test))
    study.table("Under a trigram of the train texts and the general list", rows)
    study.note(
        f"A search error is a line, of the first 60, that a beam {_WIDER} times as wide reads "
        "otherwise. Growth is the time of ten lines joined into one, over that of one line."
    )
    study.plot(("Running text", rows, "ms a line", "word errors %", "decoder"))


def _decoders() -> list[tuple[str, Callable[..., Any], int]]:
    decoders: list[tuple[str, Callable[..., Any], int]] = [("hwrjax", Ours, BEAM)]
    if find_spec("flashlight"):
        from experiments.peers.flashlight_text import FlashlightText

        decoders.append(("flashlight", FlashlightText, _PEERS_BEAM))
        if find_spec("pyctcdecode"):
            from experiments.peers.pyctc import Pyctcdecode

            decoders.append(("pyctcdecode", Pyctcdecode, _PEERS_BEAM))
    return decoders


def _with_list(rows: list[ngrams.Row], lexicon: hwrjax.Lexicon) -> list[ngrams.Row]:
    """Give half of the unigrams' probability to the list, since the peers take only one model."""
    unigrams = {
        ngram: (10**log_prob / 2, rest) for ngram, log_prob, rest in rows if len(ngram) == 1
    }
    for word, prior in zip(lexicon.entries, lexicon.log_priors.tolist(), strict=True):
        if word.isalnum():
            chance, backoff = unigrams.get((word,), (0, 0))
            unigrams[word,] = chance + math.exp(prior) / 2, backoff
    mixed = [(ngram, math.log10(chance), rest) for ngram, (chance, rest) in unigrams.items()]
    return mixed + [row for row in rows if len(row[0]) > 1]


def _measure(study: Study, decoder: Any, beam: int, valid: Lines, test: Lines) -> Row:
    def errors(weights: tuple[float, ...]) -> float:
        if weights[0] <= 0:
            return math.inf
        texts = decoder(valid.log_probs, weights, beam)
        return mixed_errors(list(map(canonical, texts)), valid.truths)

    def timed(lines: list[np.ndarray]) -> tuple[list[str], float]:
        # Compile first.
        by_length = sorted(lines, key=len)
        decoder([by_length[0], by_length[len(lines) // 2], by_length[-1]], weights, beam)
        start = time.process_time()
        texts = decoder(lines, weights, beam)
        return texts, 1000 * (time.process_time() - start) / len(lines)

    weights = decoder.start if study.quick else descend(errors, decoder.start, decoder.steps)
    texts, milliseconds = timed(test.log_probs)
    row = {"beam": beam, "weights": " ".join(map(str, weights)), **test.errors(texts)}
    row["ms a line"] = milliseconds
    if not study.quick:
        lines = test.log_probs[:60]
        wide = map(canonical, decoder(lines, weights, _WIDER * beam))
        row["search errors %"] = 100 * np.mean(
            [w != canonical(t) for w, t in zip(wide, texts, strict=False)]
        )
        joined = [np.concatenate(lines[start : start + 10]) for start in range(0, len(lines), 10)]
        row["growth"] = timed(joined)[1] / timed(lines)[1]
    return row
