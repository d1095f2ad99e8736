"""Parquet tables, in which Hugging Face ships data sets."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hwrjax.errors import HwrjaxError


def read_parquet(path: Path) -> Iterator[dict[str, Any]]:
    """Each row, by its columns' names."""
    try:
        from pyarrow import ArrowException, parquet
    except ImportError as error:
        raise HwrjaxError(
            f"{path}: reading Parquet needs pyarrow. Install it with: pip install pyarrow"
        ) from error
    try:
        with path.open("rb") as file:
            for batch in parquet.ParquetFile(file).iter_batches(256):
                yield from batch.to_pylist()
    except (ArrowException, OSError) as error:
        raise HwrjaxError(f"{path}: is not readable Parquet ({error}). Fetch it again.") from error
