"""Flax's pytree nodes as named arrays and JSON settings, and back."""

from typing import Any, get_type_hints

import jax
import numpy as np
from flax import struct
from flax.traverse_util import flatten_dict, unflatten_dict

from hwrjax.io.storage.tensors import Arrays


def take_apart(node: Any) -> tuple[Arrays, dict[str, Any]]:
    """The arrays and the other fields of a node or a dict of nodes, by paths such as `a/b`."""
    fields = flatten_dict(_as_dict(node), sep="/")
    kinds = (jax.Array, np.ndarray, np.generic)
    arrays = {name: np.asarray(x) for name, x in fields.items() if isinstance(x, kinds)}
    return arrays, {name: x for name, x in fields.items() if name not in arrays}


def nest(arrays: Arrays, settings: dict[str, Any]) -> dict[str, Any]:
    """What `take_apart` gave, as nested dicts."""
    return unflatten_dict(arrays | settings, sep="/")


def build(kind: Any, fields: Any, **kinds: Any) -> Any:
    """A node from nested dicts. `kinds` gives the classes that its annotations leave open."""
    if not (isinstance(kind, type) and issubclass(kind, struct.PyTreeNode)):
        return fields
    kinds = get_type_hints(kind) | kinds
    return kind(**{name: build(kinds[name], value) for name, value in fields.items()})


def _as_dict(node: Any) -> Any:
    fields = vars(node) if isinstance(node, struct.PyTreeNode) else node
    return {k: _as_dict(v) for k, v in fields.items()} if isinstance(fields, dict) else node
