"""Arrays in files: the container of models and checkpoints, and that of the cache."""

import json
import zlib
from pathlib import Path
from typing import Any, get_type_hints

import jax
import numpy as np
from flax import struct
from flax.traverse_util import flatten_dict, unflatten_dict

from hwrjax.errors import HwrjaxError
from hwrjax.ops.shapes import ALIGNMENT
from hwrjax.storage.outputs import atomic_write

Arrays = dict[str, np.ndarray]


def write_tensors(path: Path, kind: str, version: int, arrays: Arrays, header: Any) -> None:
    """Atomically write arrays and a JSON header, under a checksum."""
    from safetensors.numpy import save

    arrays = {name: np.asarray(array, order="C") for name, array in arrays.items()}
    text = json.dumps(header)
    metadata = {
        "format": f"hwrjax-{kind}",
        "version": str(version),
        "header": text,
        "checksum": _checksum(arrays, text),
    }
    with atomic_write(path) as file:
        file.write(save(arrays, metadata))


def read_tensors(path: Path, kind: str, version: int) -> tuple[Arrays, Any]:
    """The arrays and header of a file of this `kind`, written in `version` or before."""
    from safetensors import SafetensorError, safe_open

    damaged = f"{path}: damaged or not a hwrjax {kind}. Copy it afresh, or train again."
    try:
        with safe_open(path, "np") as file:
            metadata = file.metadata() or {}
            if metadata["format"] != f"hwrjax-{kind}":
                raise HwrjaxError(damaged)
            if int(metadata["version"]) > version:
                raise HwrjaxError(
                    f"{path}: a {kind} in format {metadata['version']}, and this hwrjax reads up "
                    f"to format {version}. Upgrade hwrjax."
                )
            arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        if metadata["checksum"] != _checksum(arrays, metadata["header"]):
            raise HwrjaxError(damaged)
        return arrays, json.loads(metadata["header"])
    except (SafetensorError, KeyError, ValueError, TypeError, RecursionError) as error:
        raise HwrjaxError(damaged) from error
    except OSError as error:
        raise HwrjaxError(f"{path}: cannot be opened as a {kind}. Check the path.") from error


def _checksum(arrays: Arrays, header: str) -> str:
    checksum = zlib.crc32(header.encode())
    for name in sorted(arrays):
        checksum = zlib.crc32(arrays[name].tobytes(), zlib.crc32(name.encode(), checksum))
    return f"{checksum:08x}"


# Flax's pytree nodes as named arrays and JSON settings, and back.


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
    is_node = isinstance(kind, type) and issubclass(kind, struct.PyTreeNode)
    if not is_node or isinstance(fields, kind):
        return fields
    kinds = get_type_hints(kind) | kinds
    return kind(**{name: build(kinds[name], value) for name, value in fields.items()})


def _as_dict(node: Any) -> Any:
    fields = vars(node) if isinstance(node, struct.PyTreeNode) else node
    return {k: _as_dict(v) for k, v in fields.items()} if isinstance(fields, dict) else node


# Arrays in a file that is mapped into memory, so that processes share one copy. safetensors would
# copy them on the way in and out, and does not align them as JAX needs.


_FOOTER = np.dtype([("index", "<u8"), ("checksum", "<u8")])


def write_mapped(path: Path, arrays: Arrays, header: Any) -> None:
    """Atomically write the arrays, a JSON index, and its place and a checksum."""
    places, parts, index = {}, list[Any](), 0
    for name, array in arrays.items():
        places[name] = (array.shape, array.dtype.str, index)
        parts += [np.ravel(array).view(np.uint8), bytes(-array.nbytes % ALIGNMENT)]
        index += array.nbytes + len(parts[-1])
    checksum = index
    with atomic_write(path) as file:
        for part in (*parts, json.dumps([places, header]).encode()):
            checksum = zlib.crc32(part, checksum)
            file.write(part)
        file.write(np.array((index, checksum), _FOOTER).tobytes())


def read_mapped(path: Path) -> tuple[Arrays, Any]:
    """Read-only arrays, and the header."""
    if path.stat().st_size > _FOOTER.itemsize:
        memory = np.asarray(np.memmap(path, np.uint8, "r"))
        content = memory[: -_FOOTER.itemsize]
        index, checksum = memory[len(content) :].view(_FOOTER).item()
        if zlib.crc32(content.data, index) == checksum:
            places, header = json.loads(content[index:].tobytes())
            return {
                name: np.ndarray(shape, dtype, content, offset)
                for name, (shape, dtype, offset) in places.items()
            }, header
    raise HwrjaxError(f"{path}: is damaged. Delete it.")
