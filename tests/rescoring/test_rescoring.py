import jax
import numpy as np
import pytest

from hwrjax.rescoring.calibrator import logits, sigmoid
from hwrjax.rescoring.confidence import share_out
from hwrjax.rescoring.ranking import borda_count, majority_vote, per_character, weighted_sum
from hwrjax.rescoring.rescorers import SpanRescorer, merged_classes
from hwrjax.search.candidates import Alignment, Candidates
from hwrjax.training.calibration import accepting_as_many
from hwrjax.training.fit_confidence import Outcomes, fit_confidence
from hwrjax.training.fit_rescorer import NBestExample, fit_rescorer, untrained_rescorer
from hwrjax.training.run import TrainingRun

FIRST, SECOND = np.array([-1, -2, -3, -np.inf]), np.array([-9, -4, -5, -20.0])


def test_the_combination_rules():
    np.testing.assert_allclose(weighted_sum(FIRST, SECOND, 0.25), [-3, -2.5, -3.5, -np.inf])
    assert np.argsort(-borda_count(FIRST, SECOND)).tolist() == [1, 0, 2, 3]
    assert np.argsort(-majority_vote(FIRST, SECOND)).tolist() == [0, 1, 2, 3]
    np.testing.assert_allclose(per_character(np.array([-2.0, -6]), np.array([2, 6])), [-4, -4])


def test_the_character_rescorer_sums_scaled_posteriors(hybrid):
    rescorer, classes = hybrid.recogniser.rescorer, merged_classes(hybrid.alphabet)
    features = np.random.default_rng(0).random((3, 8, 108), np.float32)
    priors = np.full(len(classes), 1 / len(classes))
    symbols = np.array([[hybrid.alphabet.index(char) for char in "Uxma"]])
    begins, ends = np.array([[0, 2, 2, 5]]), np.array([[2, 2, 5, 5]])
    candidates = Candidates(symbols, np.array([3]), Alignment(0, begins, ends, 0))
    u, x, m, _ = classes[symbols[0]]
    expected = rescorer.omitted[x] + sum(
        rescorer.posteriors(chunk)[own] - np.log(priors[classes == own].sum())
        for chunk, own in ((features[1, 2], u), (features[2, 5], m))
    )
    ours = rescorer(features, candidates, classes, np.log(priors))
    assert ours[0] == pytest.approx(float(expected), abs=1e-3)


def test_the_network_is_calibrated_and_keeps_the_error_it_promises():
    random = np.random.default_rng(0)
    features = random.normal(size=(12_000, 4)).astype(np.float32)
    chance = sigmoid(3 + 2.5 * features[:, 0])
    right = random.random(len(chance)) < chance
    network = fit_confidence(Outcomes.of(features[:2000], right[:2000]))
    confidence = sigmoid(logits(network.params, features[2000:]))
    assert np.abs(confidence - chance[2000:]).mean() < 0.025
    assert 0.01 < 1 - right[2000:][confidence >= network.threshold(0.02)].mean() < 0.03


def test_the_confidences_of_a_list_fall_and_sum_to_one_at_most():
    for best in (0.01, 0.5, 0.99):
        shares = share_out(best, np.array([-1, -1.5, -40]))
        assert shares[0] == best and (np.diff(shares) <= 0).all() and shares.sum() <= 1 + 1e-9


def test_the_span_rescorer_learns_to_overrule_a_first_pass_that_cannot_tell_two_letters_apart():
    random, shapes = np.random.default_rng(0), np.random.default_rng(1).normal(size=(3, 256))

    def contest():
        truth = random.integers(3, size=4)
        rival = np.r_[truth[:2], (truth[2] + 1) % 3, truth[3:]]
        features = np.repeat(shapes[truth], 4, axis=0) + random.normal(size=(16, 256))
        marks = np.stack([np.arange(1, 16, 4)] * 2)
        scores = np.array([-1.2, -1.0], "f4")
        candidates = Candidates(
            np.stack([truth, rival]), np.full(2, 4), Alignment(scores, marks, marks + 2, 0 * marks)
        )
        return NBestExample(
            features.astype("f2"), np.int32(16), candidates, scores, np.array([True, False])
        )

    params = fit_rescorer(
        untrained_rescorer("abc", 0), "abc", [contest() for _ in range(400)], TrainingRun()
    )
    rescore = jax.jit(SpanRescorer("abc").apply)
    for _ in range(10):
        features, length, candidates, *_ = contest()
        alone, padded = (
            rescore(
                {"params": params},
                np.pad(features.astype("f4"), ((0, rows), (0, 0))),
                length,
                candidates,
            ).corrections
            for rows in (0, 9)
        )
        np.testing.assert_allclose(alone, padded, atol=1e-4)
        assert alone[0].sum() - alone[1].sum() > 0.4


def test_a_few_easy_words_leave_the_threshold_of_an_earlier_confidence_nearly_as_it_was():
    random = np.random.default_rng(0)
    features = random.normal(size=(2000, 3))
    right = random.random(2000) < sigmoid(1 + 3 * features[:, 0])
    earlier = fit_confidence(Outcomes.of(features, right))
    refitted = fit_confidence(Outcomes.of(features[:8], np.ones(8, bool)), earlier)
    accepted = sigmoid(logits(refitted.params, features)) >= refitted.threshold(0.02)
    assert accepted.mean() > 0.2 and 1 - right[accepted].mean() < 0.04
    assert refitted.lacks_labels_for(0.02) and not earlier.lacks_labels_for(0.02)


def test_the_threshold_holds_on_average_even_where_the_confidence_flatters():
    """One reading in forty is wrong whatever its evidence, but for the very best."""
    random, errors = np.random.default_rng(0), []

    def readings(count):
        features = random.normal(size=(count, 2))
        chance = sigmoid(4 + 3 * features[:, 0]) * np.where(features[:, 0] < 0.3, 0.975, 1)
        return Outcomes.of(features, random.random(count) < chance)

    fresh = readings(20_000)
    for _ in range(12):
        network = fit_confidence(readings(600))
        accepted = network(fresh.features) >= network.threshold(0.02)
        errors.append(1 - fresh.right[accepted].mean())
        assert accepted.mean() > 0.3 and not network.lacks_labels_for(0.02)
    assert np.mean(errors) < 0.02


def test_in_running_text_the_threshold_is_for_whole_lines():
    random = np.random.default_rng(0)
    features = random.normal(size=(2, 4000, 1))
    right = random.random((2, 4000)) < sigmoid(5 + 2 * features[..., 0])
    lines = Outcomes.of(features[0], right[0])._replace(images=np.arange(4000) // 5)
    network = fit_confidence(lines)
    accepted = network(features[1]).reshape(-1, 5).prod(1) >= network.threshold(0.05)
    assert accepted.mean() > 0.2 and right[1].reshape(-1, 5).all(1)[accepted].mean() > 0.92


def test_damping_leaves_the_judgement_to_the_telling_features():
    random = np.random.default_rng(0)
    features = random.normal(size=(300, 2))
    right = features.sum(1) > random.logistic(size=300) / 2

    def effects(damping):
        network = fit_confidence(Outcomes.of(features, right), damping=np.array([1, damping]))
        return logits(network.params, np.eye(2)) - logits(network.params, -np.eye(2))

    assert effects(1).min() > 2
    telling, other = effects(300)
    assert telling > 2 > 0.5 > other


def test_a_student_accepts_as_many_as_its_teacher_though_it_is_less_sure():
    random = np.random.default_rng(0)
    features = random.normal(size=(1000, 2))
    taught = Outcomes.of(features, sigmoid(2 * features[:, 0] + 2 * random.normal(size=1000)))
    student = fit_confidence(taught).replace(
        thresholds=np.float32([1, 0.97]), errors=np.float32([0, 0.01]), bounds=None
    )
    accepted = student(features) >= accepting_as_many(student, taught).threshold(0.011)
    assert (student(features) >= 0.97).sum() < 0.3 * accepted.sum()
    assert accepted.sum() == pytest.approx((taught.right >= 0.97).sum(), abs=1)
