"""Keep traced programs on disk. JAX's own cache saves compiling them, but not the tracing."""

from collections.abc import Callable
from functools import lru_cache
from threading import Lock
from typing import Any, TypeVar

import flax
import jax
import numpy as np

from hwrjax.core.forks import refuse_if_forked
from hwrjax.core.xla_hints import for_outermost, jit_outermost
from hwrjax.io.storage.cache import cache_path, load_cached, store_cached
from hwrjax.models.lines.precision import reads_in_bfloat16
from hwrjax.rescoring.evidence import Evidence
from hwrjax.rescoring.ranking import Ranking
from hwrjax.search.alignment import Alignment, Candidates
from hwrjax.search.found import FirstPass, Found, Trace

Result = TypeVar("Result")
_COMPILING = Lock()
"""Two threads that meet a new shape together would each compile it."""

for _kind in (Ranking, FirstPass, Candidates, Alignment, Evidence, Found, Trace):
    jax.export.register_namedtuple_serialization(_kind, serialized_name=f"hwrjax.{_kind.__name__}")


def run_cached(function: Callable[..., Result], *arguments: Any, **static: Any) -> Result:
    """`function(*arguments, **static)`, for a function of this package."""
    refuse_if_forked()
    leaves, structure = jax.tree.flatten(arguments)
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    with _COMPILING:
        program = _program(function, structure, shapes, tuple(static.items()))
    return program(*leaves)


@lru_cache(maxsize=256)
def _program(
    function: Callable[..., Any], structure: Any, shapes: tuple, static: tuple
) -> Callable[..., Any]:
    numerics = [jax.config.values[n] for n in ("jax_enable_x64", "jax_default_matmul_precision")]
    setting: tuple = (jax.__version__, flax.__version__, jax.default_backend(), numerics)
    setting += (reads_in_bfloat16(),)
    key = repr((function.__name__, structure, shapes, static, setting))
    path = cache_path("programs", key.encode(errors="surrogatepass"))
    specifications = [jax.ShapeDtypeStruct(*shape) for shape in shapes]
    if found := load_cached(path):
        serialised = bytearray(found[0]["program"])
    else:
        flat = jax.jit(lambda *leaves: function(*structure.unflatten(leaves), **dict(static)))
        with for_outermost():
            serialised = jax.export.export(flat)(*specifications).serialize()
        store_cached(path, {"program": np.frombuffer(serialised, np.uint8)}, {})
    return jit_outermost(jax.export.deserialize(serialised).call).lower(*specifications).compile()
