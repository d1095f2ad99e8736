"""Every kind of model, each as one safetensors file. Loading one runs no code."""

import os
import pkgutil
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from flax.traverse_util import flatten_dict

from hwrjax.errors import HwrjaxError, refuse_if_forked
from hwrjax.grammar.letter_model import LetterModel
from hwrjax.models.model import Model, Recogniser
from hwrjax.models.pretrained import (
    RECOGNISER,
    MissingWeightsError,
    recogniser_params,
    warn_of_fall_back,
)
from hwrjax.ops.placement import share_accelerators
from hwrjax.rescoring.calibrator import Calibrator, ConfidenceNetwork, Subject
from hwrjax.storage.outputs import Output
from hwrjax.storage.tensors import Arrays, build, nest, read_tensors, take_apart, write_tensors

MODEL_VERSION = 4
STORED_NAMES = {
    "entry": "judge",
    "string": "free_judge",
    "match": "pattern_confidence",
    "ConfidenceNetwork": "Judge",
    "LineModel": "Lines",
    "WordModel": "Neural",
    "upper_bounds": "ceilings",
}
"""What files call the things that the code calls otherwise."""
_STORED_RECIPES = {"neural": "lines", "word": "neural"}
_OWN = "own"
_NETWORK = "recogniser/params/"
BUNDLED_FOLDER = Path(__file__).parents[1] / "bundled"
GENERAL_CALIBRATOR = BUNDLED_FOLDER / "calibrator.safetensors"
DEFAULT = "neural, or else fast"


def load_model(name_or_file: str | os.PathLike[str] = DEFAULT, *, network: Any = None) -> Model:
    """One of our own. The public `load_model`, which takes others too, describes it."""
    refuse_if_forked()
    share_accelerators()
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


def _load(name_or_file: str | os.PathLike[str], network: Any) -> Model:
    path = Path(name_or_file)
    if name_or_file in BUNDLED:
        path = BUNDLED_FOLDER / f"{name_or_file}.safetensors"
    if not path.is_file():
        raise HwrjaxError(
            f"{name_or_file}: no such model. Give {', '.join(BUNDLED)}, a file that "
            "`hwrjax train` wrote, an .onnx file or a kraken model."
        )
    return model_of(*read_tensors(path, "model", MODEL_VERSION), path, network)


def model_of(arrays: Arrays, header: dict[str, Any], path: Path, network: Any = None) -> Model:
    """From the content of its file."""
    try:
        recipe, fields = _migrated(arrays, header, network, path)
        if network is not None:
            from hwrjax.models.flax_model import plug_in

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


def _migrated(
    arrays: Arrays, header: dict[str, Any], network: Any, path: Path
) -> tuple["Recipe", dict[str, Any]]:
    """A file of any format, as today's recipe and fields. What an older one lacks is None."""
    recipes = {stored: name for name, stored in _STORED_RECIPES.items()}
    recipe = _recipe_of(recipes.get(header["recipe"], header["recipe"]), network, path)
    if recipe.builds_on_pretrained:
        arrays = from_offsets(arrays, header, path)
    elif recipe.on_lines:
        arrays = _with_precision(arrays, np.float32)
    fields = nest(arrays, header["settings"])
    calibrator, letters = _calibrator_in(fields), fields.get("letters")
    return recipe, fields | {
        "calibrator": calibrator,
        "letters": letters and LetterModel(**letters),
    }


def _calibrator_in(fields: dict[str, Any]) -> Calibrator:
    """Take its networks out of the fields of a file."""
    stored = (fields.pop(STORED_NAMES.get(name, name), None) for name in Subject)
    return Calibrator(*(one and ConfidenceNetwork(**one) for one in stored))


def stored_fields(node: Any) -> dict[str, Any]:
    """Its fields as files name them. A model's networks of confidence stand among its own."""
    fields: dict[str, Any] = {}
    for name, value in vars(node).items():
        is_nested = isinstance(value, Calibrator)
        fields |= stored_fields(value) if is_nested else {STORED_NAMES.get(name, name): value}
    return fields


@cache
def general_calibrator() -> Calibrator:
    """For a network that has none of its own, or only a part of one."""
    arrays, settings = read_tensors(GENERAL_CALIBRATOR, "calibrator", MODEL_VERSION)
    return _calibrator_in(nest(arrays, settings))


def save_calibrator(calibrator: Calibrator, path: Path) -> None:
    """As `general_calibrator` reads it."""
    write_tensors(path, "calibrator", MODEL_VERSION, *take_apart(stored_fields(calibrator)))


def calibrator_of(model: Model) -> Calibrator:
    """With every network, on the host."""
    return jax.device_get(model.calibrator).or_else(general_calibrator())


def save_model(model: Model, path: Path, credit: str = "") -> None:
    """Write atomically. Field names become tensor names, so renaming one needs `STORED_NAMES`."""
    MODEL_FILE.check(path)
    recogniser = model.recogniser
    if (name := name_of(recogniser)) is None:
        model = model.replace(recogniser=recogniser.replace(network=None))
    arrays, settings = take_apart(stored_fields(model))
    stored = _STORED_RECIPES.get(name, name) if name else _OWN
    header = {"recipe": stored, "settings": settings, "credit": credit}
    if name and RECIPES[name].builds_on_pretrained:
        arrays, header = to_offsets(arrays, header)
    elif name and RECIPES[name].on_lines:
        arrays = _with_precision(arrays, np.float16)
    write_tensors(path, "model", MODEL_VERSION, arrays, header)


class Recipe(NamedTuple):
    """A kind of model.

    Attributes:
        defined: Its module and its class, which is imported only for a model of this kind.
        trainer: The module of `training` with its `fit`, which is imported only to train.
        on_lines: Whether it learns from whole lines, in strips, and has a rescorer of spans.
        tunable: Whether training can go on from a model of this kind.
        builds_on_pretrained: Whether a file holds only its weights' offsets from those.
    """

    defined: str
    trainer: str
    on_lines: bool = False
    tunable: bool = False
    builds_on_pretrained: bool = False

    @property
    def kind(self) -> type[Recogniser]:
        """Its class."""
        return pkgutil.resolve_name(f"hwrjax.models.{self.defined}")


def _recipe_of(recipe: str, network: Any, path: Path) -> Recipe:
    if recipe == _OWN and network is None:
        raise HwrjaxError(
            f"{path}: has the weights of a network of your own, but not its code. Load it from "
            "Python, with load_model(file, network=...)."
        )
    if recipe != _OWN and network is not None:
        raise HwrjaxError(f"{path}: has a network already. Leave out `network`.")
    if recipe != _OWN and recipe not in RECIPES:
        raise HwrjaxError(f"{path}: the recipe {recipe!r} is unknown. Upgrade hwrjax.")
    return Recipe("flax_model:FlaxModel", "") if recipe == _OWN else RECIPES[recipe]


def _with_precision(arrays: Arrays, dtype: type) -> Arrays:
    return {k: x.astype(dtype) if k.startswith(_NETWORK) else x for k, x in arrays.items()}


def _is_whole_model(path: Path) -> bool:
    with suppress(HwrjaxError):
        return bool(read_tensors(path, "model", MODEL_VERSION))
    return False


MODEL_FILE = Output("a model", _is_whole_model)


# Every kind of model. A new one is named here and nowhere else.


RECIPES = {
    "neural": Recipe(
        "line_model:LineModel", "fit_lines", on_lines=True, tunable=True, builds_on_pretrained=True
    ),
    "fast": Recipe("line_model:Fast", "fit_fast", on_lines=True, tunable=True),
    "hybrid": Recipe("hybrid:Hybrid", "fit_hybrid"),
    "chunks": Recipe("chunks:Chunks", "fit_chunks"),
    "gaussian": Recipe("gaussian:Gaussian", "fit_gaussian"),
    "word": Recipe("word_model:WordModel", "fit_word_model", tunable=True),
    "foreign": Recipe("foreign:Foreign", ""),
}
CHOICES = tuple(name for name in RECIPES if name not in ("word", "foreign"))
"""Those of which new models can be trained."""
BUNDLED = ("neural", "fast", "hybrid")


def name_of(recogniser: Recogniser) -> str | None:
    """Its key in `RECIPES`, or None for a user's own network."""
    return next((name for name, one in RECIPES.items() if type(recogniser) is one.kind), None)


# A model that builds on pretrained weights stores only how far training has moved them.

_BASE = "6f327246b50388f3c176ae304bd95767ea6dc0c9ae92153ef8cbe210b3c14884"
"""The SHA-256 of the first file that held the pretrained tensors names them, from any source."""


def to_offsets(arrays: Arrays, header: dict[str, Any]) -> tuple[Arrays, dict[str, Any]]:
    """The network's weights less the pretrained ones, in half precision, and what they need."""
    start = _pretrained(header)
    offsets = {
        name: (array - start.get(name, 0)).astype(np.float16)
        for name, array in arrays.items()
        if name.startswith(_NETWORK)
    }
    builds_on = {"file": RECOGNISER.repository, "sha256": _BASE}
    return arrays | offsets, header | {"builds_on": builds_on}


def from_offsets(arrays: Arrays, header: dict[str, Any], path: Path) -> dict[str, Any]:
    """Undo `to_offsets`. The weights go to the device at once, as every image needs them."""
    if (wanted := header["builds_on"]["sha256"]) != _BASE:
        raise HwrjaxError(
            f"{path}: builds on weights with the SHA-256 {wanted[:12]}, but this hwrjax knows only "
            f"those of {RECOGNISER.title}. Upgrade hwrjax, or train again."
        )
    start = _pretrained(header)
    weights = {
        name: array.astype(np.float32) + start.get(name, 0)
        for name, array in arrays.items()
        if name.startswith(_NETWORK)
    }
    return arrays | jax.device_put(weights)


def _pretrained(header: dict[str, Any]) -> Arrays:
    params = recogniser_params(header["settings"]["recogniser/alphabet"])
    return {_NETWORK + name: array for name, array in flatten_dict(params, sep="/").items()}
