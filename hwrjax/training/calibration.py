"""Make a model of a recogniser: choose its weights and fit its confidence on validation words."""

from collections.abc import Sequence

import jax
import numpy as np

from hwrjax.direction import visual_order
from hwrjax.errors import HwrjaxError
from hwrjax.lexicon.spelling import spell_entries
from hwrjax.metrics import character_error_rate
from hwrjax.model import Model
from hwrjax.pipeline.hypotheses import spelling_of
from hwrjax.recipes.recogniser import Recogniser
from hwrjax.rescoring.combine import weighted_sum
from hwrjax.rescoring.ranking import select
from hwrjax.search.free import count_bigram
from hwrjax.training.examples import Example
from hwrjax.training.judge import fit_judge
from hwrjax.training.run import TrainingRun
from hwrjax.training.trials import Trial, Trier, lexicon_with, outcomes_of

WEIGHTS = np.linspace(0, 1, 21)
_BIGRAM_SCALES = (0.0, 0.3, 1.0, 2.0)
_MOST_WORDS, _MOST_FREE_WORDS, _BIGRAM_WORDS = 1000, 250, 80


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
    judges = (start.judge, start.free_judge) if start else (None, None)
    model = Model(recogniser, np.zeros((), np.float32), bigram, *judges)  # type: ignore[arg-type]

    lexicon = lexicon_with((one.text for one in valid), rivals)
    real = Trier(model, lexicon, run.track)(valid, "validating")
    model = model.replace(weight=np.array(best_weight(real), np.float32))
    real = [_reweighted(trial, model.weight) for trial in real]

    def free_errors(scale: float) -> float:
        few = valid[:_BIGRAM_WORDS]
        trials = Trier(model.replace(bigram=bigram * scale), None, run.track)(few, "bigram")
        read = [spelling_of(trial.ranking.candidates, 0, alphabet) for trial in trials]
        return character_error_rate(read, [visual_order(one.text) for one in few])

    model = model.replace(bigram=bigram * min(_BIGRAM_SCALES, key=free_errors))
    return _with_judges(model, Trier(model, lexicon, run.track), real, valid, run)


def refit_confidence(
    model: Model, valid: Sequence[Example], rivals: Sequence[str], run: TrainingRun
) -> Model:
    """The same model, reading as it did, with a confidence that suits `valid`."""
    valid = _sample(valid, run)
    trier = Trier(model, lexicon_with((one.text for one in valid), rivals), run.track)
    return _with_judges(model, trier, trier(valid, "validating"), valid, run)


def best_weight(trials: Sequence[Trial]) -> float:
    """The weight with the best top-1. A near miss counts in part, which smooths the choice."""
    first = np.array([trial.ranking.first_pass_scores for trial in trials])
    second = np.array([trial.ranking.second_scores for trial in trials])
    right = np.array([trial.right for trial in trials])

    def soft_hits(weight: float) -> float:
        shares = jax.nn.softmax(weighted_sum(first, second, weight))  # type: ignore[arg-type]
        return round(float(np.nansum(np.asarray(shares)[right])), 3)

    return float(max(WEIGHTS, key=soft_hits))


def _sample(valid: Sequence[Example], run: TrainingRun) -> list[Example]:
    return [valid[row] for row in run.random("calibration").permutation(len(valid))[:_MOST_WORDS]]


def _with_judges(
    model: Model, trier: Trier, real: list[Trial], valid: list[Example], run: TrainingRun
) -> Model:
    if not any(trial.ranking.rows[0] >= 0 for trial in real):
        raise HwrjaxError("no entry fits any validation image. Check that each shows one word.")
    random = run.random("judging")
    judge = fit_judge(*outcomes_of(real, trier, valid, random), run.seed, model.judge)
    trier, few = Trier(model, None, run.track), valid[:_MOST_FREE_WORDS]
    outcomes = outcomes_of(trier(few, "reading freely"), trier, few, random)
    return model.replace(judge=judge, free_judge=fit_judge(*outcomes, run.seed, model.free_judge))


def _reweighted(trial: Trial, weight: np.ndarray) -> Trial:
    ranking = trial.ranking
    scores = np.asarray(weighted_sum(ranking.first_pass_scores, ranking.second_scores, weight))
    order = np.argsort(-scores, kind="stable")
    return Trial(select(ranking._replace(scores=scores), order), trial.right[order])  # type: ignore[arg-type]
