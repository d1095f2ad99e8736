"""The makers' repositories on Hugging Face, and the hub's cache of them."""

import time
from concurrent.futures import Future, wait
from pathlib import Path
from threading import Thread

from hwrjax.io.storage.paddle_files import Network

_BRIEF_SECONDS, _PATIENT_SECONDS, _TICK = 3.0, 30.0, 0.25
_answers: dict[str, bool] = {}
"""Whether each hub answered in time, so that this process does not try its patience twice."""


class HubError(Exception):
    """Why nothing was downloaded, as a clause."""


def cached_files(network: Network) -> list[Path]:
    """The files of each revision in the hub's cache."""
    from huggingface_hub import constants

    folder = Path(constants.HF_HUB_CACHE, "models--" + network.repository.replace("/", "--"))
    return [file for name in network.files for file in sorted(folder.glob(f"snapshots/*/{name}"))]


def download(network: Network, *, patient: bool, anew: bool) -> list[Path]:
    """Into the hub's cache, with its progress bar. `anew` replaces what is there."""
    from huggingface_hub import constants, hf_hub_download

    if constants.HF_HUB_OFFLINE:
        raise HubError("HF_HUB_OFFLINE forbids a download")
    # The client would try again and again, for minutes, before it gave up.
    _ask_once(network, constants.ENDPOINT, patient)
    try:
        return [
            Path(
                hf_hub_download(
                    network.repository, name, revision=network.revision, force_download=anew
                )
            )
            for name in network.files
        ]
    except Exception as error:  # Their kinds depend on the version of the client.
        raise HubError(f"the download from {constants.ENDPOINT} failed ({_why(error)})") from error


def _ask_once(network: Network, hub: str, patient: bool) -> None:
    from huggingface_hub import get_hf_file_metadata, hf_hub_url

    silent = HubError(f"{hub} does not answer")
    if not (patient := patient or _answers.get(hub, False)) and hub in _answers:
        raise silent
    seconds, answer = _PATIENT_SECONDS if patient else _BRIEF_SECONDS, Future[Exception | None]()
    url = hf_hub_url(network.repository, network.files[0], revision=network.revision, endpoint=hub)

    def ask() -> None:
        try:
            get_hf_file_metadata(url, timeout=2 * seconds)
            answer.set_result(None)
        except Exception as error:
            answer.set_result(error)

    # On a thread, since the look-up of a name heeds no time-out.
    Thread(target=ask, daemon=True).start()
    if not _ends_within(answer, seconds):
        _answers[hub] = False
        raise silent
    if error := answer.result():
        raise HubError(f"{hub} does not give them ({_why(error)})") from error
    _answers[hub] = True


def _ends_within(answer: Future, seconds: float) -> bool:
    """Only idle time counts: on a busy machine the client may take that long to set itself up."""
    for _ in range(round(_PATIENT_SECONDS / _TICK)):
        if seconds <= 0:
            break
        before = time.process_time()
        if wait([answer], _TICK).done:
            return True
        seconds -= _TICK * (time.process_time() - before < _TICK / 100)
    return False


def _why(error: Exception) -> str:
    if (response := getattr(error, "response", None)) is not None:
        return f"HTTP {response.status_code}"
    return getattr(error, "strerror", None) or str(error).strip().partition("\n")[0][:100]
