"""The copies of PP-OCRv6 that RapidOCR itself runs. Finding them does not import it."""

from importlib.metadata import distribution
from pathlib import Path

MODELS = Path(str(distribution("rapidocr").locate_file("rapidocr/models")))
RECOGNISER_FILE = MODELS / "PP-OCRv6_rec_small.onnx"
DETECTOR_FILE = MODELS / "PP-OCRv6_det_small.onnx"
