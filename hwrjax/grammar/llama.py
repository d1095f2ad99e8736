"""A causal language model of the Llama family (Touvron et al., 2023), for trees of hypotheses.

Each token names the earlier ones that it sees, so all hypotheses of a line share one cache.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import flax.linen as nn
import jax.numpy as jnp
from flax import struct
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt16

from hwrjax.ops.compiler import barrier
from hwrjax.ops.precision import product, reads_in_bfloat16
from hwrjax.ops.pytrees import Node
from hwrjax.ops.shapes import AnyArray


class Memory(NamedTuple):
    """The keys and the values of some tokens. In a layer they lack the first axis."""

    keys: Float[Array, "layers lines groups slots size"]
    values: Float[Array, "layers lines groups slots size"]


class Sight(NamedTuple):
    """Where some new tokens stand, and which of the remembered ones and of themselves they see."""

    positions: Int[Array, "lines tokens"]
    sees: Bool[Array, "lines tokens slots+tokens"]


class Llama(Node):
    """Its weights, with each kind of matrix stacked over the layers.

    The matrices are the bits of bfloat16. On a CPU, XLA would widen all of them to slice one out.

    Attributes:
        head: From a hidden state to the logits.
        embedding: None if it is the head's transpose.
        frequencies: Those of the rotary position embedding.
        groups: The heads of keys and values, each of which serves some heads of queries.
    """

    layers: dict[str, Any]
    norm: Float[AnyArray, " width"]
    head: UInt16[AnyArray, "width vocabulary"]
    embedding: UInt16[AnyArray, "vocabulary width"] | None
    frequencies: Float[AnyArray, " size/2"]
    groups: int = struct.field(pytree_node=False)
    epsilon: float = struct.field(pytree_node=False)

    def __call__(
        self, tokens: Int[Array, "lines tokens"], sight: Sight, memory: Memory
    ) -> tuple[Float[Array, "lines tokens width"], Memory]:
        """The tokens' last hidden states, and their own keys and values."""
        x = (
            jnp.moveaxis(self.head[:, tokens], 0, -1)
            if self.embedding is None
            else self.embedding[tokens]
        )
        angles = sight.positions[:, None, :, None, None] * self.frequencies
        stack = nn.scan(
            _Layer, variable_axes={"params": 0}, in_axes=(0, nn.broadcast, nn.broadcast)
        )(self.groups, self.epsilon)
        turns = jnp.cos(angles), jnp.sin(angles)
        x, own = stack.apply(
            {"params": self.layers}, _floats(x).astype(jnp.float32), memory, turns, sight.sees
        )
        return _normed(x, self.norm, self.epsilon), Memory(*own)

    def logits(self, hidden: Float[Array, "*tokens width"]) -> Float[Array, "*tokens vocabulary"]:
        """Of the next token."""
        return barrier(_times(hidden, self.head))

    def no_memory(self, lines: int, slots: int) -> Memory:
        """Room for so many tokens."""
        shape = len(self.layers["norm0"]), lines, self.groups, slots, 2 * len(self.frequencies)
        return Memory(jnp.zeros(shape, jnp.float32), jnp.zeros(shape, jnp.float32))


class _Layer(nn.Module):
    """Queries, keys and values come of one matrix, and so do the gate and what it lets through."""

    groups: int
    epsilon: float

    def __call__(
        self, x: Float[Array, "lines tokens width"], memory: Memory, turns: tuple, sees: Array
    ) -> tuple[Array, Memory]:
        weights, size = self.variables["params"], memory.keys.shape[-1]
        mixed = _times(_normed(x, weights["norm0"], self.epsilon), weights["qkv"])
        mixed += weights.get("qkv_bias", 0)
        shared = self.groups * size
        parts = mixed[..., : -2 * shared], mixed[..., -2 * shared : -shared], mixed[..., -shared:]
        queries, keys, values = (
            one.reshape(*x.shape[:2], self.groups, -1, size).swapaxes(1, 2) for one in parts
        )
        queries, own = (
            _turned(queries, *turns),
            Memory(_turned(keys, *turns)[..., 0, :], values[..., 0, :]),
        )

        scores = [jnp.einsum("lgths,lgms->lgthm", queries, one.keys) for one in (memory, own)]
        scores = jnp.where(sees[:, None, :, None], jnp.concatenate(scores, -1) / size**0.5, -1e30)  # type: ignore[assignment]
        shares = jnp.split(nn.softmax(scores), [memory.keys.shape[2]], axis=-1)  # type: ignore[arg-type]
        seen = sum(
            jnp.einsum("lgthm,lgms->ltghs", share, one.values)
            for share, one in zip(shares, (memory, own), strict=True)
        )
        x += _times(jnp.reshape(seen, (*x.shape[:2], -1)), weights["mix"])
        gate, passed = jnp.split(
            _times(_normed(x, weights["norm1"], self.epsilon), weights["expand"]), 2, -1
        )
        return x + _times(nn.silu(gate) * passed, weights["project"]), own


def _times(x: Array, kernel: Array) -> Array:
    flat = product(x.reshape(-1, x.shape[-1]), _floats(kernel), reads_in_bfloat16())
    return flat.reshape(*x.shape[:-1], -1).astype(jnp.float32)


def _floats(bits: UInt16[Array, "*shape"]) -> Float[Array, "*shape"]:
    return lax.bitcast_convert_type(bits, jnp.bfloat16)


def _normed(x: Array, scale: Array, epsilon: float) -> Array:
    return x * scale / jnp.sqrt((x * x).mean(-1, keepdims=True) + epsilon)


def _turned(x: Array, cosines: Array, sines: Array) -> Array:
    first, second = jnp.split(x, 2, axis=-1)
    turned = [first * cosines - second * sines, second * cosines + first * sines]
    return jnp.concatenate(turned, axis=-1, dtype=x.dtype)


@dataclass(frozen=True, eq=False, repr=False)
class CausalModel:
    """A pretrained model and its tokenizer, from `load_language_model`. Its fields are not public.

    Attributes:
        name: Its name on the hub, or its folder from the root.
        digest: Of its files.
        first: The token that starts a text.
        pieces: What each token adds to a text.
    """

    name: str
    digest: str
    network: Llama
    tokenizer: Any
    first: int
    pieces: list[str]

    def __repr__(self) -> str:
        return f"<LanguageModel {self.name}: {len(self.pieces):,} tokens>"
