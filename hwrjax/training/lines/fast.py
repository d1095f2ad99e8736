"""Train the fast recipe."""

from collections.abc import Sequence

import jax
import numpy as np

from hwrjax.io.storage.models import load_model
from hwrjax.models.lines.encoder import STRIDE
from hwrjax.models.lines.fast import Fast
from hwrjax.models.lines.model import LineModel
from hwrjax.models.lines.small_network import SmallNetwork
from hwrjax.models.lines.strips import HEIGHT
from hwrjax.training.lines import recipe
from hwrjax.training.run import TrainingRun
from hwrjax.training.spool import Spool

RATES = (0.014, 0.0001)
"""For a student that starts from nothing."""


def fit(sets: Sequence[Spool], run: TrainingRun, start: LineModel | None = None) -> LineModel:
    """With no `start` it takes the bundled model, as a few thousand lines cannot teach it alone."""
    first = start or load_model("fast").recogniser
    assert isinstance(first, Fast)
    return recipe.fit(sets, run, first)


def student_of(teacher: LineModel, seed: int) -> LineModel:
    """An untrained network. It will imitate the teacher's features, so it takes its rescorer."""
    blank = np.zeros((HEIGHT, 4 * STRIDE), np.float32), np.zeros(4, np.int32)
    params = jax.jit(SmallNetwork(teacher.alphabet).init)(jax.random.key(seed), *blank)["params"]
    student = Fast(params, teacher.rescorer, teacher.penalties, teacher.alphabet)
    return recipe.with_front_end(student, teacher.front_end)
