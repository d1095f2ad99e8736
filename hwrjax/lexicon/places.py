"""Real place names from GeoNames (CC BY 4.0). `experiments/place_names.py` writes their file."""

import gzip
from functools import cache
from importlib.resources import files


@cache
def place_names() -> list[str]:
    """The towns of over 5,000 people whose names use only Western European letters."""
    packed = (files("hwrjax") / "bundled/places.txt.gz").read_bytes()
    return gzip.decompress(packed).decode().split("\n")
