from functools import partial

import jax
import numpy as np

from hwrjax import load_model
from hwrjax.models.networks import SmallNetwork
from hwrjax.training import descent
from hwrjax.training.descent import fit_network
from hwrjax.training.run import TrainingRun
from hwrjax.training.strips import LINES, lay_strips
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


def test_an_accelerators_batch_gives_the_gradients_of_the_strips_one_by_one():
    network, random = SmallNetwork("ab", LINES), np.random.default_rng(0)

    def draw(random):
        return random.integers(256, size=(64, 60), dtype=np.uint8), "ab"

    strips = lay_strips(draw, "ab", 32, random, count=2)
    params = jax.jit(network.init)(jax.random.key(0), strips.pixels[0], strips.segment_ids[0])
    state = descent.TrainState(params["params"], None, np.float32(9))
    zeros = jax.tree.map(np.zeros_like, state.params)
    together = descent._all_at_once(network, zeros, state, strips, 0.0)
    in_turn = descent._strip_by_strip(network, state, zeros, strips, 0.0, jax.devices()[:1])
    assert together[1] > 1
    jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-2, atol=2e-3), together, in_turn)
