"""Exact CTC search against flashlight's beam search."""

from collections.abc import Callable, Sequence
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple

import jax
import numpy as np

import hwrjax
from experiments.harness.study import Rate, Row, Study
from experiments.harness.timing import in_turns
from hwrjax import research
from hwrjax.ops.shapes import stack_padded
from hwrjax.reading.metrics import summarise
from hwrjax.reading.views import observe_all

_BEAMS = (10, 100, 500)


class Posteriors(NamedTuple):
    """Log probabilities with the blank first, and the entries that their alphabet spells."""

    matrices: list[np.ndarray]
    texts: list[str]
    alphabet: str
    entries: list[str]

    def decoder(self, entries: Any = None, top: int = 1) -> Callable[[Any], list[hwrjax.Reading]]:
        """The public call, for a list of matrices."""
        lexicon = hwrjax.load_lexicon(self.entries if entries is None else entries)
        return partial(
            hwrjax.decode, alphabet=self.alphabet, lexicon=lexicon, top=top, blank="first"
        )

    def tables(self, rows: slice = slice(None)) -> research.CtcTable:
        """Some words as one batch."""
        own = self.matrices[rows]
        return research.ctc_table(stack_padded(own), np.array(list(map(len, own))))


def load_posteriors(study: Study) -> Posteriors:
    """The reference network's output if the data folder has it, or else the default model's."""
    if path := study.corpus.extra("ctc/test.npz"):
        saved = np.load(path)
        matrices, texts = list(saved["log_probs"].astype(np.float32)), saved["texts"].tolist()
        alphabet = "".join(saved["alphabet"])
    else:
        neural = hwrjax.load_model().recogniser
        examples = study.corpus.examples("test", neural)
        encoded = [seen.inputs for seen in observe_all(neural, (one.ink for one in examples))]
        matrices = [np.log(one.posteriors[: one.length] + 1e-30) for one in encoded]
        texts, alphabet = [one.text for one in examples], neural.alphabet
    return Posteriors(matrices, texts, alphabet, study.corpus.spellable(alphabet))


def against_beam_search(study: Study, posteriors: Posteriors) -> list[Row]:
    """A search error is a list that differs from the exhaustive scan's."""
    matrices, texts, alphabet, entries = posteriors
    best = posteriors.decoder()
    runs: dict[str, Callable[[], Any]] = {"decode, best entry": partial(best, matrices)}
    if not study.quick:
        runs["decode, ten best"] = partial(posteriors.decoder(top=10), matrices)
        runs["decode, best entry, a call for each word"] = lambda: [best(x)[0] for x in matrices]
    if find_spec("flashlight"):
        from experiments.peers.flashlight import Flashlight

        peer = Flashlight(entries, alphabet)
        emissions = [peer.prepare(matrix) for matrix in matrices]

        def beam_search(beam: int) -> list[int]:
            return [peer(one, beam) for one in emissions]

        runs |= {f"flashlight, beam {beam}": partial(beam_search, beam) for beam in _BEAMS}
    else:
        study.note("flashlight-text is not installed, so it is left out.")

    exact, rows = _exhaustive_lists(posteriors), []
    for name, (found, seconds, compiling) in in_turns(runs, study.scale(3, 1)).items():
        row: Row = {"search": name, "ms a word": 1000 * seconds / len(texts)}
        if isinstance(found[0], hwrjax.Reading):
            lists = [[one.text for one in reading.hypotheses] for reading in found]
            row["compile s"] = round(compiling, 1)
            row["calibration error"] = f"{summarise(found, texts)['calibration_error']:.1%}"
        else:
            lists = [[entries[at] if at >= 0 else ""] for at in found]
        row["search errors"] = sum(a != b[: len(a) or 1] for a, b in zip(lists, exact, strict=True))
        rows.append(
            row | {"top-1": Rate([a[:1] == [b] for a, b in zip(lists, texts, strict=True)])}
        )
    return rows


def _exhaustive_lists(posteriors: Posteriors) -> list[Sequence[str]]:
    tree = research.lexical_tree(posteriors.entries, posteriors.alphabet)
    scan = partial(research.search, count=10, method="exhaustive")
    found = jax.vmap(scan, (0, None))(posteriors.tables(), tree).rows.tolist()
    return [[posteriors.entries[row] for row in rows if row >= 0] for rows in found]
