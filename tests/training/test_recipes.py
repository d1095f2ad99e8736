"""Each recipe learns a few synthetic words from their transcriptions alone."""

import jax
import numpy as np
import pytest

from experiments.harness.decoding import word_accuracy
from hwrjax import HwrjaxError
from hwrjax.image.ink import find_ink
from hwrjax.training import fit_word_model
from hwrjax.training.examples import Example
from hwrjax.training.job import fit_of
from hwrjax.training.run import TrainingRun
from tests.factories import printed

WORDS = ["Lindau", "Hanau", "Landau", "Halle", "Daun", "Lehna", "Dahlen", "Hude"]


def examples(*sizes):
    return [
        Example(f"{text} {size}", find_ink(np.asarray(printed(text, size))), text)
        for size in sizes
        for text in WORDS
    ]


@pytest.mark.parametrize("recipe", ["hybrid", "chunks", "gaussian"])
def test_a_classical_recipe_learns_despite_a_wrong_label(recipe):
    train = examples(26, 30, 34, 38, 42)
    train.append(train[0]._replace(name="wrong", text="Hude Halle"))
    fit = fit_of(recipe)(train, [], TrainingRun(epochs=5))
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(fit))
    assert word_accuracy(fit, examples(32), WORDS).value >= 7 / 8


def test_a_new_character_leaves_the_old_ones_as_they_were():
    small = fit_word_model.untrained("ab", 0)
    grown = fit_word_model.grow_alphabet(small, ["bä7"])
    assert grown.alphabet == "ab7ä"
    old, new = (model.params["head"]["kernel"] for model in (small, grown))
    np.testing.assert_array_equal(new[:, :3], old)
    np.testing.assert_array_equal(new[:, 4], old[:, 1])


def test_a_killed_run_resumes_to_the_same_result(tmp_path):
    steps = []

    def job(checkpoint, killed_at=None, fingerprint="job"):
        def step(state, random):
            if len(steps) == killed_at:
                raise KeyboardInterrupt
            steps.append(None)
            return {"x": 0.9 * state["x"] + random.normal(size=3)}

        run = TrainingRun(7, None, checkpoint, fingerprint, save_seconds=0)
        return run.loop("second", run.loop("first", {"x": np.zeros(3)}, step, 4), step, 5)["x"]

    with pytest.raises(KeyboardInterrupt):
        job(tmp_path / "c", killed_at=6)
    resumed = job(tmp_path / "c")
    assert len(steps) == 9
    np.testing.assert_array_equal(resumed, job(None))
    with pytest.raises(HwrjaxError, match="other data"):
        job(tmp_path / "c", fingerprint="another")
