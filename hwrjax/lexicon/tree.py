"""The lexical tree as flat arrays."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Int32, UInt32

from hwrjax.core.arrays import AnyArray
from hwrjax.core.xla_hints import rows

ROOT = 0
NO_ROW = -1
NO_SYMBOL = -1
GROUPS = 32
BLOCK = 248
"""Not a power of two, whose strides would collide in the cache."""
RECORD = np.dtype(
    [
        ("children", "<i4", 2),
        ("symbols", "<i4"),
        ("rows", "<i4"),
        ("priors", "<f4"),
        ("best_priors", "<f4"),
        ("remaining", "<i2", 2),
        ("letters", "<u4"),
    ]
)
"""All that a search asks of a node lies in one line of the processor's cache."""


class Nodes(NamedTuple):
    """Some nodes of a tree.

    Attributes:
        children: Each node's first child and its number of children.
        symbols: The symbol that leads to it.
        rows: The spelling that ends at it, or `NO_ROW`.
        priors: That spelling's log prior, or `-inf`.
        best_priors: The best log prior strictly below it.
        remaining: The fewest and the most characters that a longer spelling adds.
        letters: A bit for each group of symbols that occurs strictly below it.
    """

    children: Int[AnyArray, "*nodes 2"]
    symbols: Int[AnyArray, " *nodes"]
    rows: Int[AnyArray, " *nodes"]
    priors: Float[AnyArray, " *nodes"]
    best_priors: Float[AnyArray, " *nodes"]
    remaining: Int[AnyArray, "*nodes 2"]
    letters: UInt32[AnyArray, " *nodes"]


class Schedule(struct.PyTreeNode):
    """The steps of the exhaustive scan, each of which extends one block of nodes.

    Scores live in a stack of blocks. Slot `i` is lane `i % BLOCK` of block `i // BLOCK`, and the
    root starts in slot 0.

    Attributes:
        symbols: The symbol of each step's nodes. Spare lanes hold 0.
        doubled: Whether it repeats the parent's.
        sources: The slot of each node's parent.
        targets: The block that each step writes.
        endings: Where in the flattened steps and lanes each spelling ends, in order of row.
        ending_nodes: The same as nodes. The padding is the root, at which nothing ends.
        steps: The number of real steps.
        blocks: The height that the stack may reach.
    """

    symbols: Int[AnyArray, "steps lanes"]
    doubled: Bool[AnyArray, "steps lanes"]
    sources: Int[AnyArray, "steps lanes"]
    targets: Int[AnyArray, " steps"]
    endings: Int[AnyArray, " spellings"]
    ending_nodes: Int[AnyArray, " spellings"]
    steps: Int[AnyArray, ""]
    blocks: int = struct.field(pytree_node=False)


class Tree(struct.PyTreeNode):
    """One shard of spellings, as a pytree. Its fields are not public.

    Attributes:
        records: Each node's `RECORD`. Nodes lie level by level, so siblings are neighbours.
        parents: Each node's parent. The root is its own.
        groups: Each symbol's group. A letter shares one with its other case and its accents.
        schedule: The order in which the exhaustive scan takes the nodes.
        depth: No spelling is longer than this.
        backward: Whether paths from the root spell from the last character to the first.
    """

    records: Int32[AnyArray, "nodes 8"]
    parents: Int[AnyArray, " nodes"]
    groups: Int[AnyArray, " symbols"]
    schedule: Schedule
    depth: int = struct.field(pytree_node=False)
    backward: bool = struct.field(pytree_node=False)

    @property
    def nodes(self) -> Nodes:
        """All of them, as views on the host."""
        return view_of(np.asarray(self.records))

    def at(self, nodes: Int[Array, " *nodes"] | int) -> Nodes:
        """Some of them, on the device."""
        found = rows(self.records, jnp.ravel(nodes)).reshape(*jnp.shape(nodes), -1)
        symbols, row, prior, best_prior, remaining, letters = jnp.unstack(found[..., 2:], axis=-1)
        return Nodes(
            found[..., :2],
            symbols,
            row,
            lax.bitcast_convert_type(prior, jnp.float32),
            lax.bitcast_convert_type(best_prior, jnp.float32),
            jnp.stack([remaining & 0xFFFF, remaining >> 16], axis=-1),
            lax.bitcast_convert_type(letters, jnp.uint32),
        )


def view_of(records: Int32[np.ndarray, "nodes 8"]) -> Nodes:
    """The fields of the records, in the same memory."""
    return Nodes(*(records.view(RECORD)[:, 0][name] for name in Nodes._fields))
