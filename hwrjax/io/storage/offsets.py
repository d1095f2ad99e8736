"""A model that builds on pretrained weights stores only how far training has moved them."""

from pathlib import Path
from typing import Any

import jax
import numpy as np
from flax.traverse_util import flatten_dict

from hwrjax.errors import HwrjaxError
from hwrjax.io.storage.paddle_files import RECOGNISER
from hwrjax.io.storage.pretrained import recogniser_params
from hwrjax.io.storage.tensors import Arrays

_NETWORK = "recogniser/params/"
_BASE = "6f327246b50388f3c176ae304bd95767ea6dc0c9ae92153ef8cbe210b3c14884"
"""The SHA-256 of the first file that held the pretrained tensors names them, from any source."""


def to_offsets(arrays: Arrays, header: dict[str, Any]) -> tuple[Arrays, dict[str, Any]]:
    """The network's weights less the pretrained ones, in half precision, and what they need."""
    start = _pretrained(header)
    offsets = {
        name: (array - start.get(name, 0)).astype(np.float16)
        for name, array in arrays.items()
        if name.startswith(_NETWORK)
    }
    builds_on = {"file": RECOGNISER.repository, "sha256": _BASE}
    return arrays | offsets, header | {"builds_on": builds_on}


def from_offsets(arrays: Arrays, header: dict[str, Any], path: Path) -> dict[str, Any]:
    """Undo `to_offsets`. The weights go to the device at once, as every image needs them."""
    if (wanted := header["builds_on"]["sha256"]) != _BASE:
        raise HwrjaxError(
            f"{path}: builds on weights with the SHA-256 {wanted[:12]}, but this hwrjax knows only "
            f"those of {RECOGNISER.title}. Upgrade hwrjax, or train again."
        )
    start = _pretrained(header)
    weights = {
        name: array.astype(np.float32) + start.get(name, 0)
        for name, array in arrays.items()
        if name.startswith(_NETWORK)
    }
    return arrays | jax.device_put(weights)


def _pretrained(header: dict[str, Any]) -> Arrays:
    params = recogniser_params(header["settings"]["recogniser/alphabet"])
    return {_NETWORK + name: array for name, array in flatten_dict(params, sep="/").items()}
