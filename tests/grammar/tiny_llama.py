"""Seeded language models in the files of Hugging Face. This needs neither JAX nor hwrjax."""

import json

import numpy as np
from safetensors.numpy import save_file
from tokenizers import Tokenizer, decoders, models, pre_tokenizers

PIECES = ["<s>", "a", "b", "c", "Ġ", ".", "ab", "Ġa", "Ġb", "Ġab", "cc"]
MERGES = [("a", "b"), ("Ġ", "ab"), ("Ġ", "a"), ("Ġ", "b"), ("c", "c")]
TOKENS = [0, 7, 2, 10, 9, 5, 4, 3]
_SLOWED = {"factor": 8.0, "low_freq_factor": 1.0, "high_freq_factor": 4.0, "rope_type": "llama3"}
VARIANTS = {
    "tied": {"model_type": "llama", "tie_word_embeddings": True},
    "llama3": {
        "model_type": "llama",
        "rope_scaling": _SLOWED | {"original_max_position_embeddings": 16},
    },
    "qwen2": {"model_type": "qwen2"},
}


def write_model(folder, variant="tied", **changes):
    settings = {
        "hidden_size": 32,
        "intermediate_size": 48,
        "num_hidden_layers": 2,
        "num_attention_heads": 4,
        "num_key_value_heads": 2,
        "vocab_size": len(PIECES),
        "rope_theta": 100.0,
        "rms_norm_eps": 1e-5,
        "bos_token_id": 0,
        "eos_token_id": 0,
        "tie_word_embeddings": False,
    } | VARIANTS[variant]
    shapes = {"model.embed_tokens.weight": (len(PIECES), 32), "model.norm.weight": (32,)}
    if not settings["tie_word_embeddings"]:
        shapes["lm_head.weight"] = len(PIECES), 32
    a_layer = {
        "self_attn.q_proj": (32, 32),
        "self_attn.k_proj": (16, 32),
        "self_attn.v_proj": (16, 32),
    }
    biases = {f"{name}.bias": shape[:1] for name, shape in a_layer.items() if variant == "qwen2"}
    a_layer |= {"self_attn.o_proj": (32, 32), "mlp.down_proj": (32, 48)}
    a_layer |= {"mlp.gate_proj": (48, 32), "mlp.up_proj": (48, 32)}
    a_layer |= {"input_layernorm": (32,), "post_attention_layernorm": (32,)}
    for at in range(2):
        own = {f"{name}.weight": shape for name, shape in a_layer.items()} | biases
        shapes |= {f"model.layers.{at}.{name}": shape for name, shape in own.items()}
    random = np.random.default_rng(0)
    # Sixteenths, which bfloat16 holds exactly.
    tensors = {
        name: np.float32(random.integers(-6, 7, shape) / 16 + ("norm" in name))
        for name, shape in shapes.items()
    }
    tokenizer = Tokenizer(models.BPE({piece: at for at, piece in enumerate(PIECES)}, MERGES))
    tokenizer.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    tokenizer.decoder = decoders.ByteLevel()
    tokenizer.add_special_tokens(["<s>"])
    folder.mkdir(parents=True, exist_ok=True)
    save_file(tensors, folder / "model.safetensors", {"format": "pt"})
    tokenizer.save(str(folder / "tokenizer.json"))
    (folder / "config.json").write_text(json.dumps(settings | changes))
    return folder
