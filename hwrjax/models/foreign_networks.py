"""Run other makers' networks with their own runtimes, on lines as those makers prepare them."""

import math
import tempfile
import threading
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import psutil
from jaxtyping import Float, UInt8
from PIL import Image

from hwrjax.errors import HwrjaxError, import_extra

Pixels = UInt8[np.ndarray, "height width *colours"]
Run = Callable[[Pixels], tuple[Float[np.ndarray, "frames classes"], tuple[float, float]]]
"""From a line to probabilities, and to where their frames begin and end, in widths of the line."""
_KEPT = 4
_opened: dict[str, Run] = {}
_opening = threading.Lock()


def opened(settings: dict[str, Any], content: Callable[[], bytes]) -> Run:
    """Once in each process."""
    key = repr([value for name, value in settings.items() if name != "classes"])
    with _opening:
        if key not in _opened:
            if len(_opened) == _KEPT:
                del _opened[next(iter(_opened))]
            if settings["runtime"] == "kraken":
                _opened[key] = kraken_run(kraken_network(content()))
            else:
                _opened[key] = onnx_run(onnx_session(content()), settings)
        return _opened[key]


def onnx_session(content: bytes) -> Any:
    """From bytes, so that the file can name no other. Only the runtime's own operators run."""
    runtime = import_extra("onnxruntime", "onnx", "an ONNX model")
    options = runtime.SessionOptions()
    options.log_severity_level = 4
    # Its threads would otherwise spin while the search needs their cores.
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    options.intra_op_num_threads = _threads()
    return runtime.InferenceSession(content, options, ["CPUExecutionProvider"])


def onnx_run(session: Any, settings: dict[str, Any]) -> Run:
    """The line is scaled to the network's height, and padded to its `narrowest` width."""
    height, narrowest, axes = (settings[key] for key in ("height", "narrowest", "axes"))
    black, white, name = settings["black"], settings["white"], session.get_inputs()[0].name

    def run(pixels: Pixels) -> tuple[np.ndarray, tuple[float, float]]:
        exact = height * (pixels.shape[1] / len(pixels))
        # PaddleOCR rounds a short line's width up, and a long one's down.
        own = min(math.ceil(exact), settings["widest"] or max(int(exact), narrowest))
        if settings["channels"] == 1 and pixels.ndim == 3:
            pixels = cv2.cvtColor(pixels, cv2.COLOR_RGB2GRAY)
        scaled = np.atleast_3d(cv2.resize(pixels, (own, height)))[..., :: settings["colour_step"]]
        line = np.full(
            (height, max(own, narrowest), settings["channels"]), settings["padding"], "f"
        )
        line[:, :own] = black + scaled * np.float32((white - black) / 255)
        batch = np.einsum(f"nhwc->{axes}", line[None])
        scores = np.squeeze(
            session.run([settings["output"]], {name: np.ascontiguousarray(batch)})[0]
        )
        scores = scores.T if settings["classes_first"] else scores
        if not settings["gives_probabilities"]:
            scores = np.exp(scores - scores.max(1, keepdims=True))
            scores /= scores.sum(1, keepdims=True)
        return scores, (0.0, line.shape[1] / own)

    return run


def kraken_network(content: bytes) -> Any:
    """Its loader takes only a file, and builds only kraken's own kinds of network."""
    with warnings.catch_warnings(action="ignore"):
        models = import_extra("kraken.models", "kraken", "a kraken model")
        with tempfile.TemporaryDirectory() as folder:
            is_safetensors = content[8:9] == b"{"
            path = Path(folder, "model.safetensors" if is_safetensors else "model.mlmodel")
            path.write_bytes(content)
            found = models.load_models(path, tasks=["recognition"])
    if not found or found[0].codec is None:
        raise HwrjaxError("is no model for recognition. Give one that `ketos train` wrote.")
    return found[0].eval()


def kraken_run(network: Any) -> Run:
    """A model that learned from boxes gets kraken's dewarping, as it did then."""
    import torch
    from kraken.configs import RecognitionInferenceConfig
    from kraken.lib.dataset import ImageInputTransforms

    torch.set_num_threads(_threads())
    (batch, channels, height, width), padding = network.input, RecognitionInferenceConfig().padding
    dewarps = network.seg_type != "baselines"
    transforms = ImageInputTransforms(batch, height, width, channels, (padding, 0), dewarps)

    def run(pixels: Pixels) -> tuple[np.ndarray, tuple[float, float]]:
        line = transforms(Image.fromarray(pixels))
        with torch.inference_mode():
            logits, _ = network.nn(line[None], torch.tensor([line.shape[2]]))
        margin = padding / max(line.shape[2] - 2 * padding, 1)
        return logits.softmax(1)[0, :, 0].T.numpy(), (-margin, 1 + margin)

    return run


def _threads() -> int:
    """A worker that is kept to one core must not start a thread for each of the machine's."""
    process = psutil.Process()
    return min(len(process.cpu_affinity()), 4) if hasattr(process, "cpu_affinity") else 4
