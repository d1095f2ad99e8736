"""The recogniser's pieces, as pure functions on plain arrays. docs/research.md has an example.

Those that take a table take one, and are ready for `jax.jit`, `jax.vmap` and, where they give a
likelihood, `jax.grad`. A symbol is an index into an alphabet, and scores are natural logs.
"""

from hwrjax.first_level.tables import CtcTable, SpanTable
from hwrjax.research.grammars import automaton, encode, lexical_tree, pattern_automaton
from hwrjax.research.likelihoods import (
    entry_log_likelihoods,
    lexicon_log_likelihood,
    lexicon_loss,
    log_likelihood,
)
from hwrjax.research.searches import NBest, align, search
from hwrjax.research.tables import ctc_table, first_level, flax_model
from hwrjax.search.alignment import Alignment

__all__ = [
    "Alignment",
    "CtcTable",
    "NBest",
    "SpanTable",
    "align",
    "automaton",
    "ctc_table",
    "encode",
    "entry_log_likelihoods",
    "first_level",
    "flax_model",
    "lexical_tree",
    "lexicon_log_likelihood",
    "lexicon_loss",
    "log_likelihood",
    "pattern_automaton",
    "search",
]
