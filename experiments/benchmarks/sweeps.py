"""How the time for the best entry grows with the lexicon, the frames, the batch and the devices."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from experiments.benchmarks.ctc import Posteriors
from experiments.harness.decoding import lexicon_around
from experiments.harness.study import Row, Study
from experiments.harness.timing import in_turns, on_several_devices
from hwrjax import research

_WORDS = 256


def lexicon_size(study: Study, posteriors: Posteriors) -> list[Row]:
    """Each lexicon holds the true entries."""
    rows, matrices = [], posteriors.matrices[:_WORDS]
    for size in study.scale((1_000, 10_000, 40_000, 80_000), (1_000,)):
        entries = lexicon_around(posteriors.texts[:_WORDS], posteriors.entries, size)
        rows.append({"entries": len(entries)} | _timed(posteriors.decoder(entries), [matrices]))
    return rows


def frames(study: Study, posteriors: Posteriors) -> list[Row]:
    """Every frame is repeated, as a network with a finer stride would give."""
    decode, rows = posteriors.decoder(), []
    for repeats in study.scale((1, 2, 4), (1,)):
        matrices = [np.repeat(matrix, repeats, axis=0) for matrix in posteriors.matrices[:_WORDS]]
        rows.append({"frames": len(matrices[0])} | _timed(decode, [matrices]))
    return rows


def batch_size(study: Study, posteriors: Posteriors) -> list[Row]:
    """Under vmap."""
    search = partial(jax.jit(_best_rows), _tree(posteriors))
    return [
        {"batch": size} | _timed(search, _batches(posteriors, size))
        for size in study.scale((1, 8, 64), (8,))
    ]


def devices(study: Study, posteriors: Posteriors) -> list[Row]:
    """Batches of 64 words, or fewer in a quick run, split over a mesh."""
    counts = study.scale((1, 2, 4, 8), (2,))
    return on_several_devices(_over_meshes, posteriors, study.scale(64, 8), counts)


def _over_meshes(posteriors: Posteriors, size: int, counts: Sequence[int]) -> list[Row]:
    batches, rows = _batches(posteriors, size), []
    for count in (n for n in counts if n <= jax.device_count()):
        mesh, words = Mesh(np.array(jax.devices()[:count]), "words"), PartitionSpec("words")
        tree = jax.device_put(_tree(posteriors), jax.NamedSharding(mesh, PartitionSpec()))
        specs = (PartitionSpec(), words)
        spread = jax.shard_map(
            _best_rows, mesh=mesh, in_specs=specs, out_specs=words, check_vma=False
        )
        rows.append({"devices": count} | _timed(partial(jax.jit(spread), tree), batches))
    return rows


def _best_rows(tree: Any, tables: research.CtcTable) -> jax.Array:
    return jax.vmap(research.search, (0, None))(tables, tree).rows


def _tree(posteriors: Posteriors) -> Any:
    return research.lexical_tree(posteriors.entries, posteriors.alphabet)


def _batches(posteriors: Posteriors, size: int) -> list[research.CtcTable]:
    tables = jax.device_get(posteriors.tables(slice(_WORDS)))
    return [
        jax.tree.map(lambda array, start=start: array[start : start + size], tables)
        for start in range(0, len(tables.blank) - size + 1, size)
    ]


def _timed(search: Callable[[Any], Any], batches: list[Any]) -> Row:
    def run() -> int:
        return sum(len(jax.block_until_ready(search(batch))) for batch in batches)

    ((words, seconds, compiling),) = in_turns({"search": run}).values()
    return {"ms a word": 1000 * seconds / words, "compile s": round(compiling, 1)}
