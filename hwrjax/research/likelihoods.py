"""Sums over alignments and over a lexicon. Each has a gradient."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from hwrjax.errors import HwrjaxError
from hwrjax.first_level.tables import Table
from hwrjax.lexicon.tree import Tree
from hwrjax.research.tables import checked, checked_spelling
from hwrjax.search import steps
from hwrjax.search.level_building import score_all


@jax.jit
def log_likelihood(
    table: Table, symbols: Int[Array, " characters"], length: Int[Array, ""] | None = None
) -> Float[Array, ""]:
    """The first `length` symbols, summed over all their alignments.

    It is `-inf` if they cannot fit, or if the table lacks one of them.
    """
    table = checked(table)
    symbols, length, spelled = checked_spelling(table, symbols, length)
    return jnp.where(spelled, steps.log_likelihood(table, symbols, length), -jnp.inf)


def entry_log_likelihoods(table: Table, tree: Tree) -> Float[Array, " rows"]:
    """Each word's `log_likelihood` plus its log prior, by row. Spare rows of `-inf` follow."""
    if not isinstance(tree, Tree):
        raise HwrjaxError("the tree is of the wrong kind. Pass what lexical_tree returns.")
    return _score_all(checked(table, len(tree.groups)), tree)


def lexicon_log_likelihood(table: Table, tree: Tree) -> Float[Array, ""]:
    """The sum over all words and their alignments. Its negative is a loss that needs no label."""
    return _total(entry_log_likelihoods(table, tree))


def lexicon_loss(table: Table, tree: Tree, row: Int[Array, ""]) -> Float[Array, ""]:
    """Minus the log of one word's share of the lexicon: maximum mutual information (Bahl, 1986).

    A word that cannot fit the table has an infinite loss and no gradient.
    """
    scores = entry_log_likelihoods(table, tree)
    own = scores.at[row].get(mode="fill", fill_value=-jnp.inf, wrap_negative_indices=False)
    return jnp.where(own > -jnp.inf, _total(scores) - own, jnp.inf)


@jax.jit
def _score_all(table: Table, tree: Tree) -> Float[Array, " rows"]:
    return score_all(steps.summing_step(table, tree.depth, tree.backward), tree, padding=True)


def _total(scores: Float[Array, " rows"]) -> Float[Array, ""]:
    # The gradient of logsumexp is NaN where nothing fits.
    fits = scores.max() > -jnp.inf
    return jnp.where(fits, jax.nn.logsumexp(jnp.where(fits, scores, 0)), -jnp.inf)
