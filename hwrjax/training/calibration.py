"""Make a model of a recogniser: choose its weights and fit its confidence on validation words."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import count

import jax
import numpy as np

from hwrjax.errors import HwrjaxError
from hwrjax.grammar.acceptor import count_bigram
from hwrjax.grammar.definitions import Grammar
from hwrjax.lexicon.spelling import spell_entries
from hwrjax.models.model import Model, Recogniser
from hwrjax.models.model_files import calibrator_of
from hwrjax.reading.hypotheses import spelling_of
from hwrjax.reading.metrics import character_error_rate
from hwrjax.rescoring.calibrator import Calibrator, ConfidenceNetwork, Subject, logits
from hwrjax.rescoring.confidence import features, share_out
from hwrjax.rescoring.ranking import select, weighted_sum
from hwrjax.text import visual_order
from hwrjax.training.examples import Example, rows_by_grammar
from hwrjax.training.fit_confidence import Outcomes, fit_confidence, joined
from hwrjax.training.nbest_lists import (
    NBestList,
    NBestReader,
    are_right,
    lexicon_with,
    matched_words,
    outcomes_of,
    pattern_of,
    word_outcomes,
)
from hwrjax.training.run import TrainingRun

WEIGHTS = np.linspace(0, 1, 21)
_BIGRAM_SCALES = (0.0, 0.3, 1.0, 2.0)
_MOST_WORDS, _MOST_FREE_WORDS, _BIGRAM_WORDS = 1000, 250, 80
_LONGEST_CELL, _LONGEST_ENTRY = 16, 30
_FEWEST_TO_REFIT, _FEWEST_TO_REWEIGHT = 50, 100
_WHOLES = Subject.ENTRY, Subject.MATCH, Subject.STRING
_IF_UNCONFIRMED, _TEACHERS_WEIGHT = 0.35, 5.0
"""A teacher's probability tells more than a label does, which is only right or wrong."""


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
    calibrator = start.calibrator if start else Calibrator()
    model = Model(recogniser, np.zeros((), np.float32), bigram, calibrator)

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


def refit_under(
    model: Model, valid: Sequence[Example], grammars: Mapping[str, Grammar], run: TrainingRun
) -> Model:
    """The same, where each image is read under the grammar that goes with its name."""
    valid, random = _sample(valid, run), run.random("judging")
    found: list[tuple[Subject, Outcomes]] = []
    for grammar, rows in rows_by_grammar([one.name for one in valid], grammars):
        reader = NBestReader(model, grammar, run.track)
        found += labelled_outcomes(reader, [valid[row] for row in rows], random)
    return _refitted(model, found, run.seed)


def labelled_outcomes(
    reader: NBestReader, examples: Sequence[Example], random: np.random.Generator
) -> Iterator[tuple[Subject, Outcomes]]:
    """How the readings of transcribed images fare, as wholes and word by word."""
    real, lines = [], []
    for one, (inputs, nbest) in zip(examples, reader.with_inputs(examples, "judging"), strict=True):
        real.append(nbest)
        if _word_subjects(reader) and (words := reader.words(inputs, nbest.ranking)):
            lines.append((words, are_right(words, one.text)))
    if reader.subject in _WHOLES and any(nbest.ranking.rows[0] >= 0 for nbest in real):
        yield reader.subject, outcomes_of(real, reader, examples, random)
    for subject in _word_subjects(reader) if lines else ():
        yield subject, word_outcomes(lines)


def refit_to_teacher(
    model: Model,
    teacher: Model,
    images: Sequence[Example],
    grammars: Mapping[str, Grammar],
    run: TrainingRun,
) -> Model:
    """With no labels, a reading is as likely as a `teacher` finds it that never learned the image.

    A model that has learned its own readings is sure of them, the wrong ones too.
    """
    images, found = _sample(images, run), list[tuple[Subject, Outcomes]]()
    for grammar, rows in rows_by_grammar([one.name for one in images], grammars):
        ours, theirs = (NBestReader(one, grammar, run.track) for one in (model, teacher))
        found += _taught_outcomes(ours, theirs, [images[row] for row in rows])
    refitted, earlier = map(calibrator_of, (_refitted(model, found, run.seed), teacher))
    # The teacher's thresholds were chosen on labels, which nothing here can replace.
    networks = {name: earlier[name].replace(params=refitted[name].params) for name in Subject}
    for subject in set(dict(found)) & set(_WHOLES):
        taught = joined([own for name, own in found if name == subject])
        networks[subject] = accepting_as_many(networks[subject], taught)
    return model.replace(calibrator=Calibrator(**networks))


def accepting_as_many(network: ConfidenceNetwork, taught: Outcomes) -> ConfidenceNetwork:
    """Each threshold moves to where it passes as many readings as the teacher finds so likely.

    A fit to another model's confidence is drawn towards the mean, and would never reach the top.
    """
    sure, thresholds = np.sort(network(taught.features))[::-1], np.asarray(network.thresholds)
    counts = (taught.right >= thresholds[:, None]).sum(1)
    moved = np.where(counts > 0, sure[counts - 1].clip(0.5), np.maximum(thresholds, sure[0]))
    return network.replace(thresholds=moved.astype(np.float32))


def _taught_outcomes(
    reader: NBestReader, teacher: NBestReader, images: Sequence[Example]
) -> Iterator[tuple[Subject, Outcomes]]:
    calibrator, subjects = calibrator_of(teacher.model), _word_subjects(reader)
    wholes, lines = [], []
    both = (one.with_inputs(images, "judging") for one in (reader, teacher))
    for (inputs, (ours, _)), (their_inputs, (theirs, _)) in zip(*both, strict=True):
        if min(ours.rows[0], theirs.rows[0]) < 0:
            continue
        if reader.subject in _WHOLES:
            best = float(calibrator[reader.subject](features(theirs)))
            chances = share_out(best, theirs.scores[theirs.rows >= 0])
            text = spelling_of(ours.candidates, 0, reader.model.alphabet)
            known = (spelling_of(theirs.candidates, at, reader.model.alphabet) for at in count())
            chance = next((x for x, own in zip(chances, known, strict=False) if own == text), 0)
            wholes.append((features(ours), chance))
        words = subjects and reader.words(inputs, ours)
        if words and (others := teacher.words(their_inputs, theirs)):
            chances = calibrator[subjects[-1]](others.features)
            # A word that the teacher did not read is at best one of its rivals.
            chances = np.append(chances, _IF_UNCONFIRMED)
            lines.append((words, chances[matched_words(words.texts, others.texts)]))
    found = [(name, word_outcomes(lines)) for name in subjects if lines]
    if wholes:
        found.append((reader.subject, Outcomes.of(*map(np.array, zip(*wholes, strict=True)))))
    for subject, outcomes in found:
        yield subject, outcomes._replace(weights=_TEACHERS_WEIGHT * outcomes.weights)


def _word_subjects(reader: NBestReader) -> list[Subject]:
    if reader.subject == Subject.STRING:
        return [Subject.WORD_BY_INK] + [Subject.WORD_BY_SPELLING] * bool(reader.model.letters)
    return [] if reader.subject in _WHOLES else [reader.subject]


def _refitted(model: Model, found: Sequence[tuple[Subject, Outcomes]], seed: int) -> Model:
    """The words of running text move as all words do, unless some were read so."""
    earlier, networks = calibrator_of(model), {}
    for subject in dict(found):
        outcomes = joined([own for name, own in found if name == subject])
        # What a recipe scores in its own way must not begin from the general network.
        is_own = subject not in _WHOLES or (model.calibrator[subject] or model.calibrator.entry)
        networks[subject] = fit_confidence(
            outcomes, earlier[subject] if is_own else None, seed=seed
        )
    if words := dict(found).get(Subject.WORD_BY_INK):
        fits = networks[Subject.WORD_BY_INK], earlier[Subject.WORD_BY_INK]
        after, before = (logits(one.params, words.features).mean() for one in fits)
        for subject in {Subject.WORD_IN_TEXT, Subject.WORD_IN_SENTENCE} - set(networks):
            params = earlier[subject].params
            moved = params | {"bias": np.float32(params["bias"] + after - before)}
            networks[subject] = earlier[subject].replace(params=moved)
    return model.replace(calibrator=model.calibrator.replace(**networks))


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
    listed = [(Subject.ENTRY, outcomes_of(real, reader, words, random))]
    return _with_other_confidences(model, valid, run, random, listed)


def _with_other_confidences(
    model: Model,
    valid: list[Example],
    run: TrainingRun,
    random: np.random.Generator,
    found: Sequence[tuple[Subject, Outcomes]] = (),
) -> Model:
    reader, known = NBestReader(model, None, run.track), set(model.alphabet)
    found = [*found, *labelled_outcomes(reader, valid[:_MOST_FREE_WORDS], random)]
    cells = [one for one in valid if len(one.text) <= _LONGEST_CELL and known >= set(one.text)]
    if model.calibrator.match and (cells := cells[:_MOST_FREE_WORDS]):
        reader = NBestReader(model, pattern_of([one.text for one in cells]), run.track)
        found += labelled_outcomes(reader, cells, random)
    return _refitted(model, found, run.seed)


def _reweighted(nbest: NBestList, weight: np.ndarray) -> NBestList:
    ranking = nbest.ranking
    scores = np.asarray(weighted_sum(ranking.first_pass_scores, ranking.second_scores, weight))
    order = np.argsort(-scores, kind="stable")
    return NBestList(select(ranking._replace(scores=scores), order), nbest.right[order])  # type: ignore[arg-type]
