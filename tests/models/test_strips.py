import chex
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hwrjax import load_model
from hwrjax.formats.images import sources_of
from hwrjax.reading.views import plan_strips, prepare
from tests.factories import DEMO


@given(st.lists(st.integers(2, 255).map(lambda pairs: 2 * pairs), max_size=48))
def test_every_line_gets_room_in_one_of_two_sizes(lengths):
    strips = plan_strips(lengths)
    assert sorted(line for _, lines in strips for line in lines) == list(range(len(lengths)))
    for size, lines in strips:
        assert size in (128, 512) and sum(lengths[line] + 2 for line in lines) <= size


@pytest.mark.parametrize("name", ["neural", "fast"])
def test_a_line_reads_the_same_whatever_shares_its_strip(name):
    recogniser, sources = load_model(name).recogniser, list(sources_of(sorted(DEMO.glob("*.png"))))
    for source, together in zip(sources, prepare(recogniser, sources), strict=True):
        (alone,) = prepare(recogniser, [source])
        chex.assert_trees_all_close(
            together.observation.inputs, alone.observation.inputs, atol=1e-4
        )
