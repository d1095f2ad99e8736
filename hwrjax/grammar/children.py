"""Follow a lexical tree's arc by its symbol, with one read from memory."""

import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import lax
from jaxtyping import Array, Int, UInt32

from hwrjax.core.arrays import AnyArray
from hwrjax.grammar.hashing import MISSING
from hwrjax.lexicon.tree import Tree

_BITS = 32


class Children(struct.PyTreeNode):
    """Siblings are neighbours, so a child is found by counting the bits below its own.

    Attributes:
        slots: The bit of each symbol. Those in no word share one that is never set.
        masks: For each node and each 32 slots: which have a child, and the first of those children.
    """

    slots: Int[AnyArray, " symbols"]
    masks: UInt32[AnyArray, "nodes+1 words 2"]

    def __call__(self, nodes: Array, symbols: Array) -> Array:
        """The children, or `MISSING`, which has none."""
        word, bit = jnp.divmod(jnp.asarray(self.slots)[symbols].astype(jnp.uint32), _BITS)
        mask, first = (jnp.asarray(self.masks)[nodes, word, field] for field in (0, 1))
        child = first + lax.population_count(mask & ((1 << bit) - 1))
        return jnp.where((mask >> bit) & 1, child.astype(jnp.int32), MISSING)


def children_of(tree: Tree, alphabet: str) -> Children:
    """The same arcs. A tree has its siblings in order of code point."""
    nodes = np.arange(1, 1 + tree.nodes.children[:, 1].sum())
    used = sorted(np.unique(tree.nodes.symbols[nodes]).tolist(), key=alphabet.__getitem__)
    slots = np.full(len(alphabet), len(used), np.int32)
    slots[used] = np.arange(len(used))
    words, bits = np.divmod(slots[tree.nodes.symbols[nodes]], _BITS)
    masks = np.zeros((len(tree.nodes.rows) + 1, len(used) // _BITS + 1, 2), np.uint32)
    np.add.at(masks[..., 0], (tree.parents[nodes], words), np.uint32(1) << bits.astype(np.uint32))
    counts = np.bitwise_count(masks[:-1, :, 0]).astype(int)
    masks[:-1, :, 1] = tree.nodes.children[:, :1] + counts.cumsum(1) - counts
    return Children(slots, masks)
