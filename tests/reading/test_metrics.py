import pytest

from hwrjax import Hypothesis, Reading
from hwrjax.reading.metrics import right_words, summarise, word_error_rate


def reading(confidence, *texts, rejected=False):
    """The last text is the one that the first pass preferred."""
    ranked = [
        Hypothesis(text=text, score=-n, first_pass_score=n, confidence=confidence)
        for n, text in enumerate(texts)
    ]
    return Reading(input="", hypotheses=tuple(ranked), rejected=rejected)


def test_a_summary_worked_out_by_hand():
    readings = [
        reading(0.95, "ab"),
        reading(0.95, "ab", "xy"),
        reading(0.25, "Ab", "ab", rejected=True),
        Reading(input="", error="unreadable"),
    ]
    summary = summarise(readings, ["ab"] * 4)
    assert summary.pop("rejection_curve")[2] == {"rejected": 0.5, "error": 0, "threshold": 0.95}
    assert summary == pytest.approx(
        {
            "count": 4,
            "unreadable": 1,
            "top1": 0.5,
            "top2": 0.75,
            "top5": 0.75,
            "top10": 0.75,
            "top1_first_pass": 0.5,
            "character_error_rate": 3 / 8,
            "word_error_rate": 2 / 4,
            "accepted": 0.5,
            "accepted_error": 0,
            "calibration_error": (0.1 + 0.25) / 4,
        }
    )


def test_words_are_split_at_spaces_and_keep_their_case_and_punctuation():
    assert word_error_rate(["a b c", "Yes."], ["a c", "yes. No"]) == 3 / 4
    assert right_words("x a b z", "a b c") == [False, True, True, False]
