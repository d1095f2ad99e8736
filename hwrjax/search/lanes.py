"""Lanes that the words of a batch share: each holds one node of the tree, for one word."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, UInt32

from hwrjax.core.xla_hints import apart
from hwrjax.lexicon.tree import ROOT, Nodes, Tree


class Waiting(NamedTuple):
    """Prefixes, each with its unvisited children, its slot in the store and its last symbol."""

    first_child: Int[Array, " prefixes"]
    children: Int[Array, " prefixes"]
    slot: Int[Array, " prefixes"]
    symbol: Int[Array, " prefixes"]
    word: Int[Array, " prefixes"]


class Work(NamedTuple):
    """For each lane, a symbol to append to the prefix in a slot, and what the tree has below it.

    Attributes:
        doubled: Whether the symbol repeats the prefix's last.
        needed: No score below this matters, here or further down.
    """

    words: Int[Array, " lanes"]
    slots: Int[Array, " lanes"]
    symbols: Int[Array, " lanes"]
    doubled: Bool[Array, " lanes"]
    remaining: Int[Array, "lanes 2"]
    letters: UInt32[Array, " lanes"]
    needed: Float[Array, " lanes"]


class SharedStep(Protocol):
    """The tables of a batch, prepared for a search that prunes.

    Its store is a stack of blocks of prefixes. Lane `i` of block 0 is word `i`'s empty prefix.
    """

    @property
    def upper_bound(self) -> Float[Array, " words"]:
        """No string scores more."""

    @property
    def floor(self) -> Float[Array, " words"]:
        """The log score below which the step's arithmetic is not exact."""

    def estimating(self) -> "SharedStep":
        """The same with likely scores in place of bounds, by which a beam ranks prefixes better."""

    def new_store(self, blocks: int, lanes: int) -> Any:
        """A pytree of arrays whose first axis is the block."""

    def extend(self, store: Any, work: Work, target: Int[Array, ""]) -> tuple[Any, Array, Array]:
        """The store with the new prefixes in the `target` block, their scores, and their bounds.

        A score is that of the prefix as a word, and a bound is on all longer words.
        """


class Visit(NamedTuple):
    """A block of nodes, scored with their priors. A spare lane scores `-inf`."""

    store: Any
    scores: Float[Array, " lanes"]
    bounds: Float[Array, " lanes"]
    nodes: Nodes


def visit(
    step: SharedStep,
    tree: Tree,
    store: Any,
    parents: Waiting,
    nodes: Int[Array, " lanes"],
    thresholds: Float[Array, " lanes"],
    target: Int[Array, ""],
) -> Visit:
    """Score one child of each parent, into a block of the store. The root stands for none."""
    own, used = tree.at(nodes), nodes != ROOT
    work = Work(
        parents.word,
        parents.slot,
        jnp.maximum(own.symbols, 0),
        own.symbols == parents.symbol,
        own.remaining,
        own.letters,
        jnp.where(used, thresholds - jnp.maximum(own.priors, own.best_priors), jnp.inf),
    )
    store, scores, bounds = step.extend(store, apart(work), target)
    bounds = jnp.where(used, bounds + own.best_priors, -jnp.inf)
    return Visit(store, scores + own.priors, bounds, own)


def waiting_at(nodes: Nodes, slots: Array, words: Array) -> Int[Array, "*lanes 5"]:
    """The fields of `Waiting` as rows, which move in one piece."""
    fields = (*jnp.unstack(nodes.children, axis=-1), slots, nodes.symbols, words)
    return jnp.stack([field.astype(jnp.int32) for field in fields], axis=-1)
