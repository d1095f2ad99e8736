"""PaddleOCR's pretrained weights (Apache-2.0), from the user's folder or from their makers."""

import hashlib
import os
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hwrjax.errors import HwrjaxError, warn
from hwrjax.models.networks import BLOCKS
from hwrjax.storage.cache import cache_path, load_cached, sole_builder, store_cached
from hwrjax.storage.tensors import Arrays

FOLDER_VARIABLE = "HWRJAX_WEIGHTS"
_PLAUSIBLE_BYTES = range(10**6, 10**8)
_ANSWER_SECONDS = 30
_has_warned = False


class MissingWeightsError(HwrjaxError):
    """They are not to be had. Wrong files in the user's folder give a plain `HwrjaxError`."""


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


class PretrainedWeights(NamedTuple):
    """A network's tensors, and the characters of its classes if it has any."""

    tensors: Arrays
    characters: list[str]


def weights_of(network: Network, *, may_download: bool = True) -> PretrainedWeights:
    """From the user's folder, the hub's cache or the hub, whichever has them first."""
    if found := _from_folder(network) or _first_in(network, _downloaded(network)):
        return found
    if not may_download:
        raise _missing(network, "no download was tried")
    # Commands that start together download once.
    with sole_builder(cache_path("weights", network.repository.encode())):
        found = _first_in(network, _downloaded(network)) or _first_in(network, _download(network))
    if not found:
        raise _missing(network, "the hub gave other files (check HF_ENDPOINT)")
    return found


def warn_of_fall_back(message: str, *, again: bool) -> None:
    """Unless `again`, a process that has been told of one is not told of the next."""
    global _has_warned
    if again or not _has_warned:
        _has_warned = True
        warn(message)


def _downloaded(network: Network) -> list[Path]:
    """The files of each revision in the hub's cache."""
    from huggingface_hub import constants

    folder = Path(constants.HF_HUB_CACHE, "models--" + network.repository.replace("/", "--"))
    return [file for name in network.files for file in sorted(folder.glob(f"snapshots/*/{name}"))]


def _download(network: Network) -> list[Path]:
    try:
        return [download(network.repository, network.revision, name) for name in network.files]
    except MissingWeightsError as error:
        raise _missing(network, str(error)) from error


def download(repository: str, revision: str | None, name: str) -> Path:
    """Forced, which replaces a damaged copy, and fails at once where there is no network."""
    from huggingface_hub import constants, hf_hub_download

    if constants.HF_HUB_OFFLINE:
        raise MissingWeightsError("HF_HUB_OFFLINE forbids a download")
    try:
        found = hf_hub_download(
            repository, name, revision=revision, force_download=True, etag_timeout=_ANSWER_SECONDS
        )
    except Exception as error:  # Their kinds depend on the version of the client.
        cause = error.__cause__ or error
        response = getattr(cause, "response", None)
        why = f"{cause!r:.100}" if response is None else f"HTTP {response.status_code}"
        raise MissingWeightsError(
            f"the download from {constants.ENDPOINT} failed ({why})"
        ) from error
    return Path(str(found))


def _missing(network: Network, cause: str) -> MissingWeightsError:
    state = "damaged" if _downloaded(network) else "not"
    return MissingWeightsError(
        f"the weights of {network.title} are {state} on this machine, and {cause}. Run this again "
        f"where huggingface.co can be reached, or put {' and '.join(network.files)} from "
        f"https://huggingface.co/{network.repository} into a folder and set {FOLDER_VARIABLE} "
        "to it."
    )


def _from_folder(network: Network) -> PretrainedWeights | None:
    """None if the folder holds nothing that was meant for this network."""
    if not (named := os.environ.get(FOLDER_VARIABLE)):
        return None
    folder = Path(named).expanduser()
    if not (os.path.isdir(folder) and os.access(folder, os.R_OK)):  # noqa: PTH112
        raise HwrjaxError(
            f"{folder}: {FOLDER_VARIABLE} names no folder that can be read. Set it to the folder "
            "that holds the weights, or unset it."
        )
    files = files_below(folder)
    if found := _first_in(network, files):
        return found
    other = DETECTOR if network == RECOGNISER else RECOGNISER
    for file in filter(_may_hold_weights, files):
        if _read(network, file):
            raise HwrjaxError(
                f"{file}: lacks the list of its characters. Put inference.yml from "
                f"https://huggingface.co/{network.repository} into {folder} too."
            )
    for file in filter(_may_hold_weights, files):
        if not _read(other, file):
            raise HwrjaxError(
                f"{file}: is damaged, or is not {network.title}, and {FOLDER_VARIABLE} holds no "
                f"file that is. Put {' and '.join(network.files)} from "
                f"https://huggingface.co/{network.repository} there, or unset {FOLDER_VARIABLE}."
            )
    return None


def files_below(folder: Path) -> list[Path]:
    """Those that are not hidden, down to four levels."""
    files = []
    for parent, folders, names in os.walk(folder, followlinks=True):
        deep = len(Path(parent).parts) - len(folder.parts) > 3
        folders[:] = [name for name in sorted(folders) if not (deep or name.startswith("."))]
        files += [Path(parent, name) for name in sorted(names) if not name.startswith(".")]
    return files


def _first_in(network: Network, files: list[Path]) -> PretrainedWeights | None:
    def surprise(file: Path) -> int:
        return abs(_size(file) - network.megabytes * 10**6)

    for file in sorted(filter(_may_hold_weights, files), key=surprise):
        found = _read(network, file, files)
        if found and (found.characters or not network.has_dictionary):
            return found
    return None


def _read(
    network: Network, file: Path, beside: list[Path] | None = None
) -> PretrainedWeights | None:
    """Parsing and checking take longer than reading a word does, so the result is cached."""
    if _size(file) not in _PLAUSIBLE_BYTES:
        return None
    status = file.stat()
    identity = (network.digest, str(file.resolve()), status.st_size, status.st_ctime_ns)
    path = cache_path("weights", ascii((*identity, status.st_mtime_ns)).encode())
    if cached := load_cached(path):
        return PretrainedWeights(cached[0], cached[1]["characters"].split("\n"))
    if not (found := read_onnx(network, file)):
        return None
    if network.has_dictionary and not found.characters:
        found = found._replace(characters=find_dictionary(beside or ()))
    if found.characters or not network.has_dictionary:
        store_cached(path, found.tensors, {"characters": "\n".join(found.characters)})
    return found


def _may_hold_weights(file: Path) -> bool:
    """The files of a language model may lie in the same folder."""
    is_other = file.suffix.lower() in (".json", ".safetensors", ".txt", ".model")
    return file.suffix.lower() == ".onnx" or (_size(file) in _PLAUSIBLE_BYTES and not is_other)


def _size(file: Path) -> int:
    with suppress(OSError):
        return file.stat().st_size
    return 0


# PaddleOCR's two networks (Apache-2.0), and how to tell their files from any others. Exports of one
# network differ in their bytes, so a file is known by the tensors that are used.


_RECOGNISERS_OWN = re.compile(
    r"(conv2d|batch_norm2d|linear)_\d+\.[wb]_\d|p2o\.pd_op\.reshape\.\d+\.0|helper\.reshape\.\d"
)
_CHARACTERS = 18_708
_CHARACTERS_DIGEST = "4b25ca434e890e3e9ed24a2da655c2726b84b4e24cb3424ab42b9b16296d6e23"
_LARGEST_DICTIONARY = 2**20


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


def read_onnx(network: Network, path: Path) -> PretrainedWeights | None:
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
    return PretrainedWeights(tensors, _checked(listed.split("\n")))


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


# PaddleOCR's recogniser as the parameters of our network.


_BATCH_NORM_EPSILON = 1e-5


def recogniser_params(alphabet: str) -> dict[str, Any]:
    """The pretrained parts of a `LineNetwork`. A character that they lack starts as unlikely."""
    weights, characters = weights_of(RECOGNISER)
    classes = {char: at for at, char in enumerate(characters, 1)}
    kernel, bias = weights["linear_8.w_0"], weights["linear_8.b_0"]
    classes[" "] = len(bias) - 1
    columns = np.array([0, *(classes.get(char, -1) for char in alphabet)])
    classifier = {
        "kernel": np.where(columns >= 0, kernel[:, columns], kernel.mean(1, keepdims=True)),
        "bias": np.where(columns >= 0, bias[columns], bias.mean()),
    }
    return {"encoder": _backbone(weights) | {"neck": _neck(weights)}, "classifier": classifier}


def _backbone(weights: dict[str, np.ndarray]) -> dict[str, Any]:
    # The export numbers the biases in the order of their use.
    biases = (weights[f"p2o.pd_op.reshape.{index}.0"].ravel() for index in count())

    def convolution(number: int) -> dict[str, np.ndarray]:
        kernel = weights[f"conv2d_{number}.w_0"].transpose(3, 2, 1, 0)
        return {"kernel": kernel[0, 0] if len(kernel) == 1 else kernel, "bias": next(biases)}

    names = ("first", "narrow", "widen", "join", "project")
    stem = {name: convolution(number) for number, name in enumerate(names, 68)}
    # Grey is the same in all three colours.
    stem["first"]["kernel"] = stem["first"]["kernel"].sum(2, keepdims=True)
    params: dict[str, Any] = {"stem": stem}
    excites = iter((7, 24, 34, 44, 57))
    numbers = (74, 78, 82, 85, 89, 93, 97, 101, 105, 109, 112, 116, 120)
    for index, (number, (_, excited)) in enumerate(zip(numbers, BLOCKS, strict=True)):
        kernel, bias = convolution(number).values()
        block: dict[str, Any] = {"depthwise": kernel[:, :, 0], "depthwise_bias": bias}
        if excited:
            first = next(excites)
            block |= {"squeeze": convolution(first), "excite": convolution(first + 1)}
        block |= {"expand": convolution(number + 1), "project": convolution(number + 2)}
        params[f"block{index}"] = block
    return params


def _neck(weights: dict[str, np.ndarray]) -> dict[str, Any]:
    def folded(number: int) -> dict[str, np.ndarray]:
        gain, shift, mean, variance = (
            weights[f"batch_norm2d_{number - 10}.{part}"] for part in ("w_0", "b_0", "w_1", "w_2")
        )
        gain = gain / np.sqrt(variance + _BATCH_NORM_EPSILON)
        kernel = weights[f"conv2d_{number}.w_0"].reshape(len(gain), -1).T
        return {"kernel": kernel * gain, "bias": shift - mean * gain}

    def linear(number: int) -> dict[str, np.ndarray]:
        return {"kernel": weights[f"linear_{number}.w_0"], "bias": weights[f"linear_{number}.b_0"]}

    def norm(number: int) -> dict[str, np.ndarray]:
        scale, bias = (weights[f"helper.reshape.{2 * number + part}"] for part in (0, 1))
        return {"scale": scale, "bias": bias}

    neck: dict[str, Any] = {"reduce": folded(65), "skip": folded(67), "norm": norm(4)}
    neck["depthwise"], neck["depthwise_bias"] = folded(66).values()
    for index in range(2):
        names = ("qkv", "mix", "expand", "project")
        neck[f"attention{index}"] = {
            **{name: linear(number) for number, name in enumerate(names, 4 * index)},
            **{f"norm{part}": norm(2 * index + part) for part in range(2)},
        }
    return neck
