import numpy as np
from flax.traverse_util import flatten_dict

from hwrjax import load_model
from hwrjax.models.line_model import LineModel
from hwrjax.training import tuning


def layer(kernel):
    return LineModel({"dense": {"kernel": kernel.astype("f4")}}, {}, None, "a")


def test_a_layer_is_the_least_squares_fit_to_both_networks(monkeypatch):
    monkeypatch.setattr(tuning, "_RIDGE", 0)
    random = np.random.default_rng(0)
    first, last = random.normal(size=(2, 6, 3))
    own, general = random.normal(size=(2, 50, 6)) * random.uniform(0.1, 2, (2, 1, 6))
    moments = ({"dense/kernel": x.T @ x / 50} for x in (own, general))
    merged = tuning.merge(layer(first), layer(last), *moments).params["dense"]["kernel"]
    inputs = own, general * tuning._GENERAL_WEIGHT**0.5
    fit = np.linalg.lstsq(np.vstack(inputs), np.vstack([inputs[0] @ last, inputs[1] @ first]))[0]
    np.testing.assert_allclose(merged, first + tuning._GAIN * (fit - first), atol=1e-5)


def test_stored_moments_keep_their_scales_and_main_correlations(tmp_path, neural):
    random = np.random.default_rng(0)
    inputs = random.normal(size=(900, 5)) @ random.normal(size=(5, 80)) * np.logspace(-5, 5, 80)
    tuning.save_moments({"kernel": (moments := inputs.T @ inputs)}, tmp_path / "m", "")
    stored = tuning.general_moments(neural.recogniser, tmp_path / "m")["kernel"]
    scales = np.sqrt(np.outer(*[moments.diagonal()] * 2))
    np.testing.assert_allclose(stored / scales, moments / scales, atol=0.02)


def test_the_bundled_moments_fit_the_bundled_network(neural):
    kernels = flatten_dict(neural.recogniser.params, sep="/")
    general = tuning.general_moments(neural.recogniser)
    assert len(general) > 40 and all(len(x) == len(kernels[path]) for path, x in general.items())
    assert tuning.general_moments(load_model("fast").recogniser) == {}
