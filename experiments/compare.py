"""How do any decoders compare with the exact search, on any words and any list?

All of them get the same scores and the same entries, spelled exactly as they stand.
"""

import pkgutil
import runpy
from collections.abc import Callable, Sequence
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple

import jax
import numpy as np
from rapidfuzz import process
from rapidfuzz.distance import Levenshtein
from scipy.stats import binomtest

import hwrjax
from experiments.harness.corpus import Corpus
from experiments.harness.study import Rate, Report, Row
from experiments.harness.timing import in_turns
from hwrjax import HwrjaxError, research
from hwrjax.formats.ctc_alphabets import read_alphabet
from hwrjax.formats.ctc_output import interpret, read_posteriors
from hwrjax.formats.ground_truth import Sample, read_ground_truth
from hwrjax.formats.text_files import read_text
from hwrjax.models.hybrid import Hybrid
from hwrjax.ops.compiler import for_outermost, jit_outermost
from hwrjax.ops.shapes import batches_by_shape, bucket
from hwrjax.reading.frames import frames_of
from hwrjax.reading.hypotheses import best_path_text
from hwrjax.reading.views import prepare
from hwrjax.text import tidy

Decoder = Callable[[list[str], str], Callable[[np.ndarray], str]]
"""From the words and the alphabet, to a function from [frames, 1 + symbols] to the best word."""
EXACT = "exact, certified"
_POSTERIORS = (".npz", ".npy", ".ark")
_BATCH, _BEAMS, _ROUNDING = 32, (10, 100, 500), 1e-3


class Contest(NamedTuple):
    """Each decoder's run over all words, the score of any answers, and the truth if it is known."""

    runs: dict[str, Callable[[], list[str]]]
    score: Callable[[list[str]], np.ndarray]
    texts: list[str] | None


def run(arguments: Any) -> None:
    """`experiments.__main__` describes the arguments."""
    own = {name: _imported(name) for name in arguments.decoder}
    if not arguments.quick and not (arguments.words and arguments.lexicon):
        raise HwrjaxError("give a manifest or posteriors, and --lexicon FILE. Or try --quick.")
    corpus = Corpus(None)
    entries = hwrjax.load_lexicon(arguments.lexicon or corpus.entries).entries
    data = (
        f"The words of {arguments.words}."
        if arguments.words
        else "Synthetic words, for a smoke run."
    )
    report = Report("compare", arguments.out, data, arguments.quick)
    if arguments.words and arguments.words.suffix.lower() in _POSTERIORS:
        contest = on_frames(report, *_stored(arguments), entries, own)
    else:
        samples = (
            read_ground_truth(arguments.words, split="test")
            if arguments.words
            else corpus.samples("test")
        )
        model = hwrjax.load_model(arguments.model or report.scale("neural", "fast"))
        if isinstance(model.recogniser, Hybrid):
            contest = on_spans(report, model, samples, entries, own)
        else:
            contest = on_frames(report, *_computed(report, model, samples), entries, own)
    rows = judged(contest, report.scale(2, 1))
    report.table("Decoders", rows)
    report.note(
        "A search error is an answer that scores below the best entry, or is no entry. The paired "
        "test is McNemar's, exact and two-sided, on the words that only one of the two gets right."
    )
    report.plot(
        (
            "Accuracy against time",
            rows,
            "ms a word",
            "top-1" if contest.texts else "search errors",
            "decoder",
        ),
        log="x",
    )


def judged(contest: Contest, rounds: int) -> list[Row]:
    """A row for each decoder, beside the exact search."""
    results, rows = in_turns(contest.runs, rounds), []
    exact = results[EXACT].result
    best = contest.score(exact)
    for name, (answers, seconds, _) in results.items():
        row: Row = {"decoder": name, "ms a word": 1000 * seconds / len(answers)}
        row["search errors"] = int((contest.score(answers) < best - _ROUNDING).sum())
        if contest.texts:
            hits, ours = (np.equal(one, contest.texts) for one in (answers, exact))
            wins, losses = int((hits & ~ours).sum()), int((ours & ~hits).sum())
            row |= {"top-1": Rate(hits), "only it right": wins, "only exact right": losses}
            row["p"] = binomtest(wins, wins + losses).pvalue if wins + losses else 1.0
        rows.append(row)
    return rows


def on_frames(
    report: Report,
    matrices: list[np.ndarray],
    alphabet: str,
    texts: list[str] | None,
    entries: Sequence[str],
    own: dict[str, Decoder],
) -> Contest:
    """CTC tables suit the peers and the user's decoders."""
    words = _spellable(report, entries, alphabet, texts)
    tree, known = research.lexical_tree(words, alphabet), set(words)
    tables = [_table(matrix, bucket(len(matrix), smallest=32)) for matrix in matrices]

    def exact(method: str, batch: int) -> Callable[[], list[str]]:
        batches = batches_by_shape(tables, min(batch, len(tables)))
        return partial(_search, method, tree, batches, words)

    def score(answers: list[str]) -> np.ndarray:
        symbols, lengths = research.encode(
            [x if x in known else words[0] for x in answers], alphabet
        )
        scores = np.array(list(map(research.log_likelihood, tables, symbols, lengths)))
        return np.where([one in known for one in answers], scores, -np.inf)

    runs = {EXACT: exact("certified", _BATCH)}
    if not report.quick:
        runs["exact, a word at a time"] = exact("certified", 1)
        runs["exact, exhaustive"] = exact("exhaustive", _BATCH)
    decoders: dict[str, Decoder] = {"best path, nearest entry": nearest_entry}
    if find_spec("flashlight"):
        decoders |= _flashlights(words, alphabet)
    else:
        report.note("flashlight-text is not installed, so it is left out.")
    for name, decoder in (decoders | own).items():
        runs[name] = partial(_each, name, decoder(list(words), alphabet), matrices)
    return Contest(runs, score, texts)


def on_spans(
    report: Report,
    model: Any,
    samples: list[Sample],
    entries: Sequence[str],
    own: dict[str, Decoder],
) -> Contest:
    """The hybrid model's HMMs suit the papers' decoders."""
    from experiments.harness.decoding import Decoders

    if own:
        raise HwrjaxError("--decoder takes CTC frames, and this model has none. Leave out --model.")
    prepared = zip(prepare(model.recogniser, (one.source for one in samples)), samples, strict=True)
    kept = [
        (one.observation.inputs[:2], tidy(sample.text))
        for one, sample in prepared
        if one.observation
    ]
    observed, texts = _kept(report, kept, len(samples))
    words = _spellable(report, entries, model.alphabet, texts)
    decoders, rows = (
        Decoders(model.recogniser.hmms, words),
        {word: n for n, word in enumerate(words)},
    )

    def run(best_row: Callable[[Any], int]) -> list[str]:
        return [words[row] if (row := best_row(one)) >= 0 else "" for one in observed]

    def score(answers: list[str]) -> np.ndarray:
        scores = map(np.asarray, map(decoders.tree_two_level, observed))
        return np.array(
            [own[rows[x]] if x else -np.inf for own, x in zip(scores, answers, strict=True)]
        )

    runs = {
        EXACT if name == "certified" else name: partial(run, one)
        for name, one in decoders.best_row().items()
    }
    return Contest(runs, score, texts)  # type: ignore[arg-type]


def nearest_entry(words: list[str], alphabet: str) -> Callable[[np.ndarray], str]:
    """The usual way with no search: the best path, and the entry that needs the fewest edits."""

    def decode(log_probs: np.ndarray) -> str:
        text = best_path_text(log_probs, alphabet)
        return process.extractOne(text, words, scorer=Levenshtein.distance)[0]

    return decode


def _flashlights(words: list[str], alphabet: str) -> dict[str, Decoder]:
    from experiments.peers.flashlight import Flashlight

    peer = Flashlight(words, alphabet)

    def with_beam(beam: int, *_: Any) -> Callable[[np.ndarray], str]:
        return lambda matrix: words[row] if (row := peer(peer.prepare(matrix), beam)) >= 0 else ""

    return {f"flashlight, beam {beam}": partial(with_beam, beam) for beam in _BEAMS}


def _each(name: str, decode: Callable[[np.ndarray], str], matrices: list[np.ndarray]) -> list[str]:
    # Copies, so that no decoder can spoil another's scores.
    answers = [decode(matrix.copy()) for matrix in matrices]
    if wrong := [one for one in answers if not isinstance(one, str | None)]:
        raise HwrjaxError(f"{name}: gave {wrong[0]!r:.40}. Return the best word, as a string.")
    return [one or "" for one in answers]


def _table(matrix: np.ndarray, frames: int) -> research.CtcTable:
    padded = np.pad(matrix, ((0, frames - len(matrix)), (0, 0)))
    return research.CtcTable(padded[:, 1:], padded[:, 0], np.int32(len(matrix)))


@partial(jit_outermost, static_argnums=0)
def _best_rows(method: Any, tree: Any, tables: research.CtcTable) -> jax.Array:
    with for_outermost(jax.default_backend()):
        return jax.vmap(partial(research.search, method=method), (0, None))(tables, tree).rows[:, 0]


def _search(method: str, tree: Any, batches: list, words: list[str]) -> list[str]:
    found: dict[int, int] = {}
    for places, tables in batches:
        found |= zip(places.tolist(), _best_rows(method, tree, tables).tolist(), strict=True)
    return [words[row] if row >= 0 else "" for place, row in sorted(found.items()) if place >= 0]


def _imported(name: str) -> Decoder:
    module, _, function = name.rpartition(":")
    try:
        if module.endswith(".py"):
            return runpy.run_path(module)[function]
        if callable(found := pkgutil.resolve_name(name)):
            return found
        cause = "it is no function"
    except (ImportError, OSError, AttributeError, KeyError, ValueError) as error:
        cause = f"{type(error).__name__}: {error}"
    raise HwrjaxError(
        f"{name}: cannot be loaded ({cause}). Give MODULE:FUNCTION or FILE.py:FUNCTION."
    )


def _stored(arguments: Any) -> tuple[list[np.ndarray], str, list[str] | None]:
    """With the blank first, whichever way they were saved."""
    path, saved = arguments.words, read_posteriors(arguments.words)
    saved = saved._replace(
        alphabet=read_alphabet(arguments.alphabet, None) if arguments.alphabet else saved.alphabet
    )
    try:
        words, ((blank, speller), *_), _ = interpret(saved, arguments.blank, None)
        if errors := [one for one in words if isinstance(one, HwrjaxError)]:
            raise errors[0]
    except HwrjaxError as error:
        raise HwrjaxError(f"{path}: {error}") from error
    texts = read_text(arguments.texts, None).splitlines() if arguments.texts else None
    if texts is None and path.suffix.lower() == ".npz" and "texts" in (stored := np.load(path)):
        texts = stored["texts"].astype(str).tolist()
    if texts is not None and len(texts) != len(words):
        raise HwrjaxError(f"{path}: has {len(words)} words and {len(texts)} texts. Give one each.")
    matrices = [np.c_[one[:, blank], np.delete(one, blank, 1)] for one in map(np.asarray, words)]
    return matrices, speller.alphabet, texts and list(map(tidy, texts))


def _computed(
    report: Report, model: Any, samples: list[Sample]
) -> tuple[list[np.ndarray], str, list[str]]:
    lines = zip(frames_of(model, (one.source for one in samples)), samples, strict=True)
    kept = [
        (x.log_probs.astype(np.float32), tidy(one.text)) for x, one in lines if len(x.log_probs)
    ]
    matrices, texts = _kept(report, kept, len(samples))
    return matrices, model.alphabet, texts


def _kept(report: Report, pairs: list[tuple[Any, str]], given: int) -> tuple[list, list[str]]:
    if not pairs:
        raise HwrjaxError("none of the images can be read. Check the manifest's file names.")
    if len(pairs) < given:
        report.note(
            f"{given - len(pairs)} of {given} images are blank or unreadable, and left out."
        )
    return [one for one, _ in pairs], [text for _, text in pairs]


def _spellable(
    report: Report, entries: Sequence[str], alphabet: str, texts: list[str] | None
) -> list[str]:
    if not (words := list(filter(set(alphabet).issuperset, entries))):
        raise HwrjaxError("the alphabet spells no entry of the list. Give a list in its symbols.")
    note = f"The alphabet spells {len(words):,} of {len(entries):,} entries, with equal priors."
    if texts is not None:
        known = set(words)
        note += f" They lack {sum(x not in known for x in texts):,} of {len(texts):,} true texts."
    report.note(note)
    return words
