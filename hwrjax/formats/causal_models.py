"""Language models of the Llama family, as Hugging Face keeps them. No code of theirs is run."""

import hashlib
import json
import os
import re
from contextlib import ExitStack, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from hwrjax.errors import HwrjaxError
from hwrjax.grammar.llama import CausalModel, Llama
from hwrjax.limits import MAX_CAUSAL_BYTES
from hwrjax.models.pretrained import FOLDER_VARIABLE, MissingWeightsError, download, files_below
from hwrjax.ops.placement import share_accelerators
from hwrjax.storage.cache import Cached, built_once, cache_path, sole_builder

DEFAULTS = {"en": "HuggingFaceTB/SmolLM2-135M"}
"""For the languages in which one is known to gain."""
_REVISIONS = {DEFAULTS["en"]: "93efa2f097d58c2a74874c7e644dbc9b0cee75a2"}
_FAMILY = ("llama", "mistral", "qwen2")
_SETTINGS, _TOKENIZER, _WEIGHTS = "config.json", "tokenizer.json", "model.safetensors"
_INDEX = f"{_WEIGHTS}.index.json"
_MATRICES = {
    "qkv": ("self_attn.q_proj", "self_attn.k_proj", "self_attn.v_proj"),
    "mix": ("self_attn.o_proj",),
    "expand": ("mlp.gate_proj", "mlp.up_proj"),
    "project": ("mlp.down_proj",),
}
_VECTORS = {"norm0": ("input_layernorm",), "norm1": ("post_attention_layernorm",)}
_FILE_NAME = re.compile(r".*\.(txt|arpa|lm|gz|bz2|xz|csv|tsv|bin|md)", re.IGNORECASE)


def names_a_causal_model(source: str | os.PathLike[str]) -> bool:
    """A folder or a name on the hub. The mistyped path of a text is never sent there."""
    path = Path(source)
    if os.path.lexists(path):
        return path.is_dir() or path.suffix == ".safetensors" or path.name == _SETTINGS
    is_name = re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", path.as_posix())
    return bool(is_name and not _FILE_NAME.fullmatch(path.name) and not path.parent.exists())


def load_causal_model(source: str | os.PathLike[str], digest: str | None = None) -> CausalModel:
    """From a folder, or by its name: from `HWRJAX_WEIGHTS`, the hub's cache or the hub.

    A worker is told the `digest` of the command's own.
    """
    share_accelerators()
    if (path := Path(source)).exists() or path.is_absolute():
        name = str(folder := (path.parent if path.is_file() else path).absolute())
    else:
        folder = _fetched(name := path.as_posix())
    files = [folder / _SETTINGS, folder / _TOKENIZER, *sorted(folder.glob("*.safetensors"))]
    if missing := [one.name for one in files if not one.is_file()] + [_WEIGHTS] * (len(files) < 3):
        raise HwrjaxError(
            f"{folder}: has no {' and no '.join(missing)}. Give the folder of a language model of "
            "the Llama family, with its weights as safetensors."
        )
    states = tuple((x.st_size, x.st_mtime_ns, x.st_ctime_ns) for x in map(Path.stat, files))
    if (model := _loaded(name, tuple(files), states)).digest != (digest or model.digest):
        raise HwrjaxError(f"{name}: differs on a worker. Give every machine the same files.")
    return model


def _fetched(name: str) -> Path:
    from huggingface_hub import try_to_load_from_cache

    if named := os.environ.get(FOLDER_VARIABLE):
        for file in files_below(Path(named).expanduser()):
            if file.name == _SETTINGS and file.parent.name.lower() == name.split("/")[1].lower():
                return file.parent

    def fetch(file: str) -> Path:
        cached = try_to_load_from_cache(name, file, revision=_REVISIONS.get(name))
        return (
            Path(cached) if isinstance(cached, str) else download(name, _REVISIONS.get(name), file)
        )

    try:
        # Commands that start together download once.
        with sole_builder(cache_path("weights", name.encode())):
            # An unsuitable model is refused before its weights are fetched.
            _settings_of(folder := fetch(_SETTINGS).parent)
            fetch(_TOKENIZER)
            if not (folder / _INDEX).exists():
                try:
                    return fetch(_WEIGHTS).parent
                except MissingWeightsError as error:
                    if "404" not in str(error):
                        raise
            for part in sorted(set(json.loads(fetch(_INDEX).read_bytes())["weight_map"].values())):
                fetch(part)
            return folder
    except MissingWeightsError as error:
        raise MissingWeightsError(
            f"{name}: is no file or folder here, and {error}. Check the name, and run this again "
            f"where huggingface.co can be reached. Or put its {_SETTINGS}, {_TOKENIZER} and "
            f"{_WEIGHTS} into a folder named {name.split('/')[1]}, below the one that "
            f"{FOLDER_VARIABLE} names."
        ) from error


def _settings_of(folder: Path) -> dict[str, Any]:
    try:
        settings = dict(json.loads((folder / _SETTINGS).read_bytes()))
    except (ValueError, TypeError) as error:
        raise _damaged(folder / _SETTINGS) from error
    kind, rope = settings.get("model_type"), _rope_of(settings)
    oddities = {
        f"is of the kind {kind!r}": kind not in _FAMILY,
        "is quantised": "quantization_config" in settings,
        "has biases in every layer": settings.get("mlp_bias") or settings.get("attention_bias"),
        "has another activation than SiLU": settings.get("hidden_act", "silu") != "silu",
        f"scales its positions by {rope['rope_type']}": rope["rope_type"]
        not in ("default", "llama3"),
    }
    if cause := next((text for text, holds in oddities.items() if holds), None):
        raise HwrjaxError(
            f"{folder}: {cause}. Give a plain model of the Llama family ({', '.join(_FAMILY)}), "
            f"such as {DEFAULTS['en']}."
        )
    with suppress(KeyError, TypeError):
        a_layer = settings["hidden_size"] * (
            2 * settings["hidden_size"] + 3 * settings["intermediate_size"]
        )
        if 2 * a_layer * settings["num_hidden_layers"] > MAX_CAUSAL_BYTES:
            raise HwrjaxError(
                f"{folder}: is beyond the limit of {MAX_CAUSAL_BYTES:,} bytes in a language "
                f"model's layers. Give a smaller one, such as {DEFAULTS['en']}."
            )
    return settings


def _rope_of(settings: dict[str, Any]) -> dict[str, Any]:
    given = settings.get("rope_parameters") or settings.get("rope_scaling") or {}
    usual = {
        "rope_theta": settings.get("rope_theta", 1e4),
        "rope_type": given.get("type", "default"),
    }
    return usual | given


@cache
def _loaded(name: str, files: tuple[Path, ...], states: tuple) -> CausalModel:
    """Its arrays are mapped from the cache, so that processes share one copy."""
    from tokenizers import Tokenizer

    settings = _settings_of(files[0].parent)
    try:
        tokenizer = Tokenizer.from_file(str(files[1]))
    except Exception as error:  # It raises no narrower kind.
        raise _damaged(files[1]) from error
    key = ascii(([str(file.resolve()) for file in files], states)).encode()
    path = cache_path("causal", key, Path(__file__).read_bytes(), of_this_code=False)
    arrays, header = built_once(path, partial(_converted, files, settings, tokenizer))
    own = [arrays.pop(one, None) for one in ("norm", "head", "embedding", "frequencies")]
    network = Llama(arrays, *own, header["groups"], settings.get("rms_norm_eps", 1e-6))  # type: ignore[call-arg, arg-type]
    first = next(
        (x for k in ("bos_token_id", "eos_token_id") if isinstance(x := settings.get(k), int)), 0
    )
    return CausalModel(name, header["digest"], network, tokenizer, first, header["pieces"])


def _converted(files: tuple[Path, ...], settings: dict[str, Any], tokenizer: Any) -> Cached:
    from safetensors import SafetensorError, safe_open

    def tensor(name: str) -> np.ndarray:
        # Opened for each, since what has been read of an open file stays in memory.
        with safe_open(owners[name], "np") as file:
            found = file.get_tensor(name)
        if not np.isfinite(found).all():
            raise ValueError(name)
        return found.astype(jnp.bfloat16, copy=False)

    def stacked(names: tuple[str, ...], part: str = "weight") -> np.ndarray:
        def layer(at: int) -> np.ndarray:
            return np.concatenate([tensor(f"model.layers.{at}.{one}.{part}") for one in names]).T

        whole = np.empty((settings["num_hidden_layers"], *layer(0).shape), jnp.bfloat16)
        for at in range(len(whole)):
            whole[at] = layer(at)
        return whole.view(np.uint16) if whole.ndim == 3 else whole.astype(np.float32)

    try:
        with ExitStack() as stack:
            opened = {file: stack.enter_context(safe_open(file, "np")) for file in files[2:]}
            owners = {name: file for file, one in opened.items() for name in one.keys()}  # noqa: SIM118
        arrays = {name: stacked(parts) for name, parts in (_MATRICES | _VECTORS).items()}
        if "model.layers.0.self_attn.q_proj.bias" in owners:
            arrays["qkv_bias"] = stacked(_MATRICES["qkv"], "bias")
        head = tensor("model.embed_tokens.weight").view(np.uint16)
        if "lm_head.weight" in owners and not settings.get("tie_word_embeddings"):
            arrays["embedding"], head = head, tensor("lm_head.weight").view(np.uint16)
        heads = settings["num_attention_heads"]
        size, groups = arrays["mix"].shape[1] // heads, settings.get("num_key_value_heads") or heads
        if arrays["qkv"].shape[2] != (
            heads + 2 * groups
        ) * size or tokenizer.get_vocab_size() > len(head):
            raise ValueError("the sizes disagree")
        arrays |= {
            "head": np.ascontiguousarray(head.T),
            "norm": tensor("model.norm.weight").astype(np.float32),
            "frequencies": _frequencies(_rope_of(settings), size),
        }
    except (SafetensorError, KeyError, ValueError, TypeError) as error:
        raise _damaged(files[2].parent, f" ({error!r:.60})") from error
    digest = hashlib.sha256()
    for file in files:
        with file.open("rb") as content:
            digest.update(hashlib.file_digest(content, "sha256").digest())
    return arrays, {"groups": groups, "digest": digest.hexdigest(), "pieces": _pieces(tokenizer)}


def _frequencies(rope: dict[str, Any], size: int) -> np.ndarray:
    frequencies = float(rope["rope_theta"]) ** -(np.arange(0, size, 2) / size)
    if rope["rope_type"] == "llama3":
        # Slow waves are slowed further, fast ones stay, and those between are blended.
        waves = rope["original_max_position_embeddings"] * frequencies / (2 * np.pi)
        kept = np.interp(waves, [rope["low_freq_factor"], rope["high_freq_factor"]], [0, 1])
        frequencies *= kept + (1 - kept) / rope["factor"]
    return frequencies.astype(np.float32)


def _pieces(tokenizer: Any) -> list[str]:
    """Decoded after a letter, since some tokenizers drop the space that starts a text."""
    before = tokenizer.encode("a", add_special_tokens=False).ids
    texts = tokenizer.decode_batch([[*before, one] for one in range(tokenizer.get_vocab_size())])
    start = len(tokenizer.decode(before))
    return [text[start:] for text in texts]


def _damaged(path: Path, cause: str = "") -> HwrjaxError:
    return HwrjaxError(
        f"{path}: is damaged, or does not belong to a whole language model{cause}. Delete it, and "
        "fetch the model again."
    )
