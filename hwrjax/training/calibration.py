"""Make a model of a recogniser: choose its weights and fit its confidence on validation words."""

from collections.abc import Sequence
from functools import partial

import jax
import numpy as np

from hwrjax.errors import HwrjaxError
from hwrjax.lexicon.shards import shard_lexicon
from hwrjax.lexicon.spelling import spell_entries
from hwrjax.lexicon.words import Lexicon, make_lexicon
from hwrjax.metrics import character_error_rate
from hwrjax.model import Model
from hwrjax.pipeline.hypotheses import spelling_of
from hwrjax.recipes.recogniser import Recogniser
from hwrjax.recognize import recognize, recognize_freely
from hwrjax.rescoring.combine import weighted_sum
from hwrjax.rescoring.ranking import select
from hwrjax.search.free import count_bigram
from hwrjax.training.examples import Example
from hwrjax.training.judge import fit_judge
from hwrjax.training.run import TrainingRun
from hwrjax.training.trials import Trial, judging_data

WEIGHTS = np.linspace(0, 1, 21)
_BIGRAM_SCALES = (0.0, 0.3, 1.0, 2.0)
_MOST_WORDS, _MOST_FREE_WORDS, _BIGRAM_WORDS = 1000, 250, 80


def calibrate(
    recogniser: Recogniser,
    texts: Sequence[str],
    valid: Sequence[Example],
    rivals: Sequence[str],
    run: TrainingRun,
) -> Model:
    """The bigram is counted on `texts`, and `valid` is read against its own texts and `rivals`."""
    alphabet, random = recogniser.alphabet, run.random("calibration")
    valid = [valid[index] for index in random.permutation(len(valid))[:_MOST_WORDS]]
    lexicon = make_lexicon(
        ((text, None) for text in (*(one.text for one in valid), *rivals)), "valid"
    )
    bigram = count_bigram([spelling for _, spelling in spell_entries(texts, alphabet)], alphabet)
    model = Model(recogniser, np.zeros((), np.float32), bigram, None, None)  # type: ignore[arg-type]

    shard = jax.device_put(shard_lexicon(lexicon, alphabet).shards[0])
    real = try_words(model, lexicon, shard, run, valid, "validating")
    if not any(trial.ranking.rows[0] >= 0 for trial in real):
        raise HwrjaxError("no entry fits any validation image. Check that each shows one word.")
    model = model.replace(weight=np.array(best_weight(real), np.float32))
    real = [_reweighted(trial, model.weight) for trial in real]
    trying = partial(try_words, model, lexicon, shard, run)
    judge = fit_judge(*judging_data(real, trying, valid, random, has_lexicon=True), run.seed)

    def free_errors(scale: float) -> float:
        few = valid[:_BIGRAM_WORDS]
        trials = try_words(model.replace(bigram=bigram * scale), None, None, run, few, "bigram")
        read = [spelling_of(trial.ranking.candidates, 0, alphabet) for trial in trials]
        return character_error_rate(read, [one.text for one in few])

    model = model.replace(bigram=bigram * min(_BIGRAM_SCALES, key=free_errors))
    trying, few = partial(try_words, model, None, None, run), valid[:_MOST_FREE_WORDS]
    data = judging_data(trying(few, "reading freely"), trying, few, random, has_lexicon=False)
    return jax.device_get(model.replace(judge=judge, free_judge=fit_judge(*data, run.seed)))


def try_words(
    model: Model,
    lexicon: Lexicon | None,
    shard: object,
    run: TrainingRun,
    examples: Sequence[Example],
    name: str,
) -> list[Trial]:
    """Rank each word, with one candidate to spare in case the right one is taken away."""
    on_device, top, trials = jax.device_put(model), model.recogniser.shortlist + 1, []
    for index in run.track(range(len(examples)), name):
        _, ink, text = examples[index]
        inputs = model.recogniser.observe(ink).inputs
        if lexicon is None:
            ranking = jax.device_get(recognize_freely(on_device, inputs, top=top))
            texts = [spelling_of(ranking.candidates, place, model.alphabet) for place in range(top)]
        else:
            ranking = jax.device_get(recognize(on_device, shard, inputs, top=top))
            texts = [lexicon.entries[entry] for entry in ranking.entries]
        trials.append(Trial(ranking, (np.array(texts) == text) & (ranking.rows >= 0)))
    return trials


def best_weight(trials: Sequence[Trial]) -> float:
    """The weight with the best top-1. A near miss counts in part, which smooths the choice."""
    first = np.array([trial.ranking.first_pass_scores for trial in trials])
    second = np.array([trial.ranking.second_scores for trial in trials])
    right = np.array([trial.right for trial in trials])

    def soft_hits(weight: float) -> float:
        shares = jax.nn.softmax(weighted_sum(first, second, weight))  # type: ignore[arg-type]
        return round(float(np.nansum(np.asarray(shares)[right])), 3)

    return float(max(WEIGHTS, key=soft_hits))


def _reweighted(trial: Trial, weight: np.ndarray) -> Trial:
    ranking = trial.ranking
    scores = np.asarray(weighted_sum(ranking.first_pass_scores, ranking.second_scores, weight))
    order = np.argsort(-scores, kind="stable")
    return Trial(select(ranking._replace(scores=scores), order), trial.right[order])  # type: ignore[arg-type]
