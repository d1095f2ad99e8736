"""The decoder stands alone, and importing hwrjax changes nothing."""

import subprocess
import sys
from pathlib import Path

import hwrjax

DECODER = """
import gc, sys
collector = gc.isenabled(), gc.get_threshold(), gc.get_freeze_count()
import hwrjax
assert not {"jax", "numpy"} & set(sys.modules)
assert collector == (gc.isenabled(), gc.get_threshold(), gc.get_freeze_count())

import chex, flax.linen, flax.struct, jax, numpy
from jaxtyping import Array, Float, PyTree
before = set(sys.modules)
import hwrjax.recognize
from hwrjax import recognize, research
table = research.ctc_table(numpy.log([[0.1, 0.8, 0.1], [0.1, 0.1, 0.8]]))
found = research.search(table, research.lexical_tree(["ba", "ab"], "ab"))
assert callable(recognize) and found.rows[0] == 1
print(*{name.partition(".")[0] for name in set(sys.modules) - before} - sys.stdlib_module_names)
"""


def test_the_decoder_needs_only_jaxs_own_family():
    added = subprocess.check_output([sys.executable, "-c", DECODER], text=True).split()
    assert "hwrjax" in added and set(added) <= {"hwrjax", "jax", "jaxlib", "jaxtyping", "numpy"}


def test_every_public_name_loads():
    assert all(getattr(hwrjax, name) for name in dir(hwrjax)) and len(dir(hwrjax)) > 30


def test_nothing_private_of_jax_is_used():
    files = [*Path(hwrjax.__file__).parent.rglob("*.py"), *Path(__file__).parent.rglob("*.py")]
    assert [file for file in files if "jax" + "._src" in file.read_text("utf-8")] == []
