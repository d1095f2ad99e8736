"""Exact CTC search against flashlight's beam search."""

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple

import jax
import numpy as np

from experiments.harness.study import Rate, Row, Study
from experiments.harness.timing import timed
from hwrjax import load_model
from hwrjax.lexicon.tree import Tree, build_trees
from hwrjax.pipeline.decoding import ctc_table
from hwrjax.pipeline.observing import observe
from hwrjax.runtime.programs import run_cached
from hwrjax.search.first_pass import Method, first_pass


class Posteriors(NamedTuple):
    """Log probabilities with the blank first, and the entries that their alphabet spells."""

    matrices: list[np.ndarray]
    texts: list[str]
    alphabet: str
    entries: list[str]


def load_posteriors(study: Study) -> Posteriors:
    """The reference network's output if the data folder has it, or else the default model's."""
    if path := study.corpus.extra("ctc/test.npz"):
        saved = np.load(path)
        matrices, texts = list(saved["log_probs"].astype(np.float32)), saved["texts"].tolist()
        alphabet = "".join(saved["alphabet"])
    else:
        neural = load_model().recogniser
        examples = study.corpus.examples("test", neural)
        encoded = [observe(neural, one.ink).inputs for one in examples]
        matrices = [np.log(one.posteriors[: one.length] + 1e-30) for one in encoded]
        texts, alphabet = [one.text for one in examples], neural.alphabet
    return Posteriors(matrices, texts, alphabet, study.corpus.spellable(alphabet))


def searcher(tree: Tree, count: int = 1, method: Method = "certified") -> Callable[[Any], Any]:
    """From a table on the host to the best rows, with the backtracking that `decode` does."""
    on_device = jax.device_put(tree)
    return lambda table: run_cached(first_pass, table, on_device, count=count, method=method).rows


def against_beam_search(study: Study, posteriors: Posteriors) -> list[Row]:
    """A search error is a list that differs from the exhaustive scan's."""
    matrices, texts, alphabet, entries = posteriors
    tree, tables = build_trees(entries, alphabet)[0], [ctc_table(matrix, 0) for matrix in matrices]
    timings = {"exhaustive, ten best": timed(searcher(tree, 10, "exhaustive"), tables)}
    if not study.quick:
        timings["certified, ten best"] = timed(searcher(tree, 10), tables)
    timings["certified, best entry"] = timed(searcher(tree), tables)
    if find_spec("flashlight"):
        from experiments.peers.flashlight import Flashlight

        peer = Flashlight(entries, alphabet)
        emissions = [peer.prepare(matrix) for matrix in matrices]
        for beam in (10, 100, 500):
            timings[f"flashlight, beam {beam}"] = timed(partial(peer, beam=beam), emissions)
    else:
        study.note("flashlight-text is not installed, so it is left out.")

    exact, rows = np.array(timings["exhaustive, ten best"].results), []
    for name, timing in timings.items():
        found = np.reshape(timing.results, (len(texts), -1))
        errors = int((found != exact[:, : found.shape[1]]).any(1).sum())
        hits = [
            row >= 0 and entries[row] == text for row, text in zip(found[:, 0], texts, strict=True)
        ]
        rows.append(
            {"search": name, **timing.columns(), "search errors": errors, "top-1": Rate(hits)}
        )
    return rows
