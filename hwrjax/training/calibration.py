"""Make a model of a recogniser: choose its weights and fit its confidence on validation words."""

from collections.abc import Mapping, Sequence

import jax
import numpy as np

from hwrjax.core.direction import visual_order
from hwrjax.core.metrics import character_error_rate
from hwrjax.errors import HwrjaxError
from hwrjax.grammar.bigram import count_bigram
from hwrjax.grammar.kinds import Grammar, Pattern, RunningText
from hwrjax.lexicon.spelling import spell_entries
from hwrjax.lexicon.words import Lexicon
from hwrjax.models.model import Model
from hwrjax.models.recogniser import Recogniser
from hwrjax.pipeline.hypotheses.entries import spelling_of
from hwrjax.rescoring.combine import weighted_sum
from hwrjax.rescoring.ranking import select
from hwrjax.training.confidence import fit_confidence
from hwrjax.training.examples import Example, rows_by_grammar
from hwrjax.training.nbest_lists import (
    NBestList,
    NBestReader,
    lexicon_with,
    outcomes_of,
    pattern_of,
)
from hwrjax.training.run import TrainingRun

WEIGHTS = np.linspace(0, 1, 21)
_BIGRAM_SCALES = (0.0, 0.3, 1.0, 2.0)
_MOST_WORDS, _MOST_FREE_WORDS, _BIGRAM_WORDS = 1000, 250, 80
_LONGEST_CELL, _LONGEST_ENTRY = 16, 30
_FEWEST_TO_REFIT, _FEWEST_TO_REWEIGHT = 50, 100


def calibrate(
    recogniser: Recogniser,
    texts: Sequence[str],
    valid: Sequence[Example],
    rivals: Sequence[str],
    run: TrainingRun,
    start: Model | None = None,
) -> Model:
    """The bigram is counted on `texts`, and `valid` is read against its own texts and `rivals`.

    The confidence moves from that of `start` only as far as `valid` gives reason to.
    """
    alphabet, valid = recogniser.alphabet, _sample(valid, run)
    bigram = count_bigram([spelling for _, spelling in spell_entries(texts, alphabet)], alphabet)
    networks: tuple = (None, None)
    if start:
        networks = start.confidence, start.free_confidence, start.pattern_confidence
    model = Model(recogniser, np.zeros((), np.float32), bigram, *networks)  # type: ignore[arg-type]

    lexicon = lexicon_with((one.text for one in valid), rivals)
    real = NBestReader(model, lexicon, run.track)(valid, "validating")
    model = model.replace(weight=np.array(best_weight(real), np.float32))
    real = [_reweighted(nbest, model.weight) for nbest in real]

    def free_errors(scale: float) -> float:
        few = valid[:_BIGRAM_WORDS]
        lists = NBestReader(model.replace(bigram=bigram * scale), None, run.track)(few, "bigram")
        read = [spelling_of(nbest.ranking.candidates, 0, alphabet) for nbest in lists]
        return character_error_rate(read, [visual_order(one.text) for one in few])

    model = model.replace(bigram=bigram * min(_BIGRAM_SCALES, key=free_errors))
    return _with_confidence(model, NBestReader(model, lexicon, run.track), real, valid, valid, run)


def refit_confidence(
    model: Model,
    valid: Sequence[Example],
    rivals: Sequence[str],
    run: TrainingRun,
    *,
    tuned: bool = False,
) -> Model:
    """The same model with a confidence that suits `valid`.

    It reads as it did. But a model that was just `tuned` also weighs its second opinion anew if
    there are many words, and keeps its confidence under a list if there are few.
    """
    valid, listed = _sample(valid, run), set(rivals)
    # A sentence has no rival in a list, and would teach the confidence that nothing goes wrong.
    words = [one for one in valid if len(one.text) <= _LONGEST_ENTRY or one.text in listed]
    if len(words) < (_FEWEST_TO_REFIT if tuned else 1):
        return _with_other_confidences(model, valid, run, run.random("judging"))
    lexicon = lexicon_with((one.text for one in words), rivals)
    reader = NBestReader(model, lexicon, run.track)
    real = reader(words, "validating")
    if tuned and len(real) >= _FEWEST_TO_REWEIGHT:
        model = model.replace(weight=np.array(best_weight(real), np.float32))
        real = [_reweighted(nbest, model.weight) for nbest in real]
        reader = NBestReader(model, lexicon, run.track)
    return _with_confidence(model, reader, real, words, valid, run)


def refit_to_form(
    model: Model, valid: Sequence[Example], grammars: Mapping[str, Grammar], run: TrainingRun
) -> Model:
    """The same, where each cell is read under the grammar that goes with its name."""
    valid, random = _sample(valid, run), run.random("judging")
    outcomes: dict[str, list] = {}
    for grammar, rows in rows_by_grammar([one.name for one in valid], grammars):
        # Running text has no network of its own, and takes its threshold from that for any string.
        reader = NBestReader(
            model, None if isinstance(grammar, RunningText) else grammar, run.track
        )
        cells = [valid[row] for row in rows]
        real = reader(cells, "validating")
        if any(nbest.ranking.rows[0] >= 0 for nbest in real):
            fields = {Lexicon: "confidence", Pattern: "pattern_confidence"}
            field = fields.get(type(grammar), "free_confidence")
            outcomes.setdefault(field, []).append(outcomes_of(real, reader, cells, random))
    fitted = {}
    for field, own in outcomes.items():
        features, right, weights = map(np.concatenate, zip(*own, strict=True))
        earlier = getattr(model, field) or model.confidence
        fitted[field] = fit_confidence(features, right, weights, run.seed, earlier)
    return model.replace(**fitted)


def best_weight(lists: Sequence[NBestList]) -> float:
    """The weight with the best top-1. A near miss counts in part, which smooths the choice."""
    first = np.array([nbest.ranking.first_pass_scores for nbest in lists])
    second = np.array([nbest.ranking.second_scores for nbest in lists])
    right = np.array([nbest.right for nbest in lists])

    def soft_hits(weight: float) -> float:
        shares = jax.nn.softmax(weighted_sum(first, second, weight))  # type: ignore[arg-type]
        return round(float(np.nansum(np.asarray(shares)[right])), 3)

    return float(max(WEIGHTS, key=soft_hits))


def _sample(valid: Sequence[Example], run: TrainingRun) -> list[Example]:
    return [valid[row] for row in run.random("calibration").permutation(len(valid))[:_MOST_WORDS]]


def _with_confidence(
    model: Model,
    reader: NBestReader,
    real: list[NBestList],
    words: list[Example],
    valid: list[Example],
    run: TrainingRun,
) -> Model:
    """`real` has the lists of those `words` of `valid` that were read against a lexicon."""
    if not any(nbest.ranking.rows[0] >= 0 for nbest in real):
        raise HwrjaxError("no entry fits any validation image. Check that each shows one word.")
    random = run.random("judging")
    network = fit_confidence(*outcomes_of(real, reader, words, random), run.seed, model.confidence)
    return _with_other_confidences(model.replace(confidence=network), valid, run, random)


def _with_other_confidences(
    model: Model, valid: list[Example], run: TrainingRun, random: np.random.Generator
) -> Model:
    reader, few = NBestReader(model, None, run.track), valid[:_MOST_FREE_WORDS]
    outcomes = outcomes_of(reader(few, "reading freely"), reader, few, random)
    network = fit_confidence(*outcomes, run.seed, model.free_confidence)
    model = model.replace(free_confidence=network)
    known = set(model.alphabet)
    cells = [one for one in valid if len(one.text) <= _LONGEST_CELL and known >= set(one.text)]
    if model.pattern_confidence is None or not (cells := cells[:_MOST_FREE_WORDS]):
        return model
    reader = NBestReader(model, pattern_of([one.text for one in cells]), run.track)
    outcomes = outcomes_of(reader(cells, "reading under a pattern"), reader, cells, random)
    network = fit_confidence(*outcomes, run.seed, model.pattern_confidence)
    return model.replace(pattern_confidence=network)


def _reweighted(nbest: NBestList, weight: np.ndarray) -> NBestList:
    ranking = nbest.ranking
    scores = np.asarray(weighted_sum(ranking.first_pass_scores, ranking.second_scores, weight))
    order = np.argsort(-scores, kind="stable")
    return NBestList(select(ranking._replace(scores=scores), order), nbest.right[order])  # type: ignore[arg-type]
