import flax.linen as nn
import jax
import numpy as np
import pytest
from flax import nnx

import hwrjax
from hwrjax import HwrjaxError, research
from hwrjax.models.model_files import save_model
from tests import oracles
from tests.factories import DEMO, TOWNS, WORD

ALPHABET = "".join(sorted(set("".join(TOWNS))))


class Columns(nn.Module):
    classes: int = 1 + len(ALPHABET)

    @nn.compact
    def __call__(self, pixels):
        # As sure as a trained network. Even scores would take a pattern's search to its limit.
        strokes = nn.Conv(self.classes, 4, strides=4)(pixels.T - pixels.max())
        return 20 * strokes + 8 * (np.arange(self.classes) == 0)


def own_model(network):
    variables = network.init(jax.random.key(0), np.zeros((48, 64)))
    return research.flax_model(network, variables, ALPHABET), variables


def test_it_reads_by_its_own_logits_and_is_calibrated_saved_and_loaded(tmp_path, towns):
    model, variables = own_model(Columns())
    (pixels,), (length,) = hwrjax.prepare_images(model, WORD)
    matrix = np.asarray(nn.log_softmax(Columns().apply(variables, pixels)))[:length]
    scores = [oracles.ctc_score(matrix, list(map(ALPHABET.index, town))) for town in TOWNS]
    (reading,) = hwrjax.read(WORD, model, towns, top=4)
    assert reading.text == TOWNS[np.argmax(scores)]
    assert reading.hypotheses[0].score == pytest.approx(max(scores), abs=1e-2)

    file = tmp_path / "own.safetensors"
    hwrjax.calibrate(DEMO / "words.csv", file, model=model, lexicon=towns)
    (again,) = hwrjax.read(WORD, hwrjax.load_model(file, network=Columns()), towns, top=4)
    assert again.hypotheses[0].score == reading.hypotheses[0].score
    assert again.confidence != pytest.approx(reading.confidence)
    with pytest.raises(HwrjaxError, match="network="):
        hwrjax.load_model(file)


def test_logits_of_the_wrong_shape_are_refused():
    with pytest.raises(HwrjaxError, match="blank first"):
        own_model(Columns(len(ALPHABET)))


class Strokes(nnx.Module):
    def __init__(self, seed):
        rngs = nnx.Rngs(seed)
        self.convolution = nnx.Conv(48, 1 + len(ALPHABET), 4, strides=4, rngs=rngs)
        self.dropout = nnx.Dropout(0.5, rngs=rngs)

    def __call__(self, pixels):
        strokes = self.dropout(self.convolution(pixels.T - pixels.max()))
        return 20 * strokes + 8 * (np.arange(1 + len(ALPHABET)) == 0)


def test_an_nnx_module_reads_without_dropout_and_is_saved_and_loaded(tmp_path, towns):
    network = Strokes(0)
    model = research.flax_model(network, alphabet=ALPHABET)
    assert not network.dropout.deterministic
    network.eval()
    (pixels,), (length,) = hwrjax.prepare_images(model, WORD)
    matrix = np.asarray(nn.log_softmax(network(pixels)))[:length]
    best = max(oracles.ctc_score(matrix, list(map(ALPHABET.index, town))) for town in TOWNS)
    save_model(model, file := tmp_path / "own.safetensors")
    for one in (model, hwrjax.load_model(file, network=Strokes(1))):
        assert hwrjax.read(WORD, one, towns)[0].hypotheses[0].score == pytest.approx(best, abs=1e-2)
