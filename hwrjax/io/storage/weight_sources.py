"""Pretrained weights: from the user's folder, from a copy on this machine, or from their makers."""

import os
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

from hwrjax.errors import HwrjaxError, warn
from hwrjax.io.storage import hub
from hwrjax.io.storage.cache import cache_path, load_cached, store_cached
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
_has_warned = False


class MissingWeightsError(HwrjaxError):
    """They are not to be had. Weights that are there, but wrong, give a plain `HwrjaxError`."""


def weights_of(network: Network, *, patient: bool = True, download: bool = True) -> Weights:
    """From the first source that has them. Unless it is `patient`, it gives the hub 3 seconds."""
    if found := _from_folder(network):
        return found
    cached, packaged = hub.cached_files(network), rapidocr_copy(network)
    if found := _first_in(network, cached) or _first_in(network, [packaged] if packaged else []):
        return found
    try:
        if not download:
            raise hub.HubError("no download was tried")
        files = hub.download(network, patient=patient, anew=bool(cached))
    except hub.HubError as error:
        for file in filter(_may_hold_weights, cached):
            if not _read(network, file):
                raise HwrjaxError(f"{file}: is damaged, and {error}. {remedy(network)}") from error
        place = f"in {packaged} are damaged or others" if packaged else "are not on this machine"
        raise MissingWeightsError(
            f"the weights of {network.title} {place}, and {error}. {remedy(network)}"
        ) from error
    if found := _first_in(network, files):
        return found
    raise HwrjaxError(
        f"{files[0]}: was downloaded, but is not {network.title}. Check HF_ENDPOINT, and delete "
        f"{files[0].parents[2]}. {remedy(network)}"
    )


def remedy(network: Network) -> str:
    """How to get them, as a sentence."""
    return (
        f"Run this again where huggingface.co can be reached, or put {' and '.join(network.files)} "
        f"from https://huggingface.co/{network.repository} into a folder and set "
        f"{FOLDER_VARIABLE} to it."
    )


def warn_of_fall_back(message: str, *, again: bool) -> None:
    """Unless `again`, a process that has been told of one is not told of the next."""
    global _has_warned
    if again or not _has_warned:
        _has_warned = True
        warn(message)


def rapidocr_copy(network: Network) -> Path | None:
    """Earlier releases of hwrjax installed that package, which is never imported."""
    with suppress(ImportError, ValueError):
        if (package := find_spec("rapidocr")) and package.origin:
            file = Path(package.origin).parent / "models" / network.rapidocr_file
            return file if file.is_file() else None
    return None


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
