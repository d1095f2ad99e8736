"""PaddleOCR's two networks (Apache-2.0), and how to tell their files from any others.

Exports of one network differ in their bytes, so a file is known by the tensors that are used.
"""

import hashlib
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hwrjax.io.storage.tensors import Arrays

_RECOGNISERS_OWN = re.compile(
    r"(conv2d|batch_norm2d|linear)_\d+\.[wb]_\d|p2o\.pd_op\.reshape\.\d+\.0|helper\.reshape\.\d"
)
_CHARACTERS = 18_708
_CHARACTERS_DIGEST = "4b25ca434e890e3e9ed24a2da655c2726b84b4e24cb3424ab42b9b16296d6e23"
_LARGEST_DICTIONARY = 2**20


class Network(NamedTuple):
    """A pretrained network.

    Attributes:
        repository: Its makers', on Hugging Face.
        files: Those that it needs of the repository, with the weights first.
        used: Picks what is used from all tensors, which come in the order of their first use.
    """

    title: str
    repository: str
    revision: str
    files: tuple[str, ...]
    megabytes: int
    used: Callable[[Arrays], Arrays]
    digest: str

    @property
    def has_dictionary(self) -> bool:
        """Whether it needs the list of its characters too."""
        return len(self.files) > 1


class Weights(NamedTuple):
    """A network's tensors, and the characters of its classes if it has any."""

    tensors: Arrays
    characters: list[str]


def _by_name(tensors: Arrays) -> Arrays:
    return {name: tensors[name] for name in sorted(filter(_RECOGNISERS_OWN.fullmatch, tensors))}


def _kernels_and_biases(tensors: Arrays) -> Arrays:
    return {name: array for name, array in tensors.items() if array.ndim == 4}


RECOGNISER = Network(
    "PP-OCRv6's small recogniser",
    "PaddlePaddle/PP-OCRv6_small_rec_onnx",
    "b8f84f0b80c529de40b4fbb3544b84fa7233a513",
    ("inference.onnx", "inference.yml"),
    21,
    _by_name,
    "517f1ecaa5c4075e7ee53f83d40a127b8a3bccc39fdd7d7c62c58a0393d5950b",
)
DETECTOR = Network(
    "PP-OCRv6's small text detector",
    "PaddlePaddle/PP-OCRv6_small_det_onnx",
    "28fe5895c24fd108c19eb3e8479f4ab385fbfc62",
    ("inference.onnx",),
    10,
    _kernels_and_biases,
    "cc0331925edf0f99699412fd400231c06d4cbf8f76325614a850ed5677ed0861",
)


def read_onnx(network: Network, path: Path) -> Weights | None:
    """None if the file is damaged or holds another network. Not every export has characters."""
    import onnx
    from google.protobuf.message import DecodeError

    try:
        model = onnx.load_model_from_string(path.read_bytes())
        stored = {tensor.name: tensor for tensor in model.graph.initializer} | {
            node.output[0]: node.attribute[0].t
            for node in model.graph.node
            if node.op_type == "Constant"
        }
        in_use = dict.fromkeys(name for node in model.graph.node for name in node.input)
        # Only what the file itself holds: a tensor may name another file for its data.
        arrays = {
            name: _without_denormals(onnx.numpy_helper.to_array(tensor))
            for name in in_use
            if (tensor := stored.get(name)) and tensor.dims and not tensor.data_location
        }
        # One export adds a bias after its convolution, and another keeps it inside as a vector.
        for node in model.graph.node:
            if node.op_type == "Conv" and len(node.input) == 3:
                arrays[node.input[2]] = arrays[node.input[2]].reshape(1, -1, 1, 1)
        tensors = network.used(arrays)
        listed = {entry.key: entry.value for entry in model.metadata_props}.get("character", "")
    except (DecodeError, OSError, ValueError, TypeError, LookupError):
        return None
    if digest_of(tensors) != network.digest:
        return None
    return Weights(tensors, _checked(listed.split("\n")))


def find_dictionary(files: Iterable[Path]) -> list[str]:
    """The recogniser's characters, from PaddleOCR's settings or a file with one on each line."""
    import yaml

    for file in files:
        with suppress(OSError, ValueError, LookupError, TypeError, yaml.YAMLError):
            if not _CHARACTERS < file.stat().st_size < _LARGEST_DICTIONARY:
                continue
            listed = (text := file.read_text("utf-8-sig")).split("\n")
            if "character_dict" in text:
                # This loader makes only strings, so "1" and "~" stay characters.
                settings = yaml.load(text, getattr(yaml, "CBaseLoader", yaml.BaseLoader))
                listed = settings["PostProcess"]["character_dict"]
            if characters := _checked(listed):
                return characters
    return []


def digest_of(tensors: Arrays) -> str:
    """Of their shapes and values, in their order."""
    digest = hashlib.sha256()
    for array in tensors.values():
        digest.update(repr(array.shape).encode())
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()


def _checked(listed: list[str]) -> list[str]:
    """Formats differ in how they keep white space, which no model of ours takes from the list."""
    characters = [str(char).strip() for char in listed[:_CHARACTERS]]
    digest = hashlib.sha256("\n".join(characters).encode(errors="replace")).hexdigest()
    return characters if digest == _CHARACTERS_DIGEST else []


def _without_denormals(array: np.ndarray) -> np.ndarray:
    """The makers' export has rounded them to zero, and other copies have not."""
    if array.dtype != np.float32:
        return array
    return np.where(abs(array) < np.finfo(np.float32).tiny, np.float32(0), array)
