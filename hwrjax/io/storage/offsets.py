"""A model that builds on pretrained weights stores only how far training has moved them."""

from pathlib import Path
from typing import Any

import jax
import numpy as np
from flax.traverse_util import flatten_dict

from hwrjax.errors import HwrjaxError
from hwrjax.io.storage.pretrained import (
    RECOGNISER,
    REMEDY,
    recogniser_params,
    weights_hash,
    weights_path,
)
from hwrjax.io.storage.tensors import Arrays

_NETWORK = "recogniser/params/"


def to_offsets(arrays: Arrays, header: dict[str, Any]) -> tuple[Arrays, dict[str, Any]]:
    """The network's weights less the pretrained ones, in half precision, and what they need."""
    start = _pretrained(header)
    offsets = {
        name: (array - start.get(name, 0)).astype(np.float16)
        for name, array in arrays.items()
        if name.startswith(_NETWORK)
    }
    builds_on = {"file": RECOGNISER, "sha256": weights_hash(RECOGNISER)}
    return arrays | offsets, header | {"builds_on": builds_on}


def from_offsets(arrays: Arrays, header: dict[str, Any], path: Path) -> dict[str, Any]:
    """Undo `to_offsets`. The weights go to the device at once, as every image needs them."""
    wanted, found = header["builds_on"]["sha256"], weights_hash(RECOGNISER)
    if wanted != found:
        raise HwrjaxError(
            f"{path}: builds on weights with the SHA-256 {wanted[:12]}, but "
            f"{weights_path(RECOGNISER)} has {found[:12]}. {REMEDY}"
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
