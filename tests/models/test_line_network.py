from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from PIL import Image

from experiments.alphabets import LATIN
from experiments.peers.ppocr import PpOcr
from hwrjax.first_level.substitutions import free_initials
from hwrjax.models.layers import depthwise
from hwrjax.models.networks import Encoder
from hwrjax.models.pretrained import recogniser_params
from hwrjax.ops.precision import bfloat16_product
from tests.factories import DEMO


def test_each_line_of_a_strip_comes_out_as_onnxruntime_reads_it_alone(monkeypatch):
    # The product takes GELU by its tanh form, which is three times as fast and a thousandth off.
    monkeypatch.setattr(nn, "gelu", partial(nn.gelu, approximate=False))
    peer = PpOcr()
    params = recogniser_params(peer.alphabet)
    lines = [
        np.asarray(Image.open(DEMO / name).convert("L").resize((width, 48)), "f4") / 127.5 - 1
        for name, width in (("1.png", 160), ("7.png", 104))
    ]
    noise = np.random.default_rng(0).uniform(-1, 1, (48, 24)).astype("f4")
    strip = np.hstack([lines[0], noise[:, :8], lines[1], noise])
    segment_ids = np.repeat([0, -1, 1, -1], [40, 2, 26, 6])
    context = jax.jit(Encoder(2).apply)({"params": params["encoder"]}, strip, segment_ids).context
    ours = jax.nn.softmax(context @ params["classifier"]["kernel"] + params["classifier"]["bias"])
    for owner, line in enumerate(lines):
        theirs = np.exp(peer.run(np.stack([line] * 3, axis=-1)))
        assert (theirs.argmax(1) > 0).sum() >= 7
        np.testing.assert_allclose(ours[segment_ids[::2] == owner], theirs, atol=1e-3)


def test_the_encoder_can_be_differentiated_down_to_the_pixels():
    params, segment_ids = recogniser_params("a")["encoder"], np.zeros(4, int)

    def total(params, pixels):
        return Encoder().apply({"params": params}, pixels, segment_ids).context.sum()

    pixels = np.zeros((48, 16), "f4")
    shapes = jax.eval_shape(jax.grad(total, (0, 1)), params, pixels)
    assert jax.tree.map(np.shape, shapes) == jax.tree.map(np.shape, (params, pixels))


@pytest.mark.parametrize("step", [1, 2])
def test_the_depthwise_layer_and_its_gradients_equal_xlas_convolution(step):
    random = np.random.default_rng(step)
    x, kernel = (
        random.normal(size=(5, 6, 4)).astype("f4"),
        random.normal(size=(3, 3, 4)).astype("f4"),
    )

    def plain(x, kernel):
        layout = ("NHWC", "HWIO", "NHWC")
        return jax.lax.conv_general_dilated(
            x[None], kernel[:, :, None], (1, step), [(1, 1)] * 2, None, None, layout, 4
        )

    ours, theirs = (
        jax.jit(jax.value_and_grad(lambda *both, f=f: jnp.sin(f(*both)).sum(), (0, 1)))(x, kernel)
        for f in (lambda *both: depthwise(step, *both), plain)
    )
    jax.tree.map(lambda *both: np.testing.assert_allclose(*both, atol=1e-4), ours, theirs)


@pytest.mark.parametrize("outputs", [3, 9])
def test_the_bfloat16_product_has_the_gradients_of_a_plain_one(outputs):
    random = np.random.default_rng(0)
    x, kernel, by = (
        random.integers(-4, 5, s).astype("f4") for s in [(7, 5), (5, outputs), (7, outputs)]
    )
    value, back = jax.vjp(bfloat16_product, x, kernel)
    jax.tree.map(
        np.testing.assert_array_equal, (value, *back(by)), (x @ kernel, by @ kernel.T, x.T @ by)
    )


def test_only_a_words_first_capital_is_free():
    alphabet, shown = " abAB", "AA_Bb_ B"
    written = np.array([[char == symbol for symbol in alphabet] for char in shown], "f4")
    free = np.asarray(free_initials(written, alphabet))
    assert "".join(alphabet[row.argmax()] if row.max() > 0.9 else "_" for row in free) == "aa____ b"


def test_the_default_alphabet_spells_europes_languages(neural):
    words = "Żółć Příliš Țară Iğdır İş Þórð Ærø Győr Ķekava Šiauliai Ħamrun Ŵyr São Niño Œuf Straße"
    assert neural.alphabet == LATIN and set(words + "0123456789.,;:!?'\"()€") <= set(LATIN)
