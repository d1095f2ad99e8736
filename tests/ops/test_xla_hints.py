import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hwrjax.ops.compiler import as_large_kernel, as_one_kernel, for_outermost, to_bfloat16
from hwrjax.reading.decoding import ctc_table
from hwrjax.search.ctc_steps import BoundedCtcStep
from tests.factories import random_log_probs


@pytest.mark.parametrize(
    ("function", "hinted"),
    [(jnp.transpose, True), (lambda x: x.max(0), False), (lambda x: x @ x.T, False)],
    ids=["plain", "reduction", "product"],
)
def test_what_a_kernel_cannot_hold_gets_no_hint(function, hinted):
    values = np.random.default_rng(0).random((600, 25), np.float32)
    lowered = jax.jit(lambda x: as_one_kernel(function, x)).lower(values)
    assert ("xla_cpu_small_call" in lowered.as_text()) == hinted
    np.testing.assert_allclose(lowered.compile()(values), function(values), rtol=1e-5)


def test_a_large_kernel_is_hinted_only_where_xla_will_not_split_it():
    def hinted():
        lowered = jax.jit(lambda x: as_large_kernel(jnp.transpose, x)).lower(np.ones((9, 9), "f4"))
        return "xla_cpu_small_call" in lowered.as_text()

    with for_outermost("cpu"):
        assert hinted()
    assert not hinted()


def test_the_bound_of_a_large_alphabet_is_still_one_kernel():
    table = ctc_table(random_log_probs(np.random.default_rng(0), 8, 300), 0)
    bound = jax.jit(lambda t: BoundedCtcStep(t).bound(jnp.ones((1, 2, 33)), jnp.ones((1, 2), int)))
    assert "xla_cpu_small_call" in bound.lower(table).as_text()


def test_rounding_to_bfloat16_by_hand_gives_the_same_bits():
    random = np.random.default_rng(0)
    ordinary = (random.normal(size=5000) * 10.0 ** random.uniform(-30, 30, 5000)).astype("f4")
    ties = (ordinary.view("u4") & 0xFFFF0000 | 0x8000).view("f4")
    edges = np.array([0, -0.0, np.inf, -np.inf, np.nan, np.finfo("f4").max], "f4")
    values = np.concatenate([ordinary, ties, edges])
    found = np.asarray(to_bfloat16(jnp.asarray(values)))
    np.testing.assert_array_equal(found.view("u2"), values.astype(jnp.bfloat16).view("u2"))
