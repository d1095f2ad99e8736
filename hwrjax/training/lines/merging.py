"""Join a tuned network with the one that it started from, so that it keeps what both know.

Each dense layer becomes the least-squares fit to the tuned layer's outputs on the collection's
lines, and to the first layer's on handwriting in general (Jin et al., 2023, RegMean). That needs
only the second moments of the layer's inputs on each, and the general ones are bundled.
"""

from functools import partial
from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict
from jaxtyping import Array, Float

from hwrjax.io.storage.models import BUNDLED_FOLDER
from hwrjax.io.storage.tensors import read_tensors, write_tensors
from hwrjax.models.lines.layers import Linear, SegmentIds
from hwrjax.models.lines.model import LineModel
from hwrjax.training.lines.strips import LINES, DrawAnyLine, lay_strips

Moments = dict[str, Float[np.ndarray, "inputs inputs"]]
"""By the path of each layer's kernel."""
GENERAL_MOMENTS = BUNDLED_FOLDER / "input_moments.safetensors"
_KIND, _VERSION, _RANK = "moments", 1, 48
_GENERAL_WEIGHT, _GAIN, _RIDGE = 1.7, 1.25, 0.003
"""Chosen on the validation lines of Hooker and GNHK."""
_SHARE_OF_THE_REST, _SHARE_OF_ALL = 0.4, 0.65
"""Weights with no moments, or a network with none, go only part of the way (Wortsman, 2022)."""
_STRENGTH = 0.3


def merge(start: LineModel, tuned: LineModel, own: Moments, general: Moments) -> LineModel:
    """The tuned model, less the changes that matter more to other hands than to its `own`."""
    first, last = (flatten_dict(jax.device_get(one.params), sep="/") for one in (start, tuned))

    def kept(path: str) -> np.ndarray:
        change = last[path] - first[path]
        if path not in general or path not in own:
            return (_SHARE_OF_THE_REST if general else _SHARE_OF_ALL) * change
        ours, theirs = own[path].astype(float), general[path].astype(float)
        ridge = np.diag(_RIDGE * np.diag(ours + theirs) + 1e-9)
        both = ours + ridge + _GENERAL_WEIGHT * (theirs + ridge)
        return _GAIN * np.linalg.solve(both, (ours + ridge) @ change)

    params = {path: (first[path] + kept(path)).astype(np.float32) for path in first}
    return tuned.replace(params=jax.device_put(unflatten_dict(params, sep="/")))


def input_moments(
    model: LineModel, draw: DrawAnyLine, frames: int, strips: int, random: np.random.Generator
) -> Moments:
    """The mean outer product of each dense layer's inputs, over so many strips of drawn lines."""
    total: Moments = {}
    for _ in range(strips):
        laid = lay_strips(draw, model.alphabet, frames, random, count=1, strength=_STRENGTH)
        found = _moments(model.network(LINES), model.params, laid.pixels[0], laid.segment_ids[0])
        total = {path: total.get(path, 0) + np.asarray(x) / strips for path, x in found.items()}
    return total


def general_moments(model: LineModel, path: Path = GENERAL_MOMENTS) -> Moments:
    """They are those of the default network. The small one has none."""
    if "encoder" not in model.params:
        return {}
    moments = {}
    for name, stored in read_tensors(path, _KIND, _VERSION)[0].items():
        scales, factors = np.exp(stored[:, 0].astype(float)), stored[:, 1:].astype(float)
        correlations = factors @ factors.T
        np.fill_diagonal(correlations, 1)
        moments[name] = correlations * np.outer(scales, scales)
    return moments


def save_moments(moments: Moments, path: Path, credit: str) -> None:
    """Each input's log scale, and the main factors of their correlations, in half precision."""
    arrays = {}
    for name, matrix in moments.items():
        scales = np.sqrt(np.diag(matrix)) + 1e-6
        values, vectors = np.linalg.eigh(matrix / np.outer(scales, scales))
        factors = vectors[:, -_RANK:] * np.sqrt(values[-_RANK:].clip(0))
        arrays[name] = np.column_stack([np.log(scales), factors]).astype(np.float16)
    write_tensors(path, _KIND, _VERSION, arrays, {"credit": credit})


@partial(jax.jit, static_argnums=0)
def _moments(
    network: nn.Module, params: Any, pixels: Float[Array, "height width"], segment_ids: SegmentIds
) -> dict[str, Array]:
    found = {}

    def record(call: Any, arguments: tuple, options: dict, context: Any) -> Any:
        if isinstance(context.module, Linear) and context.method_name == "__call__":
            inputs = arguments[0].reshape(-1, arguments[0].shape[-1])
            # A layer that sees only each line's mean gets too few rows.
            if len(inputs) > LINES:
                found["/".join([*context.module.path, "kernel"])] = inputs.T @ inputs / len(inputs)
        return call(*arguments, **options)

    with nn.intercept_methods(record):
        network.apply({"params": params}, pixels, segment_ids)
    return found
