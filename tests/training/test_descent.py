import jax
import numpy as np

from hwrjax import load_model
from hwrjax.training.descent import fit_network
from hwrjax.training.run import TrainingRun
from tests.factories import printed


def test_a_step_on_several_devices_is_the_step_on_one():
    model = load_model("fast").recogniser
    lines = [(model.find_ink(np.asarray(printed(text))).pixels, text) for text in ("one", "two 3")]

    def moved(every_device):
        options = {"name": "lines", "steps": 1, "rates": (0.01, 0.01), "frames": 96, "strips": 2}
        draw = lambda random: lines[random.integers(2)]  # noqa: E731
        trained = fit_network(
            model, draw, TrainingRun(), whole=True, every_device=every_device, **options
        )
        steps = jax.tree.map(np.subtract, trained.params, model.params)
        return np.concatenate([np.ravel(step) for step in jax.tree.leaves(steps)])

    alone, shared = moved(False), moved(True)
    assert np.abs(alone).max() > 1e-3
    np.testing.assert_allclose(shared, alone, atol=1e-5)
