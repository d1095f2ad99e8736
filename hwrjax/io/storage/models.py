"""A model as one safetensors file. Loading it runs no code."""

import os
from contextlib import suppress
from pathlib import Path

import flax.linen as nn
import numpy as np

from hwrjax.core.forks import refuse_if_forked
from hwrjax.errors import HwrjaxError
from hwrjax.grammar.letter_model import LetterModel
from hwrjax.io.atomic import Output
from hwrjax.io.storage.nodes import build, nest, take_apart
from hwrjax.io.storage.offsets import from_offsets, to_offsets
from hwrjax.io.storage.tensors import Arrays, read_tensors, write_tensors
from hwrjax.io.storage.weight_sources import MissingWeightsError, warn_of_fall_back
from hwrjax.models.flax_model import FlaxModel, plug_in
from hwrjax.models.model import Model
from hwrjax.models.registry import BUNDLED, RECIPES, Recipe, name_of
from hwrjax.rescoring.confidence import ConfidenceNetwork

MODEL_VERSION = 3
STORED_NAMES = {
    "confidence": "judge",
    "free_confidence": "free_judge",
    "ConfidenceNetwork": "Judge",
    "LineModel": "Lines",
    "WordModel": "Neural",
    "upper_bounds": "ceilings",
}
"""What files call the things that the code calls otherwise."""
_OPTIONAL = {"pattern_confidence": ConfidenceNetwork, "letters": LetterModel}
_OWN = "own"
_NETWORK = "recogniser/params/"
BUNDLED_FOLDER = Path(__file__).parents[2] / "bundled"
DEFAULT = "neural, or else fast"


def load_model(
    name_or_file: str | os.PathLike[str] = DEFAULT, *, network: nn.Module | None = None
) -> Model:
    """Load a bundled model, "neural", "fast" or "hybrid", or a file that training wrote.

    "neural" builds on pretrained weights, which are downloaded once. If they are not to be had and
    no model was named, this warns and gives "fast".

    A file holds no code, so one made of `hwrjax.research.flax_model` needs its `network` again.
    """
    refuse_if_forked()
    try:
        return _load("neural" if name_or_file == DEFAULT else name_or_file, network)
    except MissingWeightsError as error:
        if name_or_file != DEFAULT:
            raise HwrjaxError(f"{name_or_file}: cannot be used, as {error}") from error
        warn_of_fall_back(
            f"reading with the bundled model `fast`, which makes more mistakes, as {error} To "
            "be spared this warning, ask for `fast`.",
            again=True,
        )
    return _load("fast", network)


def _load(name_or_file: str | os.PathLike[str], network: nn.Module | None) -> Model:
    path = Path(name_or_file)
    if name_or_file in BUNDLED:
        path = BUNDLED_FOLDER / f"{name_or_file}.safetensors"
    if not path.is_file():
        raise HwrjaxError(
            f"{name_or_file}: no such model. Give {', '.join(BUNDLED)}, or a file that "
            "`hwrjax train` wrote."
        )
    arrays, header = read_tensors(path, "model", MODEL_VERSION)
    try:
        recipe = _recipe_of(header["recipe"], network, path)
        if recipe.builds_on_pretrained:
            arrays = from_offsets(arrays, header, path)
        elif recipe.on_lines:
            arrays = _with_precision(arrays, np.float32)
        names = {stored: name for name, stored in STORED_NAMES.items()}
        fields = {names.get(key, key): x for key, x in nest(arrays, header["settings"]).items()}
        for name, kind in _OPTIONAL.items():
            fields[name] = fields.get(name) and build(kind, fields[name])
        if network is not None:
            own = fields["recogniser"]
            return build(Model, fields, recogniser=None).replace(
                recogniser=plug_in(
                    network, own.get("variables", {}), own["alphabet"], own["height"], own["stride"]
                )
            )
        return build(Model, fields, recogniser=recipe.kind)
    except (KeyError, TypeError) as error:
        raise HwrjaxError(
            f"{path}: is an incomplete model. Copy it afresh, or train again."
        ) from error


def save_model(model: Model, path: Path, credit: str = "") -> None:
    """Write atomically. Field names become tensor names, so renaming one needs `STORED_NAMES`."""
    MODEL_FILE.check(path)
    recogniser = model.recogniser
    if (name := name_of(recogniser)) is None:
        model = model.replace(recogniser=recogniser.replace(network=None))
    arrays, settings = take_apart({STORED_NAMES.get(key, key): x for key, x in vars(model).items()})
    header = {"recipe": name or _OWN, "settings": settings, "credit": credit}
    if name and RECIPES[name].builds_on_pretrained:
        arrays, header = to_offsets(arrays, header)
    elif name and RECIPES[name].on_lines:
        arrays = _with_precision(arrays, np.float16)
    write_tensors(path, "model", MODEL_VERSION, arrays, header)


def _recipe_of(recipe: str, network: nn.Module | None, path: Path) -> Recipe:
    if recipe == _OWN and network is None:
        raise HwrjaxError(
            f"{path}: has the weights of a network of your own, but not its code. Load it from "
            "Python, with load_model(file, network=...)."
        )
    if recipe != _OWN and network is not None:
        raise HwrjaxError(f"{path}: has a network already. Leave out `network`.")
    if recipe != _OWN and recipe not in RECIPES:
        raise HwrjaxError(f"{path}: the recipe {recipe!r} is unknown. Upgrade hwrjax.")
    return Recipe(FlaxModel, "") if recipe == _OWN else RECIPES[recipe]


def _with_precision(arrays: Arrays, dtype: type) -> Arrays:
    return {k: x.astype(dtype) if k.startswith(_NETWORK) else x for k, x in arrays.items()}


def _is_whole_model(path: Path) -> bool:
    with suppress(HwrjaxError):
        return bool(read_tensors(path, "model", MODEL_VERSION))
    return False


MODEL_FILE = Output("a model", _is_whole_model)
