"""The recogniser's pieces, as pure functions on plain arrays. docs/research.md has an example.

Those that take a table take one, and are ready for `jax.jit`, `jax.vmap` and, where they give a
likelihood, `jax.grad`. A symbol is an index into an alphabet, and scores are natural logs.
"""

from hwrjax.first_level.tables import CtcTable, SpanTable
from hwrjax.research.inference import NBest, align, character_posteriors, search
from hwrjax.research.inputs import (
    automaton,
    ctc_table,
    encode,
    first_level,
    flax_model,
    lexical_tree,
    pattern_automaton,
    with_priors,
)
from hwrjax.research.sums import (
    Samples,
    entry_log_likelihoods,
    lexicon_log_likelihood,
    lexicon_loss,
    log_likelihood,
    log_partition,
    marginals,
    sample,
)
from hwrjax.search.candidates import Alignment

__all__ = [
    "Alignment",
    "CtcTable",
    "NBest",
    "Samples",
    "SpanTable",
    "align",
    "automaton",
    "character_posteriors",
    "ctc_table",
    "encode",
    "entry_log_likelihoods",
    "first_level",
    "flax_model",
    "lexical_tree",
    "lexicon_log_likelihood",
    "lexicon_loss",
    "log_likelihood",
    "log_partition",
    "marginals",
    "pattern_automaton",
    "sample",
    "search",
    "with_priors",
]
