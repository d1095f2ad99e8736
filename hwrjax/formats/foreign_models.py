"""`load_model`, which also takes other makers' files: ONNX networks, and kraken's models."""

import os
import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from hwrjax.errors import HwrjaxError, refuse_if_forked, warn
from hwrjax.formats.ctc_alphabets import FIRST_STAND_IN, make_speller, read_alphabet, ways_to_number
from hwrjax.formats.text_files import read_pasted
from hwrjax.limits import MAX_NETWORK_BYTES
from hwrjax.models import model_files
from hwrjax.models.model import Model
from hwrjax.ops.placement import share_accelerators
from hwrjax.rescoring.calibrator import Calibrator, Subject

File = str | os.PathLike[str]
_PADDLE = {"black": -1.0, "white": 1.0, "padding": 0.0, "colour_step": -1, "narrowest": 320}
_STATED = {"height": int, "black": int | float, "white": int | float, "output": str}
"""What a TOML file beside a network may say of it."""
_PROBED_WIDTHS = 320, 480


def load_model(
    name_or_file: File = model_files.DEFAULT, *, network: Any = None, alphabet: File | None = None
) -> Model:
    """Load a bundled model, "neural", "fast" or "hybrid", or a file.

    "neural" builds on pretrained weights, which are downloaded once. If they are not to be had and
    no model was named, this warns and gives "fast".

    Args:
        name_or_file: A file may be one that training wrote, an ONNX network or a kraken model.
        network: A file holds no code, so one made of `hwrjax.research.flax_model` needs it again.
        alphabet: The file of an ONNX network's symbols, unless it is PaddleOCR's.
    """
    runtime = _runtime_of(path := Path(name_or_file))
    if alphabet is not None and runtime != "onnx":
        raise HwrjaxError(f"{name_or_file}: is no .onnx file, and needs no alphabet. Leave it out.")
    if runtime is None:
        return model_files.load_model(name_or_file, network=network)
    from hwrjax.models.foreign import Foreign

    refuse_if_forked()
    share_accelerators()
    if path.stat().st_size > MAX_NETWORK_BYTES:
        raise HwrjaxError(f"{path}: is beyond the limit of {MAX_NETWORK_BYTES:,} bytes.")
    content = path.read_bytes()
    try:
        settings = _onnx(path, content, alphabet) if runtime == "onnx" else _kraken(content)
    except HwrjaxError as error:
        raise HwrjaxError(f"{path}: {error}") from error
    except Exception as error:
        # The runtimes have many kinds of error, and no class in common.
        cause = " ".join(str(error).split())[-200:]
        raise HwrjaxError(
            f"{path}: is no recogniser of lines that {runtime} can run ({cause}). Give a whole CTC "
            "network in one file, which takes one image."
        ) from error
    # Its confidence orders the readings, but nothing is known of its errors.
    general, none = model_files.general_calibrator(), np.zeros(0, np.float32)
    networks = (general[name].replace(thresholds=none, errors=none) for name in Subject)
    recogniser = Foreign.of(content, settings | {"runtime": runtime})
    return Model(recogniser, np.zeros((), np.float32), None, Calibrator(*networks))  # type: ignore[arg-type]


def _runtime_of(path: Path) -> str | None:
    if not os.path.isfile(path):  # noqa: PTH113
        return None
    with suppress(OSError), path.open("rb") as file:
        size = int.from_bytes(file.read(8), "little")
        if size < 2**24 and b'"kraken_meta"' in file.read(size):
            return "kraken"
    return {".onnx": "onnx", ".mlmodel": "kraken"}.get(path.suffix.lower())


def _kraken(content: bytes) -> dict[str, Any]:
    from hwrjax.models.foreign_networks import kraken_network

    network = kraken_network(content)
    if any(len(labels) > 1 for labels in network.codec.l2c):
        raise HwrjaxError("spells some characters with several labels, which hwrjax cannot follow.")
    classes = [network.codec.l2c.get((label,), "") for label in range(network.output[1])]
    return {"classes": classes, "blank": 0}


def _onnx(path: Path, content: bytes, alphabet: File | None) -> dict[str, Any]:
    """What the file does not say is found by showing the network blank paper."""
    from hwrjax.models.foreign_networks import onnx_session

    session, stated = onnx_session(content), _stated(path.with_suffix(".toml"))
    paddles, paddle_height = _paddle_settings(path, session)
    settings = _input_of(session, stated.get("height") or paddle_height)
    settings["output"] = stated.get("output", session.get_outputs()[0].name)
    if alphabet is None and not paddles:
        raise HwrjaxError(
            "does not name its symbols. Give --alphabet FILE, or put PaddleOCR's inference.yml "
            "beside it."
        )
    tokens = read_alphabet(Path(alphabet)) if alphabet else paddles

    def scores_at(width: int) -> np.ndarray:
        sizes = {"n": 1, "h": settings["height"], "w": width, "c": settings["channels"]}
        paper = np.full([sizes[axis] for axis in settings["axes"]], stated.get("white", 1), "f")
        return np.squeeze(
            session.run([settings["output"]], {session.get_inputs()[0].name: paper})[0]
        )

    narrow, wide = (scores_at(settings["widest"] or width) for width in _PROBED_WIDTHS)
    ways = ways_to_number(tokens, False)
    sizes = [way.size for way in ways] + [len(tokens) + 2]
    if narrow.ndim != 2 or (narrow.shape == wide.shape and not settings["widest"]):
        raise HwrjaxError(
            f"gives scores of the shape {list(narrow.shape)} for a line, and so is no CTC "
            "recogniser. Give one that has a row of scores for each frame."
        )
    is_first = narrow.shape[1] != wide.shape[1] or (
        narrow.shape[1] not in sizes and len(narrow) in sizes
    )
    scores = wide.T if is_first else wide
    is_paddle = scores.shape[1] == len(tokens) + 2 and (bool(paddles) or settings["channels"] == 3)
    if is_paddle or (paddles and not alphabet and scores.shape[1] == len(tokens) + 1):
        shades, classes, blank = _PADDLE, ["", *tokens, " "][: scores.shape[1]], 0
    else:
        classes, blank = _classes(ways, scores, alphabet or "inference.yml")
        shades = {"black": 0.0, "white": 1.0, "colour_step": 1, "narrowest": 2 * settings["height"]}
        if not {"black", "white"} <= stated.keys():
            warn(
                f"{path}: is assumed to take 0 for black and 1 for white. State `black` and "
                f"`white` in {path.with_suffix('.toml').name} beside it."
            )
        shades["padding"] = stated.get("white", 1.0)
    is_shares = scores.min() >= 0 and np.allclose(scores.sum(1), 1, atol=1e-2)
    found = {
        "classes": classes,
        "blank": blank,
        "classes_first": bool(is_first),
        "gives_probabilities": bool(is_shares),
    }
    fixed = {"narrowest": settings["widest"]} if settings["widest"] else {}
    return settings | shades | stated | found | fixed


def _classes(ways: list, scores: np.ndarray, alphabet: File) -> tuple[list[str], int]:
    """Each class's text, and which is the blank: what blank paper gives, if none is named so."""
    if not (way := next((one for one in ways if one.size == scores.shape[1]), None)):
        raise HwrjaxError(
            f"has {scores.shape[1]:,} classes, and {alphabet} has {len(ways[0].tokens):,} symbols. "
            "Give the alphabet that it was trained with."
        )
    blank = max(way.blanks or (0, way.size - 1), key=lambda at: scores[:, at].mean())
    speller = make_speller([x for at, x in enumerate(way.tokens) if at != blank or not way.blanks])
    texts = [speller.texts[symbol] for symbol in speller.alphabet]
    texts = ["" if ord(text[0]) >= FIRST_STAND_IN else text for text in texts]
    return [*texts[:blank], "", *texts[blank:]], int(blank)


def _input_of(session: Any, height: int | None) -> dict[str, Any]:
    """The order of its axes, its channels and height, and its width if that is fixed."""
    given, *others = session.get_inputs()
    shape = [size if isinstance(size, int) and size > 0 else None for size in given.shape]
    if others or given.type != "tensor(float)" or len(shape) not in (3, 4):
        raise HwrjaxError("takes other inputs than one image of 32-bit floats. Export it with one.")
    axes = "nhw" if len(shape) == 3 else "nhwc" if shape[1] not in (1, 3) else "nchw"
    sizes = dict(zip(axes, shape, strict=True))
    if sizes.get("c", 1) not in (1, 3) or not (sizes["h"] or height):
        raise HwrjaxError(
            "does not say how high a line must be, or takes no grey or colour image. If it is a "
            "CTC recogniser, state its `height` in a .toml file of its name."
        )
    return {
        "axes": axes,
        "channels": sizes.get("c", 1),
        "height": sizes["h"] or height,
        "widest": sizes["w"],
    }


def _stated(path: Path) -> dict[str, Any]:
    try:
        stated = tomllib.loads(read_pasted(path)) if path.is_file() else {}
    except tomllib.TOMLDecodeError as error:
        raise HwrjaxError(f"{path.name} is not TOML ({error}).") from error
    for key, value in stated.items():
        if not isinstance(value, _STATED.get(key, ())):  # type: ignore[arg-type]
            raise HwrjaxError(
                f"{path.name} has {key} = {value!r}. It takes the numbers height, black and white, "
                "and the name of an output."
            )
    return stated


def _paddle_settings(path: Path, session: Any) -> tuple[list[str], int | None]:
    """Its characters and its height, from inference.yml or else from the file's own metadata."""
    import yaml

    if not (beside := path.with_name("inference.yml")).is_file():
        listed = session.get_modelmeta().custom_metadata_map.get("character")
        return (listed.removesuffix("\n").split("\n"), 48) if listed else ([], None)
    # This loader makes only strings, so "1" and "~" stay characters.
    settings = yaml.load(beside.read_bytes(), getattr(yaml, "CBaseLoader", yaml.BaseLoader))
    if (decoding := settings.get("PostProcess", {})).get(
        "name", "CTCLabelDecode"
    ) != "CTCLabelDecode":
        raise HwrjaxError(f"is decoded by {decoding['name']}, and so is no CTC recogniser.")
    steps = settings.get("PreProcess", {}).get("transform_ops", [])
    shapes = [step["RecResizeImg"]["image_shape"] for step in steps if "RecResizeImg" in step]
    return decoding.get("character_dict", []), int(shapes[0][1]) if shapes else 48
