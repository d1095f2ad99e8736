"""A model as one safetensors file. Loading it runs no code."""

import os
from pathlib import Path
from typing import Any

from hwrjax.errors import HwrjaxError
from hwrjax.io.nodes import build, nest, take_apart
from hwrjax.io.offsets import from_offsets, to_offsets
from hwrjax.io.tensors import read_tensors, write_tensors
from hwrjax.model import Model
from hwrjax.recipes.chunks import Chunks
from hwrjax.recipes.gaussian import Gaussian
from hwrjax.recipes.hybrid import Hybrid
from hwrjax.recipes.lines import Lines
from hwrjax.recipes.neural import Neural

MODEL_VERSION = 2
RECIPES: dict[str, Any] = {
    "lines": Lines,
    "neural": Neural,
    "hybrid": Hybrid,
    "chunks": Chunks,
    "gaussian": Gaussian,
}
BUNDLED = ("neural", "hybrid")
BUNDLED_FOLDER = Path(__file__).parents[1] / "bundled"
DEFAULT = "neural"


def load_model(name_or_file: str | os.PathLike[str] = DEFAULT) -> Model:
    """Load a bundled model, "neural" or "hybrid", or a file that `hwrjax train` wrote."""
    path = Path(name_or_file)
    if name_or_file in BUNDLED:
        path = BUNDLED_FOLDER / f"{name_or_file}.safetensors"
    if not path.is_file():
        raise HwrjaxError(
            f"{name_or_file}: no such model. Give {' or '.join(BUNDLED)}, or a file that "
            "`hwrjax train` wrote."
        )
    arrays, header = read_tensors(path, "model", MODEL_VERSION)
    try:
        if header["recipe"] not in RECIPES:
            raise HwrjaxError(
                f"{path}: the recipe {header['recipe']!r} is unknown. Upgrade hwrjax."
            )
        if RECIPES[header["recipe"]] is Lines:
            arrays = from_offsets(arrays, header, path)
        return build(Model, nest(arrays, header["settings"]), recogniser=RECIPES[header["recipe"]])
    except (KeyError, TypeError) as error:
        raise HwrjaxError(
            f"{path}: is an incomplete model. Copy it afresh, or train again."
        ) from error


def save_model(model: Model, path: Path, credit: str = "") -> None:
    """Write atomically. Field names become tensor names, so renaming one needs a migration."""
    arrays, settings = take_apart(model)
    recipe = next(name for name, kind in RECIPES.items() if isinstance(model.recogniser, kind))
    header = {"recipe": recipe, "settings": settings, "credit": credit}
    if isinstance(model.recogniser, Lines):
        arrays, header = to_offsets(arrays, header)
    write_tensors(path, "model", MODEL_VERSION, arrays, header)
