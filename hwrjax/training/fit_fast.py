"""Train the fast recipe."""

from collections.abc import Sequence

import jax
import numpy as np

from hwrjax.models.line_model import STRIP_HEIGHT, Fast, LineModel
from hwrjax.models.model_files import load_model
from hwrjax.models.networks import STRIDE, SmallNetwork
from hwrjax.training import fit_lines
from hwrjax.training.examples import ExampleStore
from hwrjax.training.run import TrainingRun

RATES = (0.014, 0.0001)
"""For a student that starts from nothing."""


def fit(
    sets: Sequence[ExampleStore], run: TrainingRun, start: LineModel | None = None
) -> LineModel:
    """With no `start` it takes the bundled model, as a few thousand lines cannot teach it alone."""
    first = start or load_model("fast").recogniser
    assert isinstance(first, Fast)
    return fit_lines.fit(sets, run, first)


def student_of(teacher: LineModel, seed: int) -> LineModel:
    """An untrained network. It will imitate the teacher's features, so it takes its rescorer."""
    blank = np.zeros((STRIP_HEIGHT, 4 * STRIDE), np.float32), np.zeros(4, np.int32)
    params = jax.jit(SmallNetwork(teacher.alphabet).init)(jax.random.key(seed), *blank)["params"]
    student = Fast(params, teacher.rescorer, teacher.penalties, teacher.alphabet)
    return fit_lines.with_front_end(student, teacher.front_end)
