"""Pretrained weights: from the user's folder, or from their makers on Hugging Face."""

import os
from contextlib import suppress
from functools import partial
from pathlib import Path

from hwrjax.errors import HwrjaxError, warn
from hwrjax.io.storage.cache import cache_path, load_cached, sole_builder, store_cached
from hwrjax.io.storage.paddle_files import (
    DETECTOR,
    RECOGNISER,
    Network,
    Weights,
    find_dictionary,
    read_onnx,
)

FOLDER_VARIABLE = "HWRJAX_WEIGHTS"
_PLAUSIBLE_BYTES = range(10**6, 10**8)
_ANSWER_SECONDS = 30
_has_warned = False


class MissingWeightsError(HwrjaxError):
    """They are not to be had. Wrong files in the user's folder give a plain `HwrjaxError`."""


def weights_of(network: Network, *, download: bool = True) -> Weights:
    """From the user's folder, the hub's cache or the hub, whichever has them first."""
    if found := _from_folder(network) or _first_in(network, _downloaded(network)):
        return found
    if not download:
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
    """Forced, which replaces a damaged copy, and fails at once where there is no network."""
    from huggingface_hub import constants, hf_hub_download

    if constants.HF_HUB_OFFLINE:
        raise _missing(network, "HF_HUB_OFFLINE forbids a download")
    fetch = partial(
        hf_hub_download,
        network.repository,
        revision=network.revision,
        force_download=True,
        etag_timeout=_ANSWER_SECONDS,
    )
    try:
        return [Path(str(fetch(name))) for name in network.files]
    except Exception as error:  # Their kinds depend on the version of the client.
        cause = error.__cause__ or error
        response = getattr(cause, "response", None)
        why = f"{cause!r:.100}" if response is None else f"HTTP {response.status_code}"
        raise _missing(network, f"the download from {constants.ENDPOINT} failed ({why})") from error


def _missing(network: Network, cause: str) -> MissingWeightsError:
    state = "damaged" if _downloaded(network) else "not"
    return MissingWeightsError(
        f"the weights of {network.title} are {state} on this machine, and {cause}. Run this again "
        f"where huggingface.co can be reached, or put {' and '.join(network.files)} from "
        f"https://huggingface.co/{network.repository} into a folder and set {FOLDER_VARIABLE} "
        "to it."
    )


def _from_folder(network: Network) -> Weights | None:
    """None if the folder holds nothing that was meant for this network."""
    if not (named := os.environ.get(FOLDER_VARIABLE)):
        return None
    folder = Path(named).expanduser()
    if not (os.path.isdir(folder) and os.access(folder, os.R_OK)):  # noqa: PTH112
        raise HwrjaxError(
            f"{folder}: {FOLDER_VARIABLE} names no folder that can be read. Set it to the folder "
            "that holds the weights, or unset it."
        )
    files = _files_below(folder)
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


def _files_below(folder: Path) -> list[Path]:
    files = []
    for parent, folders, names in os.walk(folder, followlinks=True):
        deep = len(Path(parent).parts) - len(folder.parts) > 3
        folders[:] = [name for name in sorted(folders) if not (deep or name.startswith("."))]
        files += [Path(parent, name) for name in sorted(names) if not name.startswith(".")]
    return files


def _first_in(network: Network, files: list[Path]) -> Weights | None:
    def surprise(file: Path) -> int:
        return abs(_size(file) - network.megabytes * 10**6)

    for file in sorted(filter(_may_hold_weights, files), key=surprise):
        found = _read(network, file, files)
        if found and (found.characters or not network.has_dictionary):
            return found
    return None


def _read(network: Network, file: Path, beside: list[Path] | None = None) -> Weights | None:
    """Parsing and checking take longer than reading a word does, so the result is cached."""
    if _size(file) not in _PLAUSIBLE_BYTES:
        return None
    status = file.stat()
    identity = (network.digest, str(file.resolve()), status.st_size, status.st_ctime_ns)
    path = cache_path("weights", ascii((*identity, status.st_mtime_ns)).encode())
    if cached := load_cached(path):
        return Weights(cached[0], cached[1]["characters"].split("\n"))
    if not (found := read_onnx(network, file)):
        return None
    if network.has_dictionary and not found.characters:
        found = found._replace(characters=find_dictionary(beside or ()))
    if found.characters or not network.has_dictionary:
        store_cached(path, found.tensors, {"characters": "\n".join(found.characters)})
    return found


def _may_hold_weights(file: Path) -> bool:
    return file.suffix.lower() == ".onnx" or _size(file) in _PLAUSIBLE_BYTES


def _size(file: Path) -> int:
    with suppress(OSError):
        return file.stat().st_size
    return 0
