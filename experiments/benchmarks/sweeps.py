"""How the time for the best entry grows with the lexicon, the frames, the batch and the devices."""

from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from experiments.benchmarks.ctc import Posteriors, searcher
from experiments.harness.decoding import lexicon_around
from experiments.harness.study import Row, Study
from experiments.harness.timing import Timing, timed
from hwrjax.batches import stack_padded
from hwrjax.lexicon.tree import Tree, build_trees
from hwrjax.pipeline.decoding import ctc_table
from hwrjax.search.first_pass import search
from hwrjax.xla_hints import jit_outermost

_WORDS = 256


def lexicon_size(study: Study, posteriors: Posteriors) -> list[Row]:
    """Each lexicon holds the true entries."""
    rows, tables = [], _tables(posteriors)
    for size in study.scale((1_000, 10_000, 40_000, 80_000), (1_000,)):
        entries = lexicon_around(posteriors.texts[:_WORDS], posteriors.entries, size)
        timing = timed(searcher(build_trees(entries, posteriors.alphabet)[0]), tables)
        rows.append(_row("entries", len(entries), timing))
    return rows


def frames(study: Study, posteriors: Posteriors) -> list[Row]:
    """Every frame is repeated, as a network with a finer stride would give."""
    search_one = searcher(_tree(posteriors))
    tables = [_tables(posteriors, repeats) for repeats in study.scale((1, 2, 4), (1,))]
    return [_row("frames", len(own[0].blank), timed(search_one, own)) for own in tables]


def batch_size(study: Study, posteriors: Posteriors) -> list[Row]:
    """Under vmap."""
    search_batch = partial(jit_outermost(_search_batch), _tree(posteriors))
    return [
        _row("batch", size, timed(search_batch, _batches(posteriors, size)), size)
        for size in study.scale((1, 8, 64), (8,))
    ]


def devices(study: Study, posteriors: Posteriors) -> list[Row]:
    """Batches of 64 words, or fewer in a quick run, split over a mesh."""
    size, rows = study.scale(64, 8), []
    for count in (n for n in study.scale((1, 2, 4, 8), (2,)) if n <= jax.device_count()):
        mesh, words = Mesh(np.array(jax.devices()[:count]), "words"), PartitionSpec("words")
        tree = jax.device_put(_tree(posteriors), jax.NamedSharding(mesh, PartitionSpec()))
        spread = jax.shard_map(
            _search_batch,
            mesh=mesh,
            in_specs=(PartitionSpec(), words),
            out_specs=words,
            check_vma=False,
        )
        timing = timed(partial(jit_outermost(spread), tree), _batches(posteriors, size))
        rows.append(_row("devices", count, timing, size))
    return rows


def _search_batch(tree: Tree, tables: Any) -> jax.Array:
    one = jax.custom_batching.sequential_vmap(
        lambda table, tree: search(table, tree, count=1).nodes
    )
    return jax.vmap(one, (0, None))(tables, tree)


def _tree(posteriors: Posteriors) -> Tree:
    return jax.device_put(build_trees(posteriors.entries, posteriors.alphabet)[0])


def _tables(posteriors: Posteriors, repeats: int = 1) -> list[Any]:
    return [
        ctc_table(np.repeat(matrix, repeats, axis=0), 0) for matrix in posteriors.matrices[:_WORDS]
    ]


def _batches(posteriors: Posteriors, size: int) -> list[Any]:
    tables = _tables(posteriors)
    return [
        stack_padded(tables[start : start + size])
        for start in range(0, len(tables) - size + 1, size)
    ]


def _row(name: str, value: int, timing: Timing, words: int = 1) -> Row:
    return {
        name: value,
        "ms a word": timing.mean / words,
        "compile s": round(timing.compile_seconds, 1),
    }
