"""PP-OCRv6 small as RapidOCR runs it, cut down to its Latin classes."""

import cv2
import numpy as np
import onnxruntime
from jaxtyping import Float

from experiments.alphabets import LATIN
from experiments.peers.rapidocr_files import RECOGNISER_FILE
from hwrjax.formats.images import Pixels

_HEIGHT, _NARROWEST = 48, 320


class PpOcr:
    """The network under onnxruntime, on the image as it comes."""

    def __init__(self) -> None:
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        self._session = onnxruntime.InferenceSession(RECOGNISER_FILE, options)
        listed = self._session.get_modelmeta().custom_metadata_map["character"].split("\n")
        classes = {char: at for at, char in enumerate(listed, 1)} | {" ": -1}
        self.alphabet = "".join(char for char in LATIN if char in classes)
        self._columns = [0, *(classes[char] for char in self.alphabet)]

    def run(self, image: Float[np.ndarray, "48 width 3"]) -> Float[np.ndarray, "frames classes"]:
        """Log probabilities with the blank first, for BGR values from -1 to 1."""
        kept = self._session.run(None, {"x": image.transpose(2, 0, 1)[None]})[0][0][
            :, self._columns
        ]
        return np.log(kept / kept.sum(1, keepdims=True) + 1e-30)

    def __call__(self, pixels: Pixels) -> Float[np.ndarray, "frames classes"]:
        """The same after RapidOCR's scaling and padding."""
        colour = np.broadcast_to(np.atleast_3d(pixels)[..., ::-1], (*pixels.shape[:2], 3))
        width = int(np.ceil(_HEIGHT * pixels.shape[1] / pixels.shape[0]))
        scaled = cv2.resize(np.ascontiguousarray(colour), (width, _HEIGHT)) / np.float32(127.5) - 1
        return self.run(np.pad(scaled, ((0, 0), (0, max(0, _NARROWEST - width)), (0, 0))))

    def text(self, pixels: Pixels) -> str:
        """The best path's characters."""
        path = self(pixels).argmax(1)
        path = path[np.diff(path, prepend=0) != 0]
        return "".join(self.alphabet[at - 1] for at in path if at).strip()
