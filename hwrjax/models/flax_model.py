"""A user's own Flax network as the first level, behind the default model's front end."""

import hashlib
from dataclasses import dataclass, field
from typing import Any, ClassVar

import cv2
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx, struct
from flax.core import unfreeze
from jaxtyping import Array, Float, UInt8

from hwrjax.errors import HwrjaxError
from hwrjax.first_level.tables import CtcTable
from hwrjax.image.band import FRAMINGS
from hwrjax.image.ink import Ink
from hwrjax.image.line_image import boxes_of_columns, find_line
from hwrjax.models.line_model import View
from hwrjax.models.model import Observation, Recogniser
from hwrjax.search.candidates import Candidates

_FEWEST_FRAMES = 64


class FlaxModel(Recogniser):
    """`hwrjax.research.flax_model` describes the network.

    Attributes:
        digest: Of what the network computes, so that no cache outlives an edit of its code.
    """

    batch: ClassVar[int] = 1
    shortlist: ClassVar[int] = 3
    variables: dict[str, Any]
    network: Any = struct.field(pytree_node=False)
    alphabet: str = struct.field(pytree_node=False)
    height: int = struct.field(pytree_node=False)
    stride: int = struct.field(pytree_node=False)
    digest: str = struct.field(pytree_node=False)

    @property
    def line_front_end(self) -> int:
        return 1

    def find_ink(self, pixels: UInt8[np.ndarray, "height width *colours"]) -> Ink | None:
        return find_line(pixels, framing=FRAMINGS[self.line_front_end])

    def observe(self, ink: Ink) -> Observation:
        rows, columns = ink.pixels.shape
        frames = max(1, round(columns * self.height / rows / self.stride))
        width, padded = frames * self.stride, max(_FEWEST_FRAMES, 1 << (frames - 1).bit_length())
        pixels = np.zeros((self.height, padded * self.stride), np.float32)
        shades = ink.pixels * np.float32(1 / 255)
        pixels[:, :width] = cv2.resize(shades, (width, self.height), interpolation=cv2.INTER_AREA)
        view = View(pixels, np.array(frames, np.int32))
        return Observation(view, boxes_of_columns(ink, width), self.stride)

    def first_level(self, inputs: View) -> CtcTable:
        log_probs = nn.log_softmax(self.network.apply(self.variables, inputs.pixels))
        return CtcTable(log_probs[:, 1:], log_probs[:, 0], inputs.length)

    def rescore(
        self, inputs: View, candidates: Candidates, log_priors: Float[Array, " symbols"]
    ) -> Float[Array, " candidates"]:
        return candidates.alignments.score


@dataclass(frozen=True)
class _Applied:
    """An NNX module behind Linen's `apply`, with its arrays in a dict, as a file has them."""

    graph: Any = field(repr=False)
    structure: Any = field(repr=False)
    keys: tuple[int, ...]  # The places of random keys, which a file holds as plain numbers.

    def apply(self, variables: dict[str, Array], pixels: Array) -> Array:
        leaves = [variables[name] for name in sorted(variables)]
        for place in self.keys:
            leaves[place] = jax.random.wrap_key_data(leaves[place])
        return nnx.merge(self.graph, self.structure.unflatten(leaves))(pixels)


def _split(network: Any, variables: Any) -> tuple[_Applied, dict[str, Array]]:
    """A copy in evaluation mode. `variables` may be its state, or what a model's file holds."""
    if isinstance(network, nnx.GraphDef):
        network = nnx.merge(network, variables)
    network = nnx.clone(network)
    if isinstance(variables, nnx.State):
        nnx.update(network, variables)
    network.eval()
    graph, state = nnx.split(network)
    leaves, structure = jax.tree.flatten(state)
    keys = tuple(at for at, x in enumerate(leaves) if jnp.issubdtype(x.dtype, jax.dtypes.prng_key))
    leaves = [jax.random.key_data(x) if at in keys else x for at, x in enumerate(leaves)]
    own = {f"{place:06}": leaf for place, leaf in enumerate(leaves)}
    if isinstance(variables, dict) and variables:
        if jax.tree.map(np.shape, variables) != jax.tree.map(np.shape, own):
            raise HwrjaxError(
                f"{type(network).__name__}: has other weights than these. Give the same network."
            )
        own = variables
    return _Applied(graph, structure, keys), own


def plug_in(network: Any, variables: Any, alphabet: str, height: int, stride: int) -> FlaxModel:
    """Check that the network's output fits the alphabet and the stride."""
    name = type(network).__name__
    if isinstance(network, nnx.Module | nnx.GraphDef):
        network, variables = _split(network, variables)
    if not hasattr(network, "apply") or variables is None:
        raise HwrjaxError(f"{name}: give an NNX module, or a Linen module with its variables.")
    pixels = jax.ShapeDtypeStruct((height, _FEWEST_FRAMES * stride), jnp.float32)
    logits = jax.eval_shape(network.apply, variables, pixels)
    wanted = (_FEWEST_FRAMES, len(alphabet) + 1)
    if (found := getattr(logits, "shape", type(logits).__name__)) != wanted:
        raise HwrjaxError(
            f"{name}: gives {found} for pixels of shape {pixels.shape}. Return "
            f"logits of shape {wanted}: a frame for every {stride} columns, and the blank first."
        )
    text = jax.jit(network.apply).lower(variables, pixels).as_text()
    digest = hashlib.sha256(text.encode()).hexdigest()
    return FlaxModel(unfreeze(variables), network, alphabet, height, stride, digest)
