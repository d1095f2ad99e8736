"""Arrays in a file that is mapped into memory, so that processes share one copy.

safetensors would copy them on the way in and out, and does not align them as JAX needs.
"""

import json
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from hwrjax.core.arrays import ALIGNMENT
from hwrjax.errors import HwrjaxError
from hwrjax.io.atomic import atomic_write
from hwrjax.io.storage.tensors import Arrays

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
