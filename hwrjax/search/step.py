"""All that a search needs to know about a model: how to add one character to many prefixes."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from hwrjax.lexicon.tree import ROOT, Nodes, Tree
from hwrjax.ops import loops
from hwrjax.ops.compiler import barrier, rows

Prefixes = Float[Array, "lanes channels cuts"]
"""The score of each prefix up to each cut. A channel is a letter case, or CTC's blank."""
Store = Float[Array, "slots channels*cuts"]
"""Prefixes as long rows, which XLA copies faster than short ones."""
Lanes = Int[Array, " lanes"]
Flags = Bool[Array, " lanes"]

LONGEST_BOUNDED = 24
"""Bounds tell this many characters still to come apart. The last count stands for all above it."""


class Step(Protocol):
    """A first-level table, prepared for searching a tree."""

    @property
    def start(self) -> Float[Array, "channels cuts"]:
        """The empty prefix."""

    def extend(self, store: Store, slots: Lanes, symbols: Lanes, doubled: Flags) -> Prefixes:
        """Append a symbol to the prefix in each slot. `doubled` marks a repeat of its last one."""

    def finish(self, prefixes: Prefixes) -> Float[Array, " lanes"]:
        """The log score of each prefix as a whole word."""


class BoundedStep(Step, Protocol):
    """A step that lets the search prune."""

    @property
    def floor(self) -> Float[Array, ""] | None:
        """The log score below which the step's arithmetic is not exact, if there is one."""

    def bound(self, prefixes: Prefixes, remaining: Int[Array, "lanes 2"]) -> Float[Array, " lanes"]:
        """No word scores more, if it adds between `remaining[0]` and `remaining[1]` characters."""


class CompletionBounds:
    """The most that the rest of a word can score, for every range of its length."""

    def __init__(self, by_length: Float[Array, "lengths *cuts"]) -> None:
        lengths = jnp.arange(LONGEST_BOUNDED + 1)

        def widen(best: Array, most: Array) -> tuple[Array, Array]:
            begun = (lengths < most).reshape(-1, *[1] * (by_length.ndim - 1))
            best = jnp.where(begun, jnp.maximum(best, by_length[most]), by_length[most])
            return best, best

        self.by_range = loops.scan(widen, by_length, lengths)[1].reshape(-1, *by_length.shape[1:])

    def __call__(self, remaining: Int[Array, "lanes 2"]) -> Float[Array, "lanes *cuts"]:
        return rows(self.by_range, range_row(remaining))


def range_row(remaining: Int[Array, "*lanes 2"]) -> Int[Array, " *lanes"]:
    """Where `CompletionBounds` keep each range of lengths."""
    fewest, most = jnp.minimum(remaining, LONGEST_BOUNDED).T
    return most * (LONGEST_BOUNDED + 1) + fewest


def new_store(step: Step, slots: int) -> Store:
    """Room for the prefixes that a search may come back to, with the empty one in slot 0."""
    return jnp.zeros((slots, step.start.size), step.start.dtype).at[0].set(step.start.ravel())


def save(store: Store, block: Int[Array, ""], prefixes: Prefixes) -> Store:
    """Overwrite one block of a store."""
    lanes = len(prefixes)
    flat = prefixes.reshape(lanes, *store.shape[1:]).astype(store.dtype)
    return lax.dynamic_update_slice_in_dim(
        store, flat, block * lanes, 0, allow_negative_indices=False
    )


# Lanes that the words of a batch share: each holds one node of the tree, for one word.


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
    store, scores, bounds = step.extend(store, barrier(work), target)
    bounds = jnp.where(used, bounds + own.best_priors, -jnp.inf)
    return Visit(store, scores + own.priors, bounds, own)


def waiting_at(nodes: Nodes, slots: Array, words: Array) -> Int[Array, "*lanes 5"]:
    """The fields of `Waiting` as rows, which move in one piece."""
    fields = (*jnp.unstack(nodes.children, axis=-1), slots, nodes.symbols, words)
    return jnp.stack([field.astype(jnp.int32) for field in fields], axis=-1)


# What the searches' loops share.


Carried = TypeVar("Carried")
_SAFE = {"allow_negative_indices": False}


class _ScanState(NamedTuple):
    carried: Any
    outputs: Any


def typed_as(new: Carried, old: Carried) -> Carried:
    """A loop's next carry in the types of its first, whether or not JAX's default is 64 bits."""
    return jax.tree.map(lambda one, other: jnp.asarray(one, other.dtype), new, old)


def scan_frames(
    step: Callable[[Carried, Any], tuple[Carried, Any]],
    start: Carried,
    frames: Any,
    idle: Any,
    length: Int[Array, ""],
    *,
    reverse: bool = False,
) -> tuple[Carried, Any]:
    """`lax.scan` over the first `length` frames, so that padding is free. Its output is `idle`."""

    def advance(done: Array, state: _ScanState) -> _ScanState:
        at = length - 1 - done if reverse else done
        rows = jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, at, 0, False, **_SAFE), frames)
        carried, output = step(state.carried, rows)
        outputs = jax.tree.map(
            lambda a, x: lax.dynamic_update_index_in_dim(a, x, at, 0, **_SAFE),
            state.outputs,
            typed_as(output, idle),
        )
        return _ScanState(typed_as(carried, start), outputs)

    size = len(jax.tree.leaves(frames)[0])
    outputs = jax.tree.map(lambda one: jnp.broadcast_to(one, (size, *one.shape)), idle)
    return loops.fori_loop(0, length, advance, _ScanState(start, outputs))


def pack(tree: Any, like: Any) -> UInt32[Array, "fields *lanes"]:
    """Fields of 32 bits as one array. XLA then compiles and runs one copy in place of many."""
    fields = jnp.broadcast_arrays(*jax.tree.leaves(typed_as(tree, like)))
    return jnp.stack([lax.bitcast_convert_type(field, jnp.uint32) for field in fields])


def unpack(packed: UInt32[Array, "fields *lanes"], like: Carried) -> Carried:
    """The fields again."""
    leaves, structure = jax.tree.flatten(like)
    return jax.tree.unflatten(
        structure,
        [
            lax.bitcast_convert_type(row, leaf.dtype)
            for row, leaf in zip(packed, leaves, strict=True)
        ],
    )
