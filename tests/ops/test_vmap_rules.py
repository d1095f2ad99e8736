"""A rule for vmap gives what plain vmap gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hwrjax.ops.compiler import in_turn

RANDOM = np.random.default_rng(0)
WEIGHTS, ROWS = RANDOM.normal(size=(4, 3)), RANDOM.normal(size=(4, 5, 3))


def plain(weights, row):
    return {"sum": jnp.tanh(weights * row).sum(), "row": row}


def ruled(weights, row):
    return in_turn(plain, True, weights, row)


@pytest.mark.parametrize(
    "run",
    [
        lambda f: f(WEIGHTS[0], ROWS[0, 0]),
        lambda f: jax.vmap(f, (None, 0))(WEIGHTS[0], ROWS[0]),
        lambda f: jax.vmap(f, (0, None))(WEIGHTS, ROWS[0, 0]),
        lambda f: jax.vmap(jax.vmap(f, (None, 0)), (None, 0))(WEIGHTS[0], ROWS),
        lambda f: jax.vmap(jax.vmap(f, (None, 0)))(WEIGHTS, ROWS),
        lambda f: jax.grad(lambda w: jax.vmap(f, (None, 0))(w, ROWS[0])["sum"].sum())(WEIGHTS[0]),
    ],
    ids=["one", "items", "shared", "nested", "nested and shared", "gradient"],
)
def test_in_turn_changes_no_result(run):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-6), run(ruled), run(plain))


def test_an_item_and_its_batch_share_one_trace():
    traces = []

    def counted(weights, row):
        traces.append(row.shape)
        return plain(weights, row)

    one = jax.jit(lambda row: in_turn(counted, True, WEIGHTS[0], row))
    jax.eval_shape(jax.vmap(one), ROWS[0])
    assert traces == [(3,)]


def test_the_items_after_the_last_wanted_one_are_left_out():
    wanted = np.array([True, False, True, False, False])
    rows = jax.vmap(lambda own, row: in_turn(plain, own, WEIGHTS[0], row))(wanted, ROWS[0])["row"]
    np.testing.assert_allclose(rows[:3], ROWS[0, :3], rtol=1e-6)
    assert not rows[3:].any()
