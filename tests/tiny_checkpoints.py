"""Small random checkpoints in the real file formats, written without torch or transformers."""

import json
from functools import cache
from pathlib import Path

import gguf
import ml_dtypes
import numpy as np
from safetensors.numpy import save_file
from tokenizers import Regex, Tokenizer, decoders, models, normalizers, pre_tokenizers, trainers

from vps_jax.errors import VPSError
from vps_models.checkpoint import open_checkpoint

MARKERS = ["<|endoftext|>", "<|im_start|>", "<|im_end|>"]
VOCAB_SIZE = 384  # the tokenizer has fewer; the rest is padding
CHAT_TEMPLATE = (
    "{% for message in messages %}<|im_start|>{{ message.role }}\n{{ message.content }}<|im_end|>\n"
    "{% endfor %}{% if add_generation_prompt %}<|im_start|>assistant\n{% endif %}"
)
QWEN_WORDS = (
    r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|\p{N}"
    r"| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+"
)
PIECES = [f"<0x{byte:02X}>" for byte in range(256)] + [*"▁thea", "he", "▁t", "▁the", "▁a", "th", "▁▁", "▁he"]
CORPUS = [
    "Question: Which of the following is the best answer to the question?\nAnswer: A B C D",
    "The user asks and the assistant answers, thinking step by step. The answer is 42.\n\n",
    "Water, light and heat are there in the system; how many of them are in the morning?",
]

_GEMMA = {"head_dim": 32, "query_pre_attn_scalar": 12, "sliding_window": 5}
_OWN_SETTINGS = {
    "qwen3": {"head_dim": 32},
    "mistral": {"sliding_window": 5, "tie_word_embeddings": False},
    "gemma2": _GEMMA | {"attn_logit_softcapping": 3.0, "final_logit_softcapping": 6.0},
    "gemma3_text": _GEMMA
    | {"architectures": ["Gemma3ForCausalLM"], "sliding_window_pattern": 2, "rope_local_base_freq": 50.0},
    "gpt2": {
        "architectures": ["GPT2LMHeadModel"],
        "n_embd": 64,
        "n_layer": 2,
        "n_head": 4,
        "n_positions": 1024,
    },
}


@cache
def tokenizer_json():
    """Byte-level BPE with 100 merges, then the three markers."""
    tokenizer = Tokenizer(models.BPE())
    tokenizer.normalizer = normalizers.NFC()
    tokenizer.pre_tokenizer = pre_tokenizers.Sequence(
        [
            pre_tokenizers.Split(Regex(QWEN_WORDS), "isolated"),
            pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False),
        ]
    )
    tokenizer.decoder = decoders.ByteLevel()
    alphabet = pre_tokenizers.ByteLevel.alphabet()
    trainer = trainers.BpeTrainer(vocab_size=356, initial_alphabet=alphabet, show_progress=False)
    tokenizer.train_from_iterator(CORPUS, trainer)
    tokenizer.add_special_tokens(MARKERS)
    return tokenizer.to_str()


def tiny_config(family="qwen2", dtype="float32", **overrides):
    """Qwen3 gets a head size that is not hidden / heads; Llama gets an untied head."""
    marker_id = Tokenizer.from_str(tokenizer_json()).token_to_id
    config = {
        "architectures": [f"{family.capitalize()}ForCausalLM"],
        "model_type": family,
        "dtype": dtype,
        "vocab_size": VOCAB_SIZE,
        "hidden_size": 64,
        "intermediate_size": 96,
        "num_hidden_layers": 2,
        "num_attention_heads": 4,
        "num_key_value_heads": 2,
        "max_position_embeddings": 1024,
        "hidden_act": "silu",
        "rms_norm_eps": 1e-6,
        "rope_theta": 10_000.0,
        "tie_word_embeddings": family != "llama",
        "bos_token_id": marker_id("<|endoftext|>"),
        "eos_token_id": marker_id("<|im_end|>"),
    }
    if family == "gpt2":
        config = {
            key: config[key] for key in ("model_type", "dtype", "vocab_size", "bos_token_id", "eos_token_id")
        }
    return config | _OWN_SETTINGS.get(family, {}) | overrides


def _gpt2_weights(config, rng):
    hidden = config["n_embd"]
    rows = {"wte": config["vocab_size"], "wpe": config["n_positions"]}
    weights = {f"{name}.weight": rng.normal(0, 0.25, (count, hidden)) for name, count in rows.items()}
    shapes = {"ln_f": (hidden,)}
    for index in range(config["n_layer"]):
        shapes |= {f"h.{index}.ln_1": (hidden,), f"h.{index}.ln_2": (hidden,)}
        widths = {"attn.c_attn": (1, 3), "attn.c_proj": (1, 1), "mlp.c_fc": (1, 4), "mlp.c_proj": (4, 1)}
        shapes |= {f"h.{index}.{name}": (a * hidden, b * hidden) for name, (a, b) in widths.items()}
    for name, shape in shapes.items():
        matrix = len(shape) == 2
        weights[f"{name}.weight"] = (
            rng.normal(0, 2 * shape[0] ** -0.5, shape) if matrix else rng.uniform(0.6, 1.4, shape)
        )
        weights[f"{name}.bias"] = rng.normal(0, 0.1, shape[-1])
    return {f"transformer.{name}": value.astype(np.float32) for name, value in weights.items()}


def tiny_weights(config, seed=0):
    """float32 tensors by Hugging Face name. Blocks outweigh the embedding, so greedy tokens vary."""
    rng = np.random.default_rng(seed)
    if config["model_type"] == "gpt2":
        return _gpt2_weights(config, rng)
    family, hidden, inner = config["model_type"], config["hidden_size"], config["intermediate_size"]
    head_dim = config.get("head_dim") or hidden // config["num_attention_heads"]
    queries, keys = config["num_attention_heads"] * head_dim, config["num_key_value_heads"] * head_dim
    o_bias = family != "qwen2" and config.get("attention_bias")
    mlp_bias = family == "llama" and config.get("mlp_bias")
    weights = {"model.embed_tokens.weight": rng.normal(0, 0.25, (config["vocab_size"], hidden))}
    norms = {"model.norm": hidden}
    for index in range(config["num_hidden_layers"]):
        layer = f"model.layers.{index}"
        for name, outputs, inputs, biased in [
            ("self_attn.q_proj", queries, hidden, family == "qwen2" or o_bias),
            ("self_attn.k_proj", keys, hidden, family == "qwen2" or o_bias),
            ("self_attn.v_proj", keys, hidden, family == "qwen2" or o_bias),
            ("self_attn.o_proj", hidden, queries, o_bias),
            ("mlp.gate_proj", inner, hidden, mlp_bias),
            ("mlp.up_proj", inner, hidden, mlp_bias),
            ("mlp.down_proj", hidden, inner, mlp_bias),
        ]:
            weights[f"{layer}.{name}.weight"] = rng.normal(0, 1.2 * inputs**-0.5, (outputs, inputs))
            if biased:
                weights[f"{layer}.{name}.bias"] = rng.normal(0, 0.1, outputs)
        norms |= {f"{layer}.input_layernorm": hidden, f"{layer}.post_attention_layernorm": hidden}
        if "gemma" in family:
            norms |= {f"{layer}.{side}_feedforward_layernorm": hidden for side in ("pre", "post")}
        if family in ("qwen3", "gemma3_text"):
            norms |= {f"{layer}.self_attn.q_norm": head_dim, f"{layer}.self_attn.k_norm": head_dim}
    offset = "gemma" in family  # its norms add one to their weights
    weights |= {f"{name}.weight": rng.uniform(0.6, 1.4, size) - offset for name, size in norms.items()}
    if offset:  # and it multiplies the embedding by the root of its width
        weights["model.embed_tokens.weight"] /= 4
    if not config["tie_word_embeddings"]:
        weights["lm_head.weight"] = rng.normal(0, 0.25, (config["vocab_size"], hidden))
    return {name: value.astype(np.float32) for name, value in weights.items()}


def write_checkpoint(folder, family="qwen2", *, seed=0, dtype="float32", shards=1, **config_overrides):
    """Write a Hugging Face folder of a family, such as qwen2, gemma2 or gpt2, and return its path."""
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    config = tiny_config(family, dtype, **config_overrides)
    stored = ml_dtypes.bfloat16 if dtype == "bfloat16" else dtype
    weights = {name: value.astype(stored) for name, value in tiny_weights(config, seed).items()}
    files = [f"model-{n + 1:05}-of-{shards:05}.safetensors" for n in range(shards)]
    if shards == 1:
        files = ["model.safetensors"]
    homes = {name: files[n % shards] for n, name in enumerate(weights)}
    for file in files:
        save_file({k: v for k, v in weights.items() if homes[k] == file}, folder / file, {"format": "pt"})
    if shards > 1:
        (folder / "model.safetensors.index.json").write_text(
            json.dumps({"metadata": {}, "weight_map": homes})
        )
    settings = {
        "tokenizer_class": "Qwen2Tokenizer" if "qwen" in family else "PreTrainedTokenizerFast",
        "eos_token": "<|im_end|>",
        "pad_token": "<|endoftext|>",
        "chat_template": None if family == "gpt2" else CHAT_TEMPLATE,
    }
    (folder / "config.json").write_text(json.dumps(config, indent=1))
    (folder / "tokenizer_config.json").write_text(json.dumps(settings, indent=1))
    (folder / "tokenizer.json").write_text(tokenizer_json(), encoding="utf-8")
    return folder


def write_gguf(
    path, family="qwen2", *, seed=0, kind="F32", metadata=(), tensors=(), parts=1, **config_overrides
):
    """The same model as `write_checkpoint`, laid out as llama.cpp's converter does, and its path.

    `metadata` and `tensors` add or replace entries by GGUF name; None removes one.
    """
    config = tiny_config(family, **config_overrides)
    model = json.loads(tokenizer_json())["model"]
    words = sorted(model["vocab"], key=model["vocab"].get)
    filler = [f"[PAD{i}]" for i in range(len(words) + len(MARKERS), config["vocab_size"])]
    fields = {
        f"{family}.block_count": config["num_hidden_layers"],
        f"{family}.context_length": config["max_position_embeddings"],
        f"{family}.embedding_length": config["hidden_size"],
        f"{family}.feed_forward_length": config["intermediate_size"],
        f"{family}.attention.head_count": config["num_attention_heads"],
        f"{family}.attention.head_count_kv": config["num_key_value_heads"],
        f"{family}.attention.key_length": config.get("head_dim"),
        f"{family}.attention.layer_norm_rms_epsilon": config["rms_norm_eps"],
        f"{family}.rope.freq_base": config["rope_theta"],
        "tokenizer.ggml.model": "gpt2",
        "tokenizer.ggml.pre": "qwen2",
        "tokenizer.ggml.tokens": words + MARKERS + filler,
        "tokenizer.ggml.token_type": [1] * len(words) + [3] * len(MARKERS) + [5] * len(filler),
        "tokenizer.ggml.merges": [" ".join(pair) for pair in model["merges"]],
        "tokenizer.ggml.bos_token_id": config["bos_token_id"],
        "tokenizer.ggml.eos_token_id": config["eos_token_id"],
        "tokenizer.chat_template": CHAT_TEMPLATE,
    }
    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH[family.upper()], config["num_hidden_layers"])
    weights = {}
    for name, value in tiny_weights(config, seed).items():
        if family == "llama" and ("q_proj" in name or "k_proj" in name):
            heads = config["num_attention_heads" if "q_proj" in name else "num_key_value_heads"]
            size = len(value) // heads
            value = value[[h * size + d // 2 + d % 2 * size // 2 for h in range(heads) for d in range(size)]]
        weights[names.get_name(name, (".weight", ".bias"))] = value
    weights = {name: value for name, value in (weights | dict(tensors)).items() if value is not None}
    writer = gguf.GGUFWriter(path, family, split_max_tensors=-(-len(weights) // parts) if parts > 1 else 0)
    for key, value in (fields | dict(metadata)).items():
        if value is not None:
            writer.add_key_value(key, value, gguf.GGUFValueType.get_type(value))
    for name, value in weights.items():
        stored = gguf.GGMLQuantizationType[kind if value.ndim == 2 else "F32"]
        writer.add_tensor(name, gguf.quantize(value, stored), raw_dtype=stored)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    return writer.format_shard_names(Path(path))[0]


def write_sentencepiece_gguf(path, metadata=()):
    """A Llama 2 whose vocabulary is three special tokens and `PIECES`."""
    vocabulary = {
        "tokenizer.ggml.model": "llama",
        "tokenizer.ggml.pre": "default",
        "tokenizer.ggml.merges": None,
        "tokenizer.ggml.tokens": ["<unk>", "<s>", "</s>", *PIECES],
        "tokenizer.ggml.token_type": [2, 3, 3] + [6] * 256 + [1] * (len(PIECES) - 256),
        "tokenizer.ggml.scores": [-float(i) for i in range(3 + len(PIECES))],
        "tokenizer.ggml.unknown_token_id": 0,
    }
    return write_gguf(path, "llama", metadata=vocabulary | dict(metadata), bos_token_id=1, eos_token_id=2)


def write_llama3_gguf(path, kind=3):
    """A file that names one end token, and holds four more and a header marker of this token type."""
    ends = ["<|end_of_text|>", "<|eot_id|>", "<|eom_id|>", "<|im_end|>", "<|endoftext|>"]
    metadata = {
        "tokenizer.ggml.pre": "gpt-2",
        "tokenizer.ggml.tokens": ["a", "b", "ab", *ends, "<|start_header_id|>"],
        "tokenizer.ggml.token_type": [1, 1, 1] + [kind] * 6,
        "tokenizer.ggml.merges": ["a b"],
        "tokenizer.chat_template": "{{ messages[0].content }}<|eot_id|>",
    }
    return write_gguf(path, "llama", metadata=metadata, bos_token_id=None, eos_token_id=3)


def edit_json(path, **changes):
    """Set keys in a JSON file, which need not exist yet."""
    path.write_text(json.dumps((json.loads(path.read_text()) if path.exists() else {}) | changes))


def refusal(source, revision=None):
    """The one line with which `open_checkpoint` refuses a source."""
    try:
        open_checkpoint(source, revision)
    except VPSError as error:
        (line,) = str(error).splitlines()
        return line
    raise AssertionError(f"{source} was opened")
