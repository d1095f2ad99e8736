"""The versioned safetensors container behind models, checkpoints and caches."""

import json
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from hwrjax.errors import HwrjaxError
from hwrjax.io.atomic import atomic_write

Arrays = dict[str, np.ndarray]


def write_tensors(path: Path, kind: str, version: int, arrays: Arrays, header: Any) -> None:
    """Atomically write arrays and a JSON header, under a checksum."""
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
